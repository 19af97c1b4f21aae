import queue
import re
import shutil
import signal
import stat
import threading

import grpc
import numpy as np
import pytest

from deployment import PATH, Deployment
from fedsparse.identity.authority import Authority
from fedsparse.identity.keys import Identity
from fedsparse.transport import tls
from fedsparse.verification.verify import verify
from support import fit, lines_in, read_run, unlike_sites, wait_for


@pytest.fixture
def net(processes, tmp_path, files):
    return Deployment(processes, tmp_path, files)


def test_a_site_makes_its_own_key_and_keys_are_owner_only(cli, tmp_path):
    hub, site = tmp_path / "hub", tmp_path / "site"
    assert cli("certs", "init", hub).status == 0
    announced = cli("certs", "request", "St. Mary's", "--out", site).out.split()[-1]
    assert cli("certs", "sign", site / "St. Mary's.csr", "--authority", hub).status == 0
    shutil.copy(hub / "ca.crt", site)
    assert Identity.load(site, "St. Mary's").certificate.fingerprint == announced
    assert announced in cli("certs", "fingerprint", site / "St. Mary's.crt").out
    assert [stat.S_IMODE(key.stat().st_mode) for key in tmp_path.rglob("*.key")] == [0o600] * 3
    assert "never replaced" in cli("certs", "init", hub).err
    for name in ("server", "../up", ""):
        assert cli("certs", "request", name, "--out", site).status == 2


@pytest.mark.slow
def test_strangers_are_refused_and_the_job_goes_on(net, tmp_path):
    server = net.server("--algorithm", "nystrom", "--mu", 0.2)
    first = net.client("site0")
    wait_for(lambda: lines_in(net.out / "sites/site0") >= 3)
    assert net.knock(None) == grpc.StatusCode.UNAVAILABLE
    assert net.knock(Authority.create().issue("site1")) == grpc.StatusCode.UNAVAILABLE
    assert net.knock(Identity.load(net.certs, "site0")) == grpc.StatusCode.ALREADY_EXISTS
    wait_for(lambda: "did not complete TLS" in server.output)
    twin = net.client("site0", "--out", tmp_path / "twin", "--reconnect", 1)
    assert "another is connected as 'site0'" in twin.ends(1)
    assert "refused 'outsider'" in net.client("outsider", "--out", tmp_path / "x").ends(1)
    borrowed = shutil.copytree(net.certs, tmp_path / "borrowed")
    for ending in ("key", "crt"):
        shutil.copy(borrowed / f"site0.{ending}", borrowed / f"site1.{ending}")
    assert "issued to 'site0', not 'site1'" in net.client("site1", "--certs", borrowed).ends(2)
    for party in (net.client("site1"), net.client("site2"), first, server):
        party.ends(0)
    expected = fit(unlike_sites(), algorithm="nystrom", mu=0.2).loadings.values
    np.testing.assert_allclose(read_run(net.out)[1], expected, atol=1e-9)
    assert len(verify(net.out).ledgers) == 4


@pytest.mark.parametrize("impostor", ["foreign", "another site"])
def test_a_site_refuses_a_server_it_does_not_trust(net, impostor):
    own = Identity.load(net.certs, "site1")
    foreign = Authority.create().issue("server")
    identity = Identity(foreign.key, foreign.certificate, own.authority)
    calls = []
    handler = grpc.stream_stream_rpc_method_handler(lambda *call: calls.append(call))
    fake, _ = tls.server(identity if impostor == "foreign" else own, net.address, handler, 1)
    try:
        assert "is not trusted" in net.client("site0").ends(1, seconds=60)
    finally:
        fake.stop(0)
    assert not calls
    assert not verify(net.out / "sites/site0").ledgers["site0"].messages


@pytest.mark.slow
def test_what_crosses_the_link_is_exactly_the_ledger(net):
    net.fresh = True
    captured = {"sent": [], "received": []}

    def relay(incoming, context):
        """Holds both ends' keys, so it sees inside TLS."""
        assert {key for key, _ in context.invocation_metadata()} <= {"user-agent"}
        upward = queue.SimpleQueue()

        def pump():
            for frame in incoming:
                captured["sent"].append(frame)
                upward.put(frame)

        threading.Thread(target=pump, daemon=True).start()
        with tls.channel(Identity.load(net.certs, "site0"), net.address, "server") as channel:
            call = channel.stream_stream(PATH)(iter(upward.get, None), wait_for_ready=True)
            context.send_initial_metadata(call.initial_metadata())
            for frame in call:
                captured["received"].append(frame)
                yield frame
        upward.put(None)

    handler = grpc.stream_stream_rpc_method_handler(relay)
    tap, address = tls.server(Identity.load(net.certs, "server"), "127.0.0.1:0", handler, 2)
    try:
        tapped = net.client("site0", "--server", address)
        for party in (net.server(), net.client("site1"), net.client("site2"), tapped):
            party.ends(0)
    finally:
        tap.stop(0)
    entries = verify(net.out).ledgers["site0"].messages
    assert len(entries) > 50
    for event, frames in captured.items():
        assert frames == [entry.payload().frame() for entry in entries if entry.event == event]


@pytest.mark.slow
def test_a_slow_site_is_waited_for_and_a_dead_one_is_named(net):
    endless = ("--algorithm", "soc", "--tol", "1e-300")
    server = net.server(*endless, "--reconnect", 2)
    clients = [net.client(name) for name in net.files]
    wait_for(lambda: lines_in(net.out / "server") > 30)
    clients[1].send_signal(signal.SIGSTOP)
    wait_for(lambda: "waiting for 'site1' (" in server.output)
    wait_for(lambda: "the server, which waits for 'site1' (" in clients[0].output)
    stalled = lines_in(net.out / "server")
    clients[1].send_signal(signal.SIGCONT)
    wait_for(lambda: lines_in(net.out / "server") > stalled + 10)
    clients[2].kill()
    assert "Site 'site2' was lost" in server.ends(1, seconds=60)
    assert re.search("it lost site 'site2'.*with --resume", clients[0].ends(1, seconds=60))
    assert "TLS" not in server.output


def test_a_site_that_never_comes_is_named(net):

    assert "Site 'site0' was not reached" in net.server("--timeout", 1).ends(1)


def test_a_stand_alone_client_must_opt_in_to_unmasked_messages(net):
    server = net.server("--no-secure-aggregation")
    for party in [*(net.client(name) for name in net.files), server]:
        assert "require_secure_aggregation" in party.ends(4)
    assert [e.kind for e in verify(net.out).ledgers["site0"].messages] == ["invite", "refusal"]


@pytest.mark.slow
def test_a_site_without_its_ledger_is_turned_away_and_the_run_goes_on(net, tmp_path):
    server = net.server("--algorithm", "manpg-ada", "--mu", 0.2, "--tol", 1e-11)
    first, *others = (net.client(name) for name in net.files)
    wait_for(lambda: lines_in(net.out / "server") > 30)
    first.kill()
    assert "the --out that this site joined" in net.client("site0", "--out", tmp_path / "x").ends(2)
    for party in (net.client("site0", "--resume"), server, *others):
        party.ends(0)


@pytest.mark.slow
def test_a_site_may_start_afresh_until_all_have_joined(net, tmp_path):
    server = net.server("--algorithm", "gram")
    first = net.client("site0", "--out", tmp_path / "x")
    wait_for(lambda: "Joined" in first.output)
    first.terminate()
    first.ends(1)
    again = net.client("site0")
    wait_for(lambda: "Joined" in again.output)
    for party in (net.client("site1"), net.client("site2"), again, server):
        party.ends(0)


def test_check_fails_what_a_client_would(cli, files, tmp_path):
    outcome = cli("check", files[0], "--no-secure-aggregation")
    assert (outcome.status, "require_secure_aggregation" in outcome.err) == (4, True)
    np.save(wide := tmp_path / "wide.npy", np.zeros((5, 8001)))
    assert "at most 8000 features" in cli("check", wide, "--algorithm", "gram").err
    assert "cannot give 9 components" in cli("check", files[0], "--components", 9).err
    assert "epsilon_budget" in cli("check", files[0], "--epsilon", 4, "--bounds", "0:1").err


def test_only_a_command_that_can_resume_says_so(cli, monkeypatch, tmp_path):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("fedsparse.cli.audit.audit_with", interrupt)
    monkeypatch.setattr("fedsparse.stored.folders.name_sites", interrupt)
    assert cli("audit", tmp_path).err == "error: Interrupted.\n"
    assert "--resume" in cli("run", "a.csv", "--out", tmp_path).err
