import os
import re
import shlex
import shutil
import subprocess
from dataclasses import replace
from datetime import UTC, datetime

import grpc
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from deployment import Deployment
from fedsparse.errors import InputError, LinkError
from fedsparse.identity import authority as authorities
from fedsparse.identity import members
from fedsparse.identity.authority import Authority, signing_request
from fedsparse.identity.keys import Identity
from fedsparse.observer import Observer
from fedsparse.protocol import wire
from fedsparse.transport import tls
from fedsparse.transport.links import Links, Patience
from fedsparse.trusted import masks
from hostile import Puppets
from support import unlike_sites


def expired(authority, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            authorities,
            "timedelta",
            lambda days, real=authorities.timedelta: real(days=2 if days == 1 else -1),
        )
        return authority.issue(name)


@pytest.mark.parametrize("purpose", ["sslclient", "sslserver"])
def test_certificates_pass_openssls_strict_check(cli, tmp_path, purpose):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not on the PATH")
    cli("certs", "init", tmp_path)
    cli("certs", "request", "north", "--out", tmp_path)
    cli("certs", "sign", tmp_path / "north.csr", "--authority", tmp_path)
    check = ["openssl", "verify", "-x509_strict", "-purpose", purpose, "-CAfile", "ca.crt"]
    said = subprocess.check_output([*check, "server.crt", "north.crt"], cwd=tmp_path, text=True)
    assert said.count("OK") == 2


@pytest.mark.parametrize(
    ("curve", "status"), [(ec.SECP192R1, 2), (ec.SECP256K1, 2), (ec.SECP384R1, 0)]
)
def test_only_requests_on_sound_curves_are_signed(cli, tmp_path, curve, status):
    cli("certs", "init", tmp_path)
    (tmp_path / "a.csr").write_bytes(signing_request("a", ec.generate_private_key(curve())))
    outcome = cli("certs", "sign", tmp_path / "a.csr", "--authority", tmp_path)
    assert (outcome.status, (tmp_path / "a.crt").exists()) == (status, not status)
    assert not status or curve.name in outcome.err


@pytest.mark.parametrize("fault", ["expired on", "secp192r1"])
def test_an_unfit_certificate_does_not_pass_in_a_roster(fault):
    sites = Puppets(unlike_sites())
    identity = expired(sites.authority, "site1")
    if fault == "secp192r1":
        key = ec.generate_private_key(ec.SECP192R1())
        certificate = sites.authority.certify("site1", key.public_key(), 9)
        identity = replace(identity, key=key, certificate=certificate)
    key = masks.exchange_key(masks.new_secret())
    entry = members.enrol(identity, key, wire.encode(1, sites.invite).digest)
    assert (
        sites.one(2, sites.roster((sites.members[0], entry, sites.members[2]))).rule == "identity"
    )
    assert fault in str(sites.gates[0].failure)


def test_expiry_is_named_wherever_it_is_met(cli, tmp_path, monkeypatch):
    authority = Authority.create()
    expired(authority, "a").save(tmp_path)
    with pytest.raises(InputError, match=r"a\.crt expired on"):
        Identity.load(tmp_path, "a")
    for server, site, cause in (
        (expired(authority, "server"), authority.issue("a"), "certificate that has expired"),
        (authority.issue("server"), expired(authority, "a"), "this site's certificate expired on"),
    ):
        handler = grpc.stream_stream_rpc_method_handler(lambda *_: iter(()))
        listener, address = tls.server(server, "127.0.0.1:0", handler, 1)
        links = Links(site, Patience(30, 30), Observer(), backlog=0)
        links.dial("server", address)
        with pytest.raises(LinkError, match=cause):
            next(links.receive({"server"}, 30))
        links.close()
        listener.stop(0)
    monkeypatch.setattr(authorities, "_AUTHORITY_DAYS", -0.5)
    cli("certs", "init", tmp_path / "hub")
    cli("certs", "request", "b", "--out", tmp_path)
    said = cli("certs", "sign", tmp_path / "b.csr", "--authority", tmp_path / "hub").err
    assert "ca.crt, expired on" in said
    with pytest.raises(InputError, match="The authority's certificate"):
        Identity.load(tmp_path / "hub", "server")


@pytest.mark.slow
def test_the_first_releases_keys_still_work_beside_new_ones(
    processes, cli, files, tmp_path, first_release
):
    net = Deployment(processes, tmp_path, files)
    shutil.rmtree(net.certs)
    old = os.environ | first_release
    processes.start("certs", "init", net.certs, "--sites", "site0,site1", env=old).ends(0)
    cli("certs", "request", "site2", "--out", net.certs)
    assert cli("certs", "sign", net.certs / "site2.csr", "--authority", net.certs).status == 0
    for party in [net.server("--algorithm", "gram"), *map(net.client, net.files)]:
        party.ends(0)
    assert cli("ledger", "verify", net.out, "--ca", net.certs / "ca.crt").status == 0


@pytest.mark.parametrize("name", ["server", "north"])
def test_the_advice_on_an_expired_certificate_renews_it_for_the_same_key(cli, tmp_path, name):
    authority, hub = Authority.create(), tmp_path / "the hub"
    authority.save(hub)
    (old := expired(authority, name)).save(hub)
    with pytest.raises(InputError, match="expired on") as refusal:
        Identity.load(hub, name)
    for command in re.findall("`fedsparse (.*?)`", str(refusal.value)):
        more = [hub / "north.csr", "--authority", hub] if command == "certs sign" else []
        assert cli(*shlex.split(command), *more).status == 0
    new = Identity.load(hub, name)
    assert new.certificate.fingerprint == old.certificate.fingerprint
    assert new.authority.pem == old.authority.pem


def test_renewing_takes_the_same_authority_wherever_its_key_is_kept(cli, tmp_path):
    hub, safe, other = (tmp_path / name for name in ("hub", "safe", "other"))
    cli("certs", "init", hub), cli("certs", "init", other)
    shutil.copytree(hub, safe)
    (hub / "ca.key").unlink()
    assert "gives --authority" in cli("certs", "renew", hub).err
    assert "another authority" in cli("certs", "renew", hub, "--authority", other).err
    assert cli("certs", "renew", hub, "--authority", safe, "--days", 5).status == 0
    certificate = Identity.load(hub, "server").certificate.x509
    assert (certificate.not_valid_after_utc - datetime.now(UTC)).days == 4
