import json
import resource
import shutil

import numpy as np
import pytest

from chaos import peer_parties, run_with_kills, server_parties
from deployment import Deployment
from fedsparse.ledger.writer import LedgerWriter
from fedsparse.trusted import noise
from fedsparse.verification.verify import verify
from support import lines_in, read_run, unlike_sites, write_sites, write_table


@pytest.fixture
def net(processes, tmp_path, files):
    return Deployment(processes, tmp_path, files)


@pytest.fixture
def interrupt(monkeypatch):
    """Stops an in-process run just after the nth write to any ledger."""

    def after(count):
        commit, done = LedgerWriter.commit, []

        def counted(ledger, **options):
            commit(ledger, **options)
            done.append(None)
            if len(done) == count:
                monkeypatch.setattr(LedgerWriter, "commit", commit)
                raise KeyboardInterrupt

        monkeypatch.setattr(LedgerWriter, "commit", counted)

    return after


def one_payload_a_round(record):
    return all(
        [entry.round for entry in sent] == list(range(1, len(sent) + 1))
        for sent in map(record.sent_by, record.job.sites)
    )


@pytest.mark.slow
@pytest.mark.parametrize("secure", [True, False])
def test_random_kills_leave_a_jobs_result_unchanged(net, cli, files, tmp_path, secure):
    job = ("--mu", 0.1, "--tol", 1e-11, *["--no-secure-aggregation"] * (not secure))
    cli("run", *files, "--out", tmp_path / "calm", "--in-process", *job)
    lines, rng = lines_in(tmp_path / "calm/server"), np.random.default_rng(1)
    victims = run_with_kills(net, server_parties(net, *job), rng, kills=6, lines=lines)
    assert "server" in victims
    assert len(set(victims)) > 2
    # Two secure runs differ by their sites' secret noise.
    assert np.abs(read_run(net.out)[1] - read_run(tmp_path / "calm")[1]).max() <= 1e-12 * secure
    assert one_payload_a_round(verify(net.out))


def test_a_resumed_secure_run_goes_on_as_it_would_have(cli, files, tmp_path, interrupt):
    job = (*files, "--in-process", "--mu", 0.2, "--resume")
    interrupt(40)
    cli("run", *job, "--out", tmp_path / "calm")
    shutil.copytree(tmp_path / "calm", tmp_path / "broken")
    assert cli("run", *job, "--out", tmp_path / "calm").status == 0
    for count in (7, 30, 11):
        interrupt(count)
        assert cli("run", *job, "--out", tmp_path / "broken").status == 1
    assert cli("run", *job, "--out", tmp_path / "broken").status == 0
    assert np.array_equal(read_run(tmp_path / "broken")[1], read_run(tmp_path / "calm")[1])


@pytest.mark.slow
def test_random_kills_leave_the_peers_result_unchanged(net, cli, files, tmp_path):
    job = ("--algorithm", "drgta")
    cli("run", *files, "--out", tmp_path / "calm", "--in-process", *job)
    lines, rng = lines_in(tmp_path / "calm/sites/site0"), np.random.default_rng(2)
    run_with_kills(net, peer_parties(net, *job), rng, kills=4, lines=lines)
    for name in net.files:
        assert np.array_equal(read_run(net.out / "sites" / name)[1], read_run(tmp_path / "calm")[1])
        assert verify(net.out).ledgers[name].outcome == "finished"


@pytest.mark.slow
@pytest.mark.parametrize("private", [False, True])
def test_resuming_after_every_single_write(cli, files, tmp_path, interrupt, private):
    job = (*files, "--in-process", "--algorithm", "gram", "--mu", 0.2, "--components", 2)
    if private:
        bounds = write_table(tmp_path / "bounds.csv", [(f"f{j}", -9, 9) for j in range(8)])
        (tmp_path / "policy.toml").write_text(
            "epsilon_budget = 99\ndelta_budget = 1\nbudget_folder = 'b'"
        )
        job += ("--epsilon", 1, "--bounds", bounds, "--policy", tmp_path / "policy.toml")
        # Its loadings are not compared, and one component needs no search of rotations.
        job += ("--components", 1)
    cli("run", *job, "--out", tmp_path / "calm")
    writes = 4 + 4 * read_run(tmp_path / "calm")[0]["rounds"] + 5
    for count in range(1, writes + 1):
        out = tmp_path / f"run{count}"
        interrupt(count)
        assert cli("run", *job, "--out", out).status == 1
        resumed = cli("run", *job, "--out", out, "--resume")
        assert resumed.status == 0, (count, resumed.err)
        assert one_payload_a_round(verify(out))
        assert private or np.abs(read_run(out)[1] - read_run(tmp_path / "calm")[1]).max() < 1e-12
        assert cli("ledger", "verify", out).status == 0
    if private:
        assert len(json.loads((tmp_path / "b/site0.json").read_text())["spent"]) == 1 + writes


def test_a_torn_line_is_dropped_and_changes_are_refused(cli, files, tmp_path, interrupt):
    job = (*files, "--in-process", "--mu", 0.2, "--out", tmp_path / "out")
    interrupt(50)
    cli("run", *job)
    site = tmp_path / "out/sites/site1"
    (site / "ledger.jsonl").write_bytes((site / "ledger.jsonl").read_bytes()[:-40])
    with (site / "arrays.bin").open("ab") as arrays:
        arrays.write(b"half an array")
    assert "already holds a run" in cli("run", *job).err
    assert "other settings for mu" in cli("run", *job, "--resume", "--mu", 0.3).err
    original = files[2].read_text()
    files[2].write_text(original + original.splitlines()[-1])
    assert "not the data that the interrupted run used" in cli("run", *job, "--resume").err
    files[2].write_text(original)
    assert cli("run", *job, "--resume").status == 0
    assert one_payload_a_round(verify(tmp_path / "out"))


def test_a_result_is_never_overwritten_unasked(cli, files, tmp_path):
    job = (*files, "--in-process", "--algorithm", "gram", "--out", tmp_path)
    cli("run", *job)
    before = (tmp_path / "result.json").read_bytes()
    assert [cli("run", *job, *more).status for more in ([], ["--resume"])] == [2, 0]
    assert (tmp_path / "result.json").read_bytes() == before
    assert cli("run", *job, "--overwrite", "--components", 2).status == 0
    assert read_run(tmp_path)[1].shape == (8, 2)
    assert files[0].exists()


@pytest.mark.slow
def test_a_full_disk_stops_the_site_before_it_sends(net):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    others = [net.server("--mu", 0.2), net.client("site0"), net.client("site2")]
    assert "The message was not sent" in net.client("site1", preexec_fn=small_disk).ends(1)
    record = verify(net.out, unsealed=True)
    received = [e for e in record.ledgers["server"].messages if e.parties == ("site1",)]
    assert 4 < len(received) <= len(record.sent_by("site1"))
    for party in (net.client("site1", "--resume"), *others):
        party.ends(0)
    assert one_payload_a_round(verify(net.out))


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--topology", "ring")])
def test_a_narrowing_run_resumes_at_every_release_with_no_second_draw(
    cli, tmp_path, interrupt, monkeypatch, flags
):
    files = write_sites(tmp_path, unlike_sites(features=120))
    job = ("run", *files, "--in-process", "--epsilon", 3, "--nonzeros", 4, *flags)
    job += ("--out", out := tmp_path / "out")
    draws, added_to = [], noise.added_to
    monkeypatch.setattr(noise, "added_to", lambda *given: draws.append(0) or added_to(*given))
    interrupt(12)
    stops, outcome = 0, cli(*job)
    while outcome.status:
        assert (outcome.status, stops < 200) == (1, True), outcome.err
        stops += 1
        # Not a whole number of rounds' writes, so that each party is the one to stop in turn.
        interrupt(13 if flags else 7)
        outcome = cli(*job, "--resume")
    record = verify(out)
    kinds = [entry.kind for entry in record.ledgers["site0"].messages if "sum-" in entry.kind]
    assert "sum-covariances" in kinds
    assert len(draws) == 3 * len(kinds)
    assert stops >= len(kinds) / 2
