import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import load_iris, load_wine

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.methods import least_squares, replay, unmixing
from fedsparse.attacks.outcomes import Estimate
from fedsparse.attacks.scoring.truth import Truth
from fedsparse.attacks.server_runs import SERVER_ATTACKS
from fedsparse.attacks.views.server import Transcript
from fedsparse.attacks.views.view import Exchange
from fedsparse.geometry.penalties import L1
from fedsparse.geometry.stiefel import random_frame
from fedsparse.observer import Observer
from fedsparse.problems.sparse_pca import SparsePCA
from fedsparse.problems.synthetic import subgradient_start
from fedsparse.trusted.masks import Masker
from fedsparse.verification.verify import verify
from support import (
    Findings,
    correlation,
    fit,
    paper_example,
    public_data,
    read_run,
    site_grams,
    tissue,
    unlike_sites,
    write_sites,
    write_table,
)

PLAIN = ("--no-secure-aggregation", "--in-process")


def errors(view, attack, truth, rounds=None):
    """Of each stage, or only of that after so many rounds."""
    for stage in attack(view):
        if rounds in (None, stage.rounds):
            yield np.linalg.norm(stage.estimate.corner(len(truth)) - truth) / np.linalg.norm(truth)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["own", "paper's"])
def test_the_papers_example(tmp_path, start):
    tables = paper_example()
    options = {"components": 10, "mu": 0.05, "secure_aggregation": False}
    if start == "paper's":
        matrix, frame = correlation(tables), random_frame(np.random.default_rng(1), 100, 10)
        options["start"] = subgradient_start(SparsePCA(L1(), 0.05), lambda z: matrix @ z, frame)
        options["paper_rules"] = True
    truth = site_grams(tables)[0]
    # Only ManPG-Ada's first 30 products are read.
    for algorithm, rounds in (("manpg-ada", 45), ("dssal1", 190)):
        fit(tables, algorithm=algorithm, max_rounds=rounds, folder=tmp_path / algorithm, **options)
    manpg, dssal1 = (
        Transcript(verify(tmp_path / algorithm)).site_to_server("site0")
        for algorithm in ("manpg-ada", "dssal1")
    )
    assert next(errors(manpg, least_squares.plain, truth, 30)) < 1e-6
    assert min(errors(dssal1, least_squares.plain, truth)) > 0.1
    assert next(errors(dssal1, replay.replay, truth, 30)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("data", ["heart", "tissue"])
def test_replay_recovers_every_real_site_with_and_without_data(cli, tmp_path, data):
    # Over twice as many genes as a site has rows. The audit's work grows with their square.
    genes = [table[:, :120] for table in tissue()]
    files = public_data("heart") if data == "heart" else write_sites(tmp_path / "in", genes)
    assert cli("run", *files, "--out", tmp_path, *PLAIN).status == 0
    assert cli("audit", tmp_path, "--data", *files).status == 0
    found = Findings(tmp_path)
    replays = found.of_sites(adversary="server", attack="state-replay")
    assert [f["site"] for f in replays] == [path.stem for path in files]
    assert all(f["verdict"] == "recovered" and f["relative_error"] < 1e-6 for f in replays)
    assert all(f["baseline_error"] > 0.2 for f in replays)
    assert found.one(site=None, attack="state-replay")["verdict"] == "recovered"
    if data == "tissue":
        members = found.of_sites(adversary="server", attack="membership")
        assert all(f["auc"] > 0.99 and f["tpr_at_1pct_fpr"] > 0.99 for f in members)
    assert "self-check" in cli("audit", tmp_path).out
    for f in Findings(tmp_path).of_sites(attack="state-replay"):
        assert (f["verdict"], f["basis"]) == ("recovered", "self-check")
        assert f["self_check_error"] < 1e-6
        assert f["relative_error"] is f["baseline_error"] is None


@pytest.mark.slow
def test_membership_against_rows_held_out_of_the_same_tissues(cli, tmp_path):
    held = np.vstack([table[::5] for table in tissue()])
    files = write_sites(tmp_path / "in", [np.delete(t, np.s_[::5], 0) for t in tissue()])
    (holdout,) = write_sites(tmp_path / "held", [held])
    cli("run", *files, "--out", tmp_path, "--algorithm", "gram", "--in-process")
    cli("audit", tmp_path, "--data", *files, "--holdout", holdout)
    cohort = Findings(tmp_path).one(site=None, adversary="server", attack="membership")
    assert (cohort["verdict"], cohort["auc"]) == ("recovered", 1.0)
    assert cli("audit", tmp_path, "--fail-on", "recovered").status == 1


def test_a_working_membership_test_is_no_pass_where_the_pooled_matrix_does_as_well(cli, tmp_path):
    rng = np.random.default_rng(0)
    files = write_sites(tmp_path / "in", [rng.normal(size=(rows, 30)) for rows in (80, 5)])
    (holdout,) = write_sites(tmp_path / "held", [rng.normal(size=(200, 30))])
    cli("run", *files, "--out", tmp_path, "--algorithm", "gram", *PLAIN)
    cli("audit", tmp_path, "--data", *files, "--holdout", holdout)
    found = Findings(tmp_path).one(site="site0", adversary="server", attack="membership")
    assert found["auc"] > 0.9 > found["tpr_at_1pct_fpr"]
    assert found["baseline_error"] == pytest.approx(found["relative_error"], abs=0.05)
    assert found["verdict"] == "inconclusive"


@pytest.mark.parametrize("algorithm", ["dssal1", "manpg-ada", "nystrom", "gram"])
@pytest.mark.parametrize("scored", [True, False])
def test_control_noise_is_never_recovered(tmp_path, algorithm, scored):
    tables, rng = unlike_sites(), np.random.default_rng(0)
    fit(tables, algorithm=algorithm, folder=tmp_path, secure_aggregation=False, max_rounds=40)
    transcript = Transcript(record := verify(tmp_path))
    view = transcript.site_to_server("site0")

    def noisy(exchange):
        query, share = exchange.load()
        noise = {k: np.asarray(rng.normal(size=v.shape) * np.abs(v).mean()) for k, v in share}
        return Exchange(exchange.round, exchange.kind, lambda: (query, type(share)(**noise)))

    truth = Truth(
        transcript.public, dict(zip(record.job.sites, tables, strict=True)) if scored else {}
    )
    for exchanges, leaks in ((view.exchanges, True), ([noisy(e) for e in view.exchanges], False)):
        audit = Audit(record, truth, Observer())
        audit.attack("server", replace(view, exchanges=exchanges), SERVER_ATTACKS)
        assert (
            any("recovered" in f.verdict and f.verdict != "not-recovered" for f in audit.findings)
            == leaks
        )


@pytest.mark.parametrize("protection", ["--no-secure-aggregation", "--secure-aggregation"])
def test_control_other_data_is_neither_a_leak_nor_a_pass(cli, files, tmp_path, protection):
    cli("run", *files, "--out", tmp_path, "--algorithm", "manpg-ada", "--in-process", protection)
    others = write_sites(tmp_path / "other", unlike_sites(seed=5))
    outcome = cli("audit", tmp_path, "--data", *others, "--fail-on", "recovered")
    assert outcome.status == 1
    assert "void" in outcome.out
    assert {f["verdict"] for f in Findings(tmp_path).where(basis="data")} == {"inconclusive"}
    assert {f["basis"] for f in Findings(tmp_path).where(verdict="recovered")} == {"protocol"}


def test_alike_sites_do_not_pass_for_a_leak(cli, tmp_path):
    table = unlike_sites(rows=(9000,))[0]
    files = write_sites(tmp_path / "in", np.split(table, 3))
    cli("run", *files, "--out", tmp_path, *PLAIN)
    assert "nearly has it" in cli("audit", tmp_path, "--data", *files).err
    rough = Findings(tmp_path).of_sites(attack="low-rank")
    assert all(f["relative_error"] < 0.25 and f["verdict"] == "not-recovered" for f in rough)


def test_a_replay_that_cannot_settle_says_so(cli, files, tmp_path):
    cli("run", *files, "--out", tmp_path, "--max-rounds", 8, *PLAIN)
    cli("audit", tmp_path)
    assert {f["verdict"] for f in Findings(tmp_path).where(attack="state-replay")} == {
        "inconclusive"
    }


def test_a_site_audits_itself_and_rereads_its_file_as_the_run_did(cli, tmp_path):
    tables = [np.round(table, 1) for table in unlike_sites()]
    tables[1][3, 2] = -9
    files = [write_table(tmp_path / f"in/s{k}.csv", t.T) for k, t in enumerate(tables)]
    options = ("--transpose", "--no-header", "--na=-9", "--missing", "drop", "--exclude", "x5")
    assert cli("run", *files, "--out", tmp_path / "run", *options, *PLAIN).status == 0
    own = (tmp_path / "run/sites/s1").rename(tmp_path / "mine")
    assert cli("audit", own, "--data", files[1].rename(tmp_path / "renamed.csv")).status == 0
    assert Findings(own).one(attack="state-replay")["relative_error"] < 1e-9


def test_audit_refuses_a_tampered_ledger(cli, files, tmp_path):
    cli("run", *files, "--out", tmp_path, "--algorithm", "gram", *PLAIN)
    path = tmp_path / "sites/site0/arrays.bin"
    path.write_bytes(bytes(path.stat().st_size))
    assert cli("audit", tmp_path).status == 1
    assert not (tmp_path / "audit").exists()


@pytest.mark.parametrize("change", ["removed", "replaced"])
def test_differencing_gives_the_record_and_no_output_holds_it(cli, tmp_path, change):
    tables = unlike_sites()
    tables[1][0, 0] = 7.654321
    others = [tables[0], tables[1][1:], tables[2]]
    if change == "replaced":
        others[1] = np.vstack([others[1], np.ones(8)])
    files = write_sites(tmp_path / "in", tables)
    for folder, sites in (("a", files), ("b", write_sites(tmp_path / "less", others))):
        cli("run", *sites, "--out", tmp_path / folder, "--algorithm", "gram", "--in-process")
    cli("audit", tmp_path / "a", "--versus", tmp_path / "b", "--data", *files)
    found = Findings(tmp_path / "a").where(attack="differencing")
    assert [f["adversary"] for f in found] == ["server", "reader"]
    assert all(f["verdict"] == "recovered" and f["relative_error"] < 1e-9 for f in found)
    assert not any("7.654" in path.read_text() for path in (tmp_path / "a/audit").iterdir())
    if change == "removed":
        cli("audit", tmp_path / "b", "--versus", tmp_path / "a")
        assert {f["verdict"] for f in Findings(tmp_path / "b").where(attack="differencing")} == {
            "recovered"
        }


def test_a_dishonest_server_reads_plain_sites_and_only_the_sum_of_masked_ones(cli, files, tmp_path):
    for name, flags in (("plain", PLAIN), ("masked", ("--in-process",))):
        cli("run", *files, "--out", tmp_path / name, "--max-rounds", 8, *flags)
        cli("audit", tmp_path / name, "--data", *files)
    for attack in ("chosen-z", "restart"):
        plain, masked = Findings(tmp_path / "plain"), Findings(tmp_path / "masked")
        assert [f["verdict"] for f in plain.of_sites(attack=attack)] == ["recovered"] * 3
        assert [f["verdict"] for f in masked.of_sites(attack=attack)] == ["not-recovered"] * 3
        assert masked.one(site=None, attack=attack)["relative_error"] < 1e-9


@pytest.mark.slow
def test_on_a_default_run_no_sites_messages_beat_the_baseline(cli, tmp_path):
    files = write_sites(tmp_path / "in", tissue())
    cli("run", *files, "--out", tmp_path, "--in-process")
    outcome = cli("audit", tmp_path, "--data", *files)
    found = Findings(tmp_path)
    for f in found.of_sites(adversary="server"):
        assert f["verdict"] in ("not-recovered", "not-applicable")
        assert f["relative_error"] is None or f["relative_error"] >= f["baseline_error"]
    helped = found.of_sites(adversary="server-and-sites", attack="state-replay")
    assert [f["verdict"] for f in helped] == ["recovered"] * 4
    assert found.one(attack="unmixing")["verdict"] == "inconclusive"
    assert "could tell of 100% of the people in the study that they took part" in outcome.out


def test_the_audit_would_notice_broken_masks(cli, files, tmp_path, monkeypatch):
    monkeypatch.setattr(Masker, "__init__", lambda masker, *_: setattr(masker, "_pairs", []))
    cli("run", *files, "--out", tmp_path, "--in-process")
    cli("audit", tmp_path / "sites/site1")
    for attack in ("set-up", "state-replay"):
        assert Findings(tmp_path / "sites/site1").one(attack=attack)["verdict"] == "recovered"


@pytest.mark.slow
@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_dssal1s_sums_give_up_each_site_under_secure_aggregation(tmp_path, load):
    table, labels = load(return_X_y=True)
    tables = [table[labels == label] for label in range(3)]
    fit(tables, folder=tmp_path, mu=0.3)
    found = unmixing.unmix(Transcript(verify(tmp_path / "server")).sums()).matrices
    for gram in site_grams(tables):
        assert np.linalg.norm(found - gram, axis=(1, 2)).min() < 1e-8


def test_fail_on_and_a_sites_own_view_of_a_protected_run(cli, files, tmp_path):
    for algorithm, unsettled in (("nystrom", []), ("gram", []), ("dssal1", ["unmixing"])):
        own = tmp_path / algorithm / "sites/site0"
        cli("run", *files, "--out", own.parent.parent, "--algorithm", algorithm, "--in-process")
        assert cli("audit", own, "--fail-on", "partly-recovered").status == 0
        # A site alone lacks the sums, and so cannot try the pooled matrix for records.
        assert cli("audit", own, "--fail-on", "inconclusive").status == 1
        found = [
            f["attack"] for f in Findings(own).where(verdict="inconclusive", adversary="server")
        ]
        assert found == ["records", *unsettled]
    out = tmp_path / "nystrom"
    assert cli("audit", out, "--data", *files, "--fail-on", "partly-recovered").status == 0
    assert cli("audit", out, "--data", *files, "--fail-on", "recovered", "--strict").status == 1
    cli("audit", out, "--data", *files, "--collude", "site0")
    assert (
        Findings(out).one(adversary="server-and-sites", attack="low-rank")["verdict"] == "recovered"
    )
    assert json.loads((out / "audit/audit.json").read_text())["format_version"] == 1


@pytest.mark.parametrize("gap", [1.0, 1e-11])
def test_errors_from_factors_match_dense_ones(gap):
    rng = np.random.default_rng(0)
    table, nudge = rng.normal(size=(2, 5, 30))
    ours, theirs = Estimate((table + gap * nudge).T, table.T), Estimate.of_table(table)
    expected = gap * np.linalg.norm(nudge.T @ table) / np.linalg.norm(table.T @ table)
    assert ours.relative_error(theirs) == pytest.approx(expected, rel=1e-3)


def test_of_two_sites_each_learns_about_the_other(cli, files, tmp_path):
    cli("run", *files[:2], "--out", tmp_path, "--algorithm", "nystrom", "--in-process")
    for data in ([], ["--data", *files[:2]]):
        assert cli("audit", tmp_path, *data, "--fail-on", "recovered").status == 1
        found = Findings(tmp_path).of_sites(adversary="site", target="moments")
        assert [(f["verdict"], f["basis"]) for f in found] == [("recovered", "protocol")] * 4
    result, (own, other) = read_run(tmp_path)[0], unlike_sites()[:2]
    told = result["n_samples"] * np.array(result["means"])
    np.testing.assert_allclose(told - own.sum(axis=0), other.sum(axis=0))


def test_an_attack_that_runs_out_of_time_is_not_a_pass(cli, files, tmp_path, monkeypatch):
    monkeypatch.setattr(least_squares, "_WORK", 0)
    cli("run", *files, "--out", tmp_path, *PLAIN)
    cli("audit", tmp_path, "--data", *files)
    found = Findings(tmp_path).of_sites(attack="least-squares")
    assert {f["verdict"] for f in found} == {"inconclusive"}
