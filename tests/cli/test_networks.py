"""A real proxy on loopback, and `fedsparse ping` against each way in which a network can fail."""

import os
import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import suppress

import numpy as np
import pytest

from deployment import Deployment
from fedsparse.launch.children import free_addresses
from fedsparse.protocol.job import Job
from fedsparse.server.forecast import Forecast
from fedsparse.transport import proxies
from fedsparse.verification.verify import verify
from support import correlation, kkt_violation, lines_in, read_run, unlike_sites, wait_for

SECRET = "s3cr3t-w0rd"
LOGIN = {proxies.USER: "clinic", proxies.PASSWORD: SECRET}


@pytest.fixture(autouse=True)
def no_proxy_from_outside(monkeypatch):
    for name in [name for name in os.environ if "proxy" in name.lower()]:
        monkeypatch.delenv(name)


@pytest.fixture
def net(processes, tmp_path, files):
    return Deployment(processes, tmp_path, files)


def listening(address):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0


class Tinyproxy:
    def __init__(self, processes, folder, allowed):
        if not shutil.which("tinyproxy"):
            pytest.skip("tinyproxy is not installed")
        (self.address,), self._processes = free_addresses(1), processes
        self.flag, self._rules = f"--proxy=http://{self.address}", folder / "tinyproxy.conf"
        ports = "".join(f"ConnectPort {address.split(':')[1]}\n" for address in allowed)
        self._rules.write_text(
            f"Listen 127.0.0.1\nPort {self.address.split(':')[1]}\nTimeout 600\nLogLevel Connect\n"
            f"BasicAuth clinic {SECRET}\n{ports}"
        )
        self.start()

    def start(self):
        self.process = self._processes.command("tinyproxy", "-d", "-c", self._rules)
        wait_for(lambda: listening(self.address))


@pytest.fixture
def proxy(processes, tmp_path, net):
    return Tinyproxy(processes, tmp_path, [net.address, *net.peer_addresses.values()])


@pytest.mark.slow
def test_a_study_runs_through_a_proxy_and_survives_its_restart(cli, net, proxy, tmp_path):
    roster, study = [net.certs / f"{site}.crt" for site in net.files], tmp_path / "study.toml"
    where = ("--certs", net.certs, "--roster", *roster, "--server", net.address, "--purpose", "x")
    job = ("--algorithm", "dssal1", "--mu", 0.1, "--tol", 1e-9, "--max-rounds", 5000)
    assert cli("study", "new", study, *where, *job).status == 0
    server = net.start("server", "--study", study, "--certs", net.certs, "--out", net.out)
    # no_proxy must not undo the flag.
    usual = {"https_proxy": f"http://clinic:{SECRET}@{proxy.address}", "no_proxy": "127.0.0.1"}
    clients = [
        net.client(name, "--study", study, proxy.flag, env=os.environ | login)
        for name, login in zip(net.files, (LOGIN, LOGIN, usual), strict=True)
    ]
    wait_for(lambda: lines_in(net.out / "server") > 40)
    proxy.process.kill()
    proxy.process.wait()
    assert not (net.out / "result.json").exists()
    proxy.start()
    said = "".join(party.ends(0) for party in (server, *clients))
    assert proxy.process.output.count(f"CONNECT {net.address}") >= 3
    result, loadings = read_run(net.out)
    assert kkt_violation(correlation(unlike_sites()), loadings, result["mu"]) < 1e-6
    assert {ledger.outcome for ledger in verify(net.out).ledgers.values()} == {"finished"}
    stored = b"".join(path.read_bytes() for path in net.out.rglob("*") if path.is_file())
    assert (SECRET in said, SECRET.encode() in stored) == (False, False)


@pytest.mark.slow
def test_pinned_peers_reach_each_other_through_it(net, proxy):
    job = ("--algorithm", "nystrom", "--mu", 0, proxy.flag, *net.pinning())
    for peer in [net.peer(name, *job, env=os.environ | LOGIN) for name in net.files]:
        peer.ends(0)
    assert proxy.process.output.count("CONNECT 127.0.0.1") >= 4
    loadings = read_run(net.out / "sites/site2")[1]
    assert kkt_violation(correlation(unlike_sites()), loadings, 0) < 1e-6


def test_a_client_names_a_refused_password_and_a_proxy_that_it_did_not_use(
    cli, net, proxy, monkeypatch
):
    client = ("client", *net.site("site0"), "--server", net.address, "--overwrite")
    monkeypatch.setenv("HTTPS_PROXY", f"http://clinic:2024#{SECRET}@{proxy.address}")
    refused, unused = cli(*client, proxy.flag), cli(*client, "--timeout", 1)
    assert "does not accept those given" in refused.err
    assert "HTTPS_PROXY is set" in unused.err.splitlines()[-1]
    assert f"pass --proxy http://{proxy.address}" in unused.err
    inline = cli(*client, "--proxy", os.environ["HTTPS_PROXY"])
    assert (inline.status, proxies.PASSWORD in inline.err) == (2, True)
    assert SECRET not in refused.err + unused.err + inline.err


@pytest.fixture
def ping(cli, net):
    def call(address, *flags, certs=net.certs):
        outcome = cli("ping", "--certs", certs, "--name", "site0", "--server", address, *flags)
        assert outcome.status == bool(outcome.err)
        return outcome.out + outcome.err

    return call


def test_ping_tells_a_working_link_from_wrong_keys_and_a_proxys_refusals(
    cli, net, proxy, ping, monkeypatch, tmp_path
):
    listener = net.processes.start("ping", "--certs", net.certs, "--listen", net.address)
    wait_for(lambda: "answering" in listener.output)
    assert "each accepted the other's certificate" in ping(net.address)
    assert "wants a user and a password" in ping(net.address, proxy.flag)
    for name, value in LOGIN.items():
        monkeypatch.setenv(name, value)
    assert "each accepted" in ping(net.address, proxy.flag)
    assert "blocked by the proxy" in ping(free_addresses(1)[0], proxy.flag)
    assert "could not reach" in ping(net.peer_addresses["site1"], proxy.flag)
    assert "Check --proxy" in ping(net.address, f"--proxy={free_addresses(1)[0]}")
    cli("certs", "init", tmp_path / "other", "--sites", "site0")
    assert "wrong ca.crt" in ping(net.address, certs=tmp_path / "other")
    peer = ("ping", "--certs", net.certs, "--name", "site0", f"--neighbour=site1={net.address}")
    assert "is 'server', and not 'site1'" in cli(*peer).err
    listener.terminate()
    assert "'site0' has tested its connection" in listener.ends(0)
    assert not net.out.exists()


@pytest.mark.slow
def test_it_does_not_disturb_a_waiting_server(cli, net, ping):
    server = net.server("--algorithm", "gram")
    wait_for(lambda: "listening" in server.output)
    assert "each accepted" in ping(net.address)
    outsider = cli("ping", "--certs", net.certs, "--name", "outsider", "--server", net.address)
    assert "does not name 'outsider'" in outsider.err
    for party in [server, *map(net.client, net.files)]:
        assert "did not complete TLS" not in party.ends(0)


def test_it_tells_a_wrong_address_from_a_blocked_port(ping):
    assert "no machine of that name" in ping("a..b:9470")
    assert "Nothing listens" in ping(free_addresses(1)[0])
    # Once its queue is full, a listener drops new packets as a firewall does.
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as full,
        socket.create_connection(place := full.getsockname()),
    ):
        assert "port is probably blocked" in ping(f"127.0.0.1:{place[1]}", "--timeout", 0.5)


@pytest.mark.parametrize("speaks_tls", [True, False])
def test_it_tells_a_proxy_that_intercepts_tls_from_another_service(ping, tmp_path, speaks_tls):
    key, certificate = tmp_path / "proxy.key", tmp_path / "proxy.crt"
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=Inspector"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)

    def answer(listener):
        with suppress(OSError), listener.accept()[0] as link:
            link.recv(4096)
            link.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            if speaks_tls:
                context.wrap_socket(link, server_side=True).close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, args=(listener,), daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        said = ping(address, *[f"--proxy={address}"] * speaks_tls)
    assert ("intercepts TLS" in said, "CN=Inspector" in said) == (speaks_tls, speaks_tls)
    assert ("does not complete TLS" in said) != speaks_tls


@pytest.mark.parametrize(
    ("algorithm", "seconds", "said"),
    [
        ("dssal1", 0.3, "from 75 s to 8 minutes. --algorithm nystrom solves"),
        ("nystrom", 2.0, "from 12 s to 72 s. Fewer --components"),
        ("nystrom", 0.3, None),
        ("dssal1", 0.002, None),
    ],
)
def test_the_server_forecasts_a_slow_run_once(algorithm, seconds, said):
    class Heard(list):
        notice = list.append

    forecast = Forecast(Job(sites=("a", "b"), algorithm=algorithm), heard := Heard())
    for number, slower in enumerate(np.array([9, 1, 2, 1, 1])):
        forecast.note(seconds * slower, 5 + number)
    assert [said in text for text in heard] == [True] * bool(said)
