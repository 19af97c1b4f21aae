import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsparse.errors import LedgerError
from fedsparse.identity.authority import Authority
from fedsparse.ledger.reader import Ledger
from fedsparse.ledger.writer import LedgerWriter
from fedsparse.protocol.wire import Payload
from fedsparse.verification.verify import verify
from support import unlike_sites


def test_an_untouched_run_verifies_whole_and_by_party(run, cli):
    assert "4 ledgers agree" in cli("ledger", "verify", run).out
    assert cli("ledger", "verify", run / "sites/site1").status == 0
    against = cli("ledger", "verify", run / "sites/site1", "--against", run / "server")
    assert "2 ledgers agree" in against.out


def test_the_result_counts_what_the_ledgers_hold(finished):
    folder, found, *_ = finished
    sites = [book for name, book in verify(folder).ledgers.items() if name != "server"]
    sent = [entry for book in sites for entry in book.messages if entry.event == "sent"]
    assert found.result.bytes_sent == sum(entry.size for entry in sent)
    assert found.result.rounds == len(sent) / 3


EDITS = {
    "changed": (lambda x: [*x[:8], x[8].replace(b'"round":', b'"round":1'), *x[9:]], "entry 8"),
    "retimed": (lambda x: [*x[:7], x[7].replace(b'"time":"2', b'"time":"1'), *x[8:]], "entry 7"),
    "dropped": (lambda x: x[:6] + x[7:], "line 7"),
    "first dropped": (lambda x: x[1:], "line 1"),
    "reordered": (lambda x: [*x[:5], x[6], x[5], *x[7:]], "line 6"),
    "repeated": (lambda x: [*x[:6], *x[5:]], "line 7"),
    "cut off": (lambda x: x[:10], "line 1"),
    "seal cut off": (lambda x: x[:-1], "without its seal"),
    "torn": (lambda x: [*x[:-1], x[-1][:50]], "cut off"),
    "extended": (lambda x: [*x, x[3]], "follows the seal"),
    "emptied": (lambda x: [], "empty"),
}


@pytest.mark.parametrize("party", ["server", "sites/site1"])
@pytest.mark.parametrize("edit", EDITS)
def test_tampering_fails_and_names_the_place(run, cli, party, edit):
    path = run / party / "ledger.jsonl"
    change, place = EDITS[edit]
    path.write_bytes(b"".join(change(path.read_bytes().splitlines(keepends=True))))
    for folder in (run, run / party):
        outcome = cli("ledger", "verify", folder)
        assert outcome.status == 1
        assert str(path) in outcome.err
        assert place in outcome.err


@pytest.mark.parametrize(
    "change", [lambda b: b[:99] + b"?" + b[100:], lambda b: b[:-8], lambda b: b + b"x"]
)
def test_changed_arrays_fail(run, change):
    path = run / "sites/site0/arrays.bin"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(LedgerError, match=r"arrays\.bin"):
        verify(run)


def test_a_missing_ledger_fails(run):
    shutil.rmtree(run / "sites/site2")
    with pytest.raises(LedgerError, match="no ledger for 'site2'"):
        verify(run)


def rewrite(folder, identity, change):
    entries = [(e.event, e.parties, change(e, e.payload())) for e in Ledger(folder).messages]
    shutil.rmtree(folder)
    writer = LedgerWriter(folder, identity)
    for entry in entries:
        writer.record(*entry)
        writer.commit()
    writer.close("finished")


def test_a_site_that_rewrites_its_ledger_is_caught_by_the_servers(run, finished):
    def blank(entry, payload):
        return Payload(payload.header, bytes(entry.length)) if entry.seq == 12 else payload

    rewrite(run / "sites/site0", finished[2]["site0"], blank)
    assert verify(run / "sites/site0").ledgers["site0"].outcome == "finished"
    with pytest.raises(LedgerError, match="disagree on round 6"):
        verify(run)


def test_a_ledger_signed_with_a_forgers_key_is_caught(run, finished):
    rewrite(run / "sites/site0", Authority.create().issue("site0"), lambda _, payload: payload)
    with pytest.raises(LedgerError, match="different authority"):
        verify(run)
    with pytest.raises(LedgerError, match="different authority"):
        verify(run / "sites/site0", authority=finished[2]["site0"].authority)


@given(data=st.data())
def test_any_changed_byte_fails_cleanly(finished, tmp_path_factory, data):
    folder = shutil.copytree(finished[0] / "sites/site0", tmp_path_factory.mktemp("copy") / "site")
    content = bytearray((folder / "ledger.jsonl").read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    (folder / "ledger.jsonl").write_bytes(content)
    with pytest.raises(LedgerError):
        verify(folder)


def test_a_later_format_is_named_as_such(run, cli):
    path = run / "server/ledger.jsonl"
    path.write_bytes(path.read_bytes().replace(b'"format_version":1', b'"format_version":9'))
    assert "Upgrade fedsparse" in cli("ledger", "verify", run).err


def test_show_and_export_give_what_was_sent(run, cli, tmp_path):
    assert "The sum of each column." in cli("ledger", "show", run, "--site", "site1").out
    assert "rows: 25.0" in cli("ledger", "show", run, "--round", 2).out
    assert cli("ledger", "export", run, "--out", tmp_path / "export").status == 0
    sums = np.load(tmp_path / "export/site1/000004-totals-sums.npy")
    np.testing.assert_allclose(sums, unlike_sites()[1].sum(axis=0))
    assert json.loads((tmp_path / "export/site1/000002-hello.json").read_text())["kind"] == "hello"
    assert cli("ledger", "export", run, "--out", tmp_path / "export").status == 2
