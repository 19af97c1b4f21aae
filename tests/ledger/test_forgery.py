"""What `ledger verify` must catch although every signature holds."""

import json
import shutil
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsparse.clients.gate import Gate
from fedsparse.identity.authority import Authority
from fedsparse.in_process import sites_of_arrays
from fedsparse.ledger.reader import Ledger
from fedsparse.protocol import wire
from fedsparse.protocol.session import Invite
from fedsparse.protocol.wire import Payload
from forging import edit_result, entries_of, write
from support import ROOT, job_for, unlike_sites

EDITED = {
    "objective": -1.0,
    "mu": 9.0,
    "residual": 0.0,
    "converged": True,
    "n_samples": 7,
    "seconds": 0.0,
    "stop_reason": "stationary",
    "means": [0.0] * 8,
}


@pytest.mark.parametrize("field", EDITED)
def test_an_edited_result_fails(run, cli, field):
    edit_result(run / "result.json")
    assert "result.json is what the ledgers record" in cli("ledger", "verify", run).out
    edit_result(run / "result.json", **{field: EDITED[field]})
    outcome = cli("ledger", "verify", run)
    assert (outcome.status, "was edited" in outcome.err, field in outcome.err) == (1, True, True)


@pytest.mark.parametrize("place", [".", "sites/site1"])
@pytest.mark.parametrize("change", [("0.", "0.0"), ("x3", "x9"), ("PC1,PC2", "PC2,PC1")])
def test_edited_loadings_fail(run, cli, place, change):
    path = run / place / "loadings.csv"
    path.write_text(path.read_text().replace(*change, 1))
    for folder in {run, run / place}:
        assert "loadings.csv was edited" in cli("ledger", "verify", folder).err


@pytest.mark.parametrize("place", [".", "sites/site1"])
def test_so_do_the_peers_results(cli, files, tmp_path, place):
    cli("run", *files, "--out", tmp_path, "--in-process", "--algorithm", "rextra", "--tol", 0.01)
    assert cli("ledger", "verify", tmp_path).status == 0
    edit_result(tmp_path / place / "result.json", objective=0.0)
    assert "other objective" in cli("ledger", "verify", tmp_path).err


@pytest.mark.parametrize("kind", ["plain", "private", "peers"])
def test_the_first_releases_results_are_checked_as_far_as_they_can_be(cli, tmp_path, kind):
    old = shutil.copytree(ROOT / "tests/formats/1" / kind, tmp_path / "old")
    outcome = cli("ledger", "verify", old)
    assert (outcome.status, "objective, residual, mu" in outcome.out) == (0, True)
    edit_result(old / "result.json", explained_variance_ratio=[1.0])
    assert cli("ledger", "verify", old).status == 1


def other(payload):
    return Payload(payload.header, bytes(len(payload.arrays)))


def test_a_server_that_told_sites_different_things_is_caught(run, finished, cli):
    def told(event, payload):
        return other(payload) if payload.round == 3 and event else payload

    site, keys = run / "sites/site1", finished[2]
    write(site, keys["site1"], [(e, p, told(e == "received", m)) for e, p, m in entries_of(site)])
    between_sites = cli("ledger", "verify", site, "--against", run / "sites/site0")
    assert "told sites different things in round 3" in between_sites.err
    truthful = []
    for event, parties, payload in entries_of(run / "server"):
        if event == "sent" and payload.round == 3:
            truthful.append((event, ("site1",), other(payload)))
            parties = ("site0", "site2")
        truthful.append((event, parties, payload))
    write(run / "server", keys["server"], truthful)
    for folder in (run, run / "server"):
        outcome = cli("ledger", "verify", folder)
        assert (outcome.status, "different things" in outcome.err) == (1, True)


@pytest.mark.parametrize("party", ["server", "sites/site0"])
@pytest.mark.parametrize("key", ["own", "the authority's", "a stranger's"])
@pytest.mark.parametrize("dropped", [1, 2, 7, "last"])
def test_a_ledger_signed_again_without_a_round_fails_alone(run, finished, cli, party, key, dropped):
    name, entries = party.removeprefix("sites/"), entries_of(run / party)
    issuer = finished[3] if key == "the authority's" else Authority.create()
    identity = finished[2][name] if key == "own" else issuer.issue(name)
    dropped = entries[-1][2].round if dropped == "last" else dropped
    write(run / party, identity, [entry for entry in entries if entry[2].round != dropped])
    assert cli("ledger", "verify", run / party).status == 1


@pytest.mark.parametrize("party", ["server", "sites/site0"])
def test_another_key_fails_even_if_the_ledger_names_it(run, finished, cli, party):
    name = party.removeprefix("sites/")
    forger = finished[3].issue(name)
    shown = [json.dumps(i.certificate.pem).encode() for i in (finished[2][name], forger)]
    entries = entries_of(run / party)
    for changed in (
        entries,
        [(e, p, Payload(m.header.replace(*shown), m.arrays)) for e, p, m in entries],
    ):
        write(run / party, forger, changed)
        assert cli("ledger", "verify", run / party).status == 1


@pytest.mark.parametrize("place", [".", "sites/server"])
def test_moving_the_ledgers_does_not_hide_an_edit(run, cli, place):
    edit_result(run / "result.json", objective=0.0)
    (run / place).mkdir(exist_ok=True)
    for path in list((run / "server").iterdir()):
        path.rename(run / place / path.name)
    assert "was edited" in cli("ledger", "verify", run).err


def test_one_ledger_alone_says_that_it_was_not_cross_checked(run, cli):
    alone = cli("ledger", "verify", run / "server")
    assert alone.status == 0
    assert "Could not cross-check against 'site0', 'site1', 'site2'" in alone.out
    assert "cross-check" not in cli("ledger", "verify", run).out


@pytest.mark.parametrize("name", ["../escaped", "a/../../escaped", ".."])
def test_a_certificates_name_cannot_steer_an_export(run, cli, tmp_path, name):
    forger = Authority.create().issue(name)
    write(run / "server", forger, entries_of(run / "server"))
    before = set(tmp_path.rglob("*"))
    outcome = cli("ledger", "export", run / "server", "--out", tmp_path / "export")
    assert (outcome.status, "is no party's" in outcome.err) == (1, True)
    assert set(tmp_path.rglob("*")) == before


INVITE = wire.encode(1, Invite(run="ab" * 32, job=job_for(unlike_sites()), certificate="")).header
decoys = st.integers(0, 400).map(
    lambda depth: b"[" * depth + b"0" + b"]" * depth
) | st.sampled_from([b"9" * 5000, b"NaN", b"1e999", b'{"a":1,"signature":"00"}', b'"\\ud800"'])


@given(st.sampled_from([b'"round":', b'"fields":', b'"run":', b'"sites":', b'"shapes":']), decoys)
def test_no_invitation_makes_a_ledger_unreadable(tmp_path_factory, key, decoy):
    folder, tables = tmp_path_factory.mktemp("gate"), unlike_sites()
    site = sites_of_arrays(job_for(tables), tables, [*"abcdefgh"], Authority.create(), folder)[0]
    with closing(Gate(site)) as gate:
        reply = gate.handle(Payload(INVITE.replace(key, key + decoy + b"," + key, 1), b""))
    assert wire.decode(reply)[1].rule == "protocol"
    assert [entry.kind for entry in Ledger(site.folder).messages] == ["refusal"]
