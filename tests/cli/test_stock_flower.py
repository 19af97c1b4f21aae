"""A real SuperLink and two SuperNodes on loopback, with TLS and node authentication."""

import ipaddress
import os
import socket
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Context, RecordDict

from fedsparse.cli.flower_runtime import site_app
from fedsparse.launch.children import free_addresses
from fedsparse.ledger.verify import verify
from fedsparse.privacy.identity import key_pem, new_key
from fedsparse.protocol.wire import Payload
from fedsparse.transport import flower
from support import fit, read_run, unlike_sites, wait_for

BIN = Path(sys.executable).parent


def write_tls(folder):
    key, now = new_key(), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=superlink")
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    dates = now - timedelta(days=1), now + timedelta(days=1)
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
    signed = draft.add_extension(address, False).sign(key, hashes.SHA256())
    (folder / "link.crt").write_bytes(signed.public_bytes(pem.Encoding.PEM))
    (folder / "link.key").write_bytes(key_pem(key))
    return folder / "link.crt", folder / "link.key"


def write_node_key(path):
    key = ec.generate_private_key(ec.SECP384R1())
    path.write_bytes(
        key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.OpenSSH, pem.NoEncryption())
    )
    public = key.public_key().public_bytes(pem.Encoding.OpenSSH, pem.PublicFormat.OpenSSH)
    path.with_suffix(".pub").write_bytes(public)
    return path


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(port))) == 0


def test_a_protected_job_on_a_stock_deployment(cli, processes, files, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    ports = [address.split(":")[1] for address in free_addresses(3)]
    link, (certificate, key) = f"127.0.0.1:{ports[0]}", write_tls(tmp_path)
    home = Path(os.environ["FLWR_HOME"])
    home.mkdir()
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "test"\n[superlink.test]\naddress = "{link}"\n'
        f'root-certificates = "{certificate}"\n'
    )
    certs, out = tmp_path / "certs", tmp_path / "out"
    cli("certs", "init", certs, "--sites", "site0,site1")
    pins = cli("certs", "fingerprint", certs / "site0.crt", certs / "site1.crt").out
    (tmp_path / "policy.toml").write_text(f"min_sites = 2\n{pins}")
    job = ("--sites", "site0,site1", "--algorithm", "nystrom", "--components", 4, "--mu", 0.2)
    assert cli("flower-app", tmp_path / "app", *job, "--certs", certs, "--out", out).status == 0
    tls = ("--ssl-ca-certfile", certificate, "--ssl-certfile", certificate, "--ssl-keyfile", key)
    processes.command(BIN / "flower-superlink", "--port", ports[0], "--enable-supernode-auth", *tls)
    wait_for(lambda: listening(ports[0]))
    for file, port in zip(files[:2], ports[1:], strict=True):
        node_key = write_node_key(tmp_path / f"{file.stem}-node")
        processes.command(BIN / "flwr", "supernode", "register", f"{node_key}.pub", "test").ends(0)
        config = {"data": file, "certs": certs, "name": file.stem, "out": out}
        config["policy"] = tmp_path / "policy.toml"
        processes.command(
            BIN / "flower-supernode",
            *("--superlink", link, "--root-certificates", certificate, "--port", port),
            *("--auth-supernode-private-key", node_key),
            *("--node-config", " ".join(f"{name}='{value}'" for name, value in config.items())),
        )
    output = processes.command(BIN / "flwr", "run", "app", "test", "--stream").ends(0, seconds=420)
    assert "nystrom converged" in output
    (run,) = out.iterdir()
    expected = fit(unlike_sites()[:2], algorithm="nystrom", components=4, mu=0.2).loadings.values
    np.testing.assert_allclose(read_run(run)[1], expected, atol=1e-9)
    record = verify(run)
    assert [ledger.outcome for ledger in record.ledgers.values()] == ["finished"] * 3
    assert {entry.kind for entry in record.sent_by("site0")} == {"hello", "masked", "ready"}


def test_an_errors_text_stays_at_the_node(cli, tmp_path, capsys):
    cli("certs", "init", tmp_path, "--sites", "a")
    config = {"certs": str(tmp_path), "data": "private-name.csv", "out": str(tmp_path)}
    flower.act_as_runtime()
    (request,) = flower.requests(Payload(b"{}", b""), [2])
    reply = site_app()(request, Context(1, 2, config, RecordDict(), {}))
    assert "private-name" in capsys.readouterr().err
    assert "private-name" not in reply.error.reason
