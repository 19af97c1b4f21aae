"""`fedsparse run` with real child processes."""

import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

from fedsparse.verification.verify import verify
from support import lines_in, public_data, read_run, wait_for, write_table

ENDLESS = ("--algorithm", "soc", "--paper-rules", "--tol", "1e-300", "--max-rounds", "1000000")


def under_way(processes, files, out):
    run = processes.start("run", *files, "--out", out, *ENDLESS)
    wait_for(lambda: lines_in(out / "server") > 30)
    children = psutil.Process(run.pid).children()
    assert len(children) == len(files)
    return run, children


def gone(children):
    alive = psutil.wait_procs(children, timeout=20)[1]
    return all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


@pytest.mark.slow
def test_heart_in_processes_agrees_with_in_process(processes, cli, tmp_path):
    job = (*public_data("heart"), "--columns", "1-10", "--missing", "drop", "--components", 3)
    output = processes.fork("run", *job, "--mu", 0.2, "--out", tmp_path / "apart").ends(0)
    assert cli("run", *job, "--mu", 0.2, "--out", tmp_path / "one", "--in-process").status == 0
    (result, apart), (_, together) = read_run(tmp_path / "apart"), read_run(tmp_path / "one")
    assert result["converged"]
    assert result["objective"] <= -1.29918
    assert result["n_samples"] == 303 + 261 + 46 + 130
    np.testing.assert_allclose(apart, together, atol=1e-9)
    assert "PC1 explains 20.3%: x9 +0.59" in output
    assert len(verify(tmp_path / "apart").ledgers) == 5
    assert not list(tmp_path.rglob("*.key"))


def test_heart_with_no_options(processes, tmp_path):
    output = processes.start("run", *public_data("heart"), "--out", tmp_path / "out").ends(0)
    assert read_run(tmp_path / "out")[0]["n_samples"] == 920
    assert "missing values get the pooled mean" in output


def test_a_dead_client_ends_the_run_with_its_name(processes, files, tmp_path):
    run, children = under_way(processes, files, tmp_path / "out")
    next(child for child in children if "--name=site1" in child.cmdline()).kill()
    assert "Site 'site1' was killed" in run.ends(1, seconds=40)
    assert gone(children)
    assert not (tmp_path / "out/result.json").exists()
    assert verify(tmp_path / "out", unsealed=True).ledgers["site0"].outcome == "stopped"


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_no_child_outlives_the_run_or_opens_a_port(processes, files, tmp_path, how):
    run, children = under_way(processes, files, tmp_path / "out")
    for child in children:
        assert [link.status for link in child.net_connections()] == ["ESTABLISHED"]
    for link in psutil.Process(run.pid).net_connections():
        assert link.laddr.ip.endswith("127.0.0.1")
    run.send_signal(how)
    output = run.ends(1 if how == signal.SIGINT else -how)
    assert how == signal.SIGKILL or "Interrupted" in output
    assert gone(children)


def test_a_stray_word_is_shown_at_the_site_and_never_sent(processes, files, tmp_path):
    rows = np.loadtxt(files[1], delimiter=",", dtype=object)
    rows[3, 2] = "Mrs-Private"
    write_table(files[1], rows)
    output = processes.fork("run", *files, "--out", tmp_path / "out").ends(2)
    assert "'Mrs-Private' in row 4, column 'f2'" in output
    stored = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert not any(b"Mrs-Private" in path.read_bytes() for path in stored)
    assert verify(tmp_path / "out").ledgers["site1"].messages[-1].kind == "refusal"
    files[1].write_text(files[1].read_text().replace("Mrs-Private", ""))
    processes.fork("run", *files, "--out", tmp_path / "out", "--algorithm", "gram").ends(0)
    assert verify(tmp_path / "out/refused-1").ledgers["server"].outcome == "refused"


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_leaves_early_changes_no_exit_status(files, tmp_path, unbuffered):
    def status(*arguments):
        reader, writer = os.pipe()
        os.close(reader)
        with open(writer, "wb") as closed:
            done = subprocess.run(
                [sys.executable, "-m", "fedsparse", *arguments],
                stdout=closed,
                stderr=subprocess.PIPE,
                env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
                check=False,
            )
        assert b"BrokenPipe" not in done.stderr
        return done.returncode

    plain = ("--no-secure-aggregation", "--in-process", "--max-rounds", "30")
    assert status("run", *files, "--out", tmp_path, *plain) == 3
    assert status("audit", tmp_path, "--fail-on", "recovered") == 1
    assert status("transform", tmp_path, files[0]) == 0


SIGNALLED_IN_A_WRITE = """
import itertools, signal
from fedsparse.cli.main import main
from fedsparse.ledger.files import LedgerFiles

append, calls = LedgerFiles.append, itertools.count()

def signalled(*arguments, **options):
    if next(calls) >= 30:
        signal.raise_signal(signal.SIGTERM)
    append(*arguments, **options)

LedgerFiles.append = signalled
main()
"""


def test_a_stop_during_a_write_or_a_seal_still_leaves_sealed_ledgers(processes, files, tmp_path):
    arguments = ("run", *files, "--out", tmp_path / "out", "--in-process", *ENDLESS)
    stopped = processes.command(sys.executable, "-c", SIGNALLED_IN_A_WRITE, *arguments)
    assert "Interrupted" in stopped.ends(1)
    assert {ledger.outcome for ledger in verify(tmp_path / "out").ledgers.values()} == {"stopped"}


SIGNAL_DROPPED = """
import contextlib, signal, sys, time, weakref
from fedsparse.cli.main import main
from fedsparse.server.rounds import Rounds

def in_a_finaliser():
    weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)

def by_a_library():
    with contextlib.suppress(BaseException):
        signal.raise_signal(signal.SIGTERM)

drop, exchange = globals()[sys.argv.pop(1)], Rounds.exchange

def signalled(rounds, *arguments):
    if rounds.count < 8:
        return exchange(rounds, *arguments)
    try:
        drop()
        time.sleep(600)
    finally:
        time.sleep(1)
        print("slow clean-up ran to its end")

Rounds.exchange = signalled
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("dropped", ["in_a_finaliser", "by_a_library"])
def test_a_stop_whose_exception_is_dropped_still_stops(processes, files, tmp_path, dropped):
    arguments = (dropped, "run", *files, "--out", tmp_path / "out", *ENDLESS)
    output = processes.command(sys.executable, "-c", SIGNAL_DROPPED, *arguments).ends(1, seconds=60)
    assert "slow clean-up ran to its end" in output
    assert "error: Interrupted" in output
    assert {ledger.outcome for ledger in verify(tmp_path / "out").ledgers.values()} == {"stopped"}


def test_forked_children_share_the_cores_and_no_randomness(processes):
    code = """
import os, sys
from threadpoolctl import threadpool_info
from fedsparse.launch.children import Children
from fedsparse.observer import Observer
from fedsparse.trusted.masks import new_secret

def entry(arguments):
    print(os.getppid(), threadpool_info()[0]["num_threads"], new_secret(), file=sys.stderr)
    return 0

class Printer(Observer):
    def notice(self, text):
        os.write(1, text.encode() + b"\\n")

new_secret()
children = Children(dict.fromkeys("abc", ["client"]), Printer(), entry)
children.wait_for_all(lambda: None)
children.close()
"""
    free = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    parent = processes.command(sys.executable, "-c", code, env=free)
    _, parents, threads, secrets = zip(*map(str.split, parent.ends(0).splitlines()), strict=True)
    assert set(parents) == {str(parent.pid)}
    assert set(threads) == {str(max(1, len(psutil.Process().cpu_affinity()) // 3))}
    assert len(set(secrets)) == 3
