"""`ledger show --follow`, on ledgers that are finished, torn, and being written."""

import json
import re
import shutil
import signal

import pytest

from fedsparse.errors import LedgerError
from fedsparse.ledger.reader import GrowingLedger, Ledger
from support import ROOT, read_run, wait_for

FROZEN = ROOT / "tests/formats/2"


def rounds_in(text):
    return [int(number) for number in re.findall(r"^round (\d+) ", text, re.M)]


@pytest.mark.parametrize(
    ("folder", "flags", "ledger"),
    [
        ("screened", (), "screened/server"),
        ("screened", ("--site", "b"), "screened/sites/b"),
        ("private/sites/a", (), "private/sites/a"),
        ("relayed", (), "relayed/sites/a.counts"),
    ],
)
def test_a_finished_run_gives_each_round_once(cli, folder, flags, ledger):
    outcome = cli("ledger", "show", FROZEN / folder, "--follow", *flags)
    lines = (FROZEN / ledger / "ledger.jsonl").read_text().splitlines()[1:-1]
    assert rounds_in(outcome.out) == sorted({json.loads(s)["message"]["round"] for s in lines})
    assert (outcome.status, outcome.out.endswith("the run finished.\n")) == (0, True)


@pytest.mark.parametrize("folder", ["screened", "screened/sites/a"])
def test_an_unknown_site_is_not_waited_for(cli, folder):
    outcome = cli("ledger", "show", FROZEN / folder, "--follow", "--site", "nobody")
    assert (outcome.status, "No ledger is 'nobody''s" in outcome.err) == (2, True)


def test_a_ledger_that_comes_in_pieces_is_read_whole(tmp_path):
    source = FROZEN / "screened/server"
    shutil.copy(source / "arrays.bin", tmp_path)
    content, growing, seen = (source / "ledger.jsonl").read_bytes(), GrowingLedger(tmp_path), []
    for end in (*range(0, len(content), 211), len(content)):
        (tmp_path / "ledger.jsonl").write_bytes(content[:end])
        seen += growing.read_on()
    assert [entry.digest for entry in seen] == [entry.digest for entry in Ledger(source).entries]
    assert growing.outcome == "finished"


def test_a_torn_line_that_resuming_cuts_off_does_no_harm_and_another_run_is_noticed(tmp_path):
    source = FROZEN / "screened/server"
    shutil.copy(source / "arrays.bin", tmp_path)
    lines = (source / "ledger.jsonl").read_bytes().splitlines(keepends=True)
    path, growing = tmp_path / "ledger.jsonl", GrowingLedger(tmp_path)
    path.write_bytes(b"".join(lines[:3]) + b'{"seq":3,"ti\0\0')
    # The third line is a reply, which only a later line signs.
    assert len(growing.read_on()) == 2
    path.write_bytes(b"".join(lines[:5]))
    assert [entry.seq for entry in growing.read_on()] == [2, 3, 4]
    shutil.copy(FROZEN / "sealed/server/ledger.jsonl", path)
    with pytest.raises(LedgerError, match="removed or replaced"):
        growing.read_on()


def test_an_edited_entry_is_not_shown(cli, tmp_path):
    path = shutil.copytree(FROZEN / "screened/server", tmp_path / "server") / "ledger.jsonl"
    path.write_bytes(path.read_bytes().replace(b'"round":3,', b'"round":9,', 1))
    outcome = cli("ledger", "show", tmp_path, "--follow")
    assert (outcome.status, "was changed" in outcome.err, rounds_in(outcome.out)) == (1, True, [])


@pytest.mark.slow
def test_a_live_run_is_followed_from_before_its_start(processes, files, tmp_path):
    out = tmp_path / "out"
    watcher, leaver = (processes.fork("ledger", "show", out, "--follow") for _ in range(2))
    wait_for(lambda: "Waiting" in watcher.output and "Waiting" in leaver.output)
    flags = ("--algorithm", "soc", "--tol", 1e-15, "--max-rounds", 600)
    run = processes.fork("run", *files, "--out", out, *flags)
    wait_for(lambda: rounds_in(watcher.output))
    run.send_signal(signal.SIGSTOP)
    assert not (out / "result.json").exists()
    wait_for(lambda: rounds_in(leaver.output))
    leaver.send_signal(signal.SIGINT)
    assert leaver.ends(1).endswith("Interrupted.\n")
    run.send_signal(signal.SIGCONT)
    run.ends(3)
    assert rounds_in(watcher.ends(0)) == list(range(1, read_run(out)[0]["rounds"] + 1))
