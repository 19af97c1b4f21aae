"""A real SuperLink and three SuperNodes on loopback, with TLS and node authentication."""

import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Context, RecordDict

import pages
from fedsparse.cli.flower_runtime import site_app
from fedsparse.protocol.wire import Payload
from fedsparse.transport import flower
from fedsparse.verification.verify import verify
from support import fit, read_run, unlike_sites, wait_for
from walk import FLOWER, SITES, Walk

BIN = Path(sys.executable).parent


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(port))) == 0


@pytest.mark.slow
def test_a_study_on_a_stock_deployment(cli, processes, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    tables = [table[:, :7] for table in unlike_sites()]
    walk, hub = Walk(processes, tmp_path, tables, FLOWER), tmp_path / "coordinator"
    for line in [line for line in walk.left if line.startswith("export ")]:
        for setting in walk.take(line).split()[1:]:
            monkeypatch.setenv(*setting.split("="))
    fingerprint = walk.up_to_the_study()
    walk.run("coordinator", "openssl req")
    (connection,) = pages.blocks(FLOWER, "toml")
    connection = connection.replace("HOST:8000", f"127.0.0.1:{walk.port}")
    (home := Path(os.environ["FLWR_HOME"])).mkdir()
    (home / "config.toml").write_text(connection.replace("/path/to", str(hub)))
    walk.start("coordinator", "flower-superlink")
    walk.at_sites("ssh-keygen")
    wait_for(lambda: listening(walk.port))
    for site in SITES:
        walk.send("coordinator/link.crt", site)
        walk.send(f"{site}/{site}-node.pub", "coordinator")
        walk.run("coordinator", "flwr supernode register", site)
        walk.start(site, "flower-supernode")
    walk.run("coordinator", "fedsparse flower-app")
    assert "gram converged" in walk.run("coordinator", "flwr run")
    (run,) = (hub / "runs").iterdir()
    expected = fit([t[:, :6] for t in tables], algorithm="gram", screen=True).loadings.values
    np.testing.assert_allclose(read_run(run)[1], expected, atol=1e-6)
    record = verify(run, against=[tmp_path / s / "runs" / run.name / "sites" / s for s in SITES])
    assert [ledger.outcome for ledger in record.ledgers.values()] == ["finished"] * 4
    assert {entry.kind for entry in record.sent_by("north")} == {"hello", "masked", "ready"}
    assert record.holders == list(SITES)
    assert fingerprint in cli("audit", run).out
    assert not walk.left


def test_an_errors_text_stays_at_the_node(cli, tmp_path, capsys):
    cli("certs", "init", tmp_path, "--sites", "a")
    config = {"certs": str(tmp_path), "data": "a.csv", "out": str(tmp_path)}
    config["policy"] = "private-name.toml"
    flower.act_as_runtime()
    (request,) = flower.requests(Payload(b"{}", b""), [2])
    reply = site_app()(request, Context(1, 2, config, RecordDict(), {}))
    assert "private-name" in capsys.readouterr().err
    assert "private-name" not in reply.error.reason
