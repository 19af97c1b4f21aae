"""What a release began or wrote still holds: its killed runs resume, and its findings stay."""

import json
import os
import sys
from dataclasses import replace

import numpy as np
import pytest

import killed
from fedsparse.data import reader
from fedsparse.errors import InputError
from support import Findings, correlation, kkt_violation, read_run, unlike_sites, write_sites

JOBS = {
    "server": (("--algorithm", "nystrom", "--mu", 0.1), "multiply", 3),
    "peers": (("--algorithm", "rextra"), "standardise", 8),
}


@pytest.fixture
def kill(processes, tmp_path):
    """Begins a run on these files, and gives the command that resumes it."""

    def run(files, job, release=None):
        flags, *where = JOBS[job]
        command = ("run", *files, *flags, "--in-process", "--out", tmp_path / "out")
        script = (sys.executable, killed.__file__, *where, *command)
        processes.command(*script, env=os.environ | (release or {})).ends(killed.STATUS)
        return (*command, "--resume")

    return run


def with_seqn():
    rng = np.random.default_rng(0)
    return [np.c_[rng.choice(9000, len(t), replace=False), t[:, :5]] for t in unlike_sites()]


def assert_solves(folder, tables, features):
    result, loadings = read_run(folder)
    assert result["features"] == features
    assert kkt_violation(correlation(tables), loadings, result["mu"]) < 1e-5


@pytest.mark.parametrize("job", JOBS)
def test_a_column_that_the_reader_now_leaves_out_stays_in(cli, kill, first_release, tmp_path, job):
    header, tables = ["SEQN", *"abcde"], with_seqn()
    files = write_sites(tmp_path, tables, header)
    resume = kill(files, job, first_release)
    original = files[1].read_text()
    write_sites(tmp_path, [tables[0], tables[1][1:], tables[2]], header)
    assert "is not the data that the interrupted run used" in cli(*resume).err
    files[1].write_text(original)
    outcome = cli(*resume)
    assert outcome.status == 0, outcome.err
    assert_solves(tmp_path / "out", tables, header)


def test_and_one_that_it_now_reads_stays_out(cli, kill, first_release, tmp_path):
    tables = unlike_sites()
    errors = [np.c_[t, np.where(np.arange(len(t)) % 4, "#DIV/0!", t[:, 0])] for t in tables]
    resume = kill(write_sites(tmp_path, errors, [*"abcdefgh", "ratio"]), "server", first_release)
    assert cli(*resume).status == 0
    assert_solves(tmp_path / "out", tables, list("abcdefgh"))


def test_a_private_run_resumes_on_cells_that_a_new_one_would_refuse(
    cli, processes, first_release, tmp_path
):
    files = write_sites(tmp_path, [table.round(2) for table in unlike_sites()])
    for file in files:
        file.write_text(file.read_text().replace(",", ";").replace(".", ","))
    (bounds := tmp_path / "bounds.csv").write_text("".join(f"f{j},-9,9\n" for j in range(8)))
    job = ("--algorithm", "gram", "--epsilon", 1, "--bounds", bounds, "--in-process")
    command = ("run", *files, *job, "--out", tmp_path / "out")
    script = (sys.executable, killed.__file__, "finish", 1, *command)
    processes.command(*script, env=os.environ | first_release).ends(killed.STATUS)
    outcome = cli(*command, "--resume")
    assert (outcome.status, "as release 0.1 read it" in outcome.err) == (0, True), outcome.err


@pytest.mark.parametrize("kept", [True, False])
def test_a_private_run_of_the_third_release_resumes(cli, processes, third_release, tmp_path, kept):
    tables = [np.c_[np.arange(len(table)), abs(table)] for table in unlike_sites()]
    files = write_sites(tmp_path, tables, ["n", *"abcdefgh"])
    job = ("--epsilon", 1, "--bounds", "0:15", "--transform", "log-cpm", "--columns", "a,b,c")
    command = ("run", *files, *job, "--in-process", "--out", tmp_path / "out")
    script = (sys.executable, killed.__file__, "masked", 15, *command)
    processes.command(*script, env=os.environ | third_release).ends(killed.STATUS)
    for file in () if kept else tmp_path.glob("out/sites/*/table.kept"):
        file.unlink()
    outcome = cli(*command, "--resume")
    assert outcome.status == 0, outcome.err
    assert cli("ledger", "verify", tmp_path / "out").status == 0


def test_so_does_a_code_that_did_nothing(cli, kill, second_release, tmp_path):
    tables = [table.round() for table in unlike_sites()]
    resume = kill([*write_sites(tmp_path, tables), "--na=f0:0"], "server", second_release)
    assert cli(*resume).status == 0
    assert_solves(tmp_path / "out", tables, [f"f{j}" for j in range(8)])


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("change", ["other values", "an error"])
@pytest.mark.slow
def test_a_run_of_this_release_resumes_whatever_a_later_reader_does(
    cli, kill, monkeypatch, tmp_path, job, change
):
    tables, read = unlike_sites(), reader.read_opened
    files = write_sites(tmp_path, tables)
    resume, kept = kill(files, job), tmp_path / "out/sites/site0/table.kept"
    assert (kept.stat().st_mode & 0o77, tables[0][0].tobytes() in kept.read_bytes()) == (0, False)

    def later_reader(*arguments):
        if change == "an error":
            raise InputError("This file is no longer taken.")
        table = read(*arguments)
        return replace(table, names=table.names[1:], values=table.values[2:, 1:] * 2)

    monkeypatch.setattr(reader, "read_opened", later_reader)
    original = files[0].read_text()
    files[0].write_text(original.replace("1", "2"))
    assert cli(*resume).status == 2
    files[0].write_text(original)
    outcome = cli(*resume)
    assert outcome.status == 0, outcome.err
    assert_solves(tmp_path / "out", tables, [f"f{j}" for j in range(8)])
    assert not kept.exists()


AUDITED = {
    "default": (3, 6, ("--max-rounds", 30)),
    "two sites": (2, 6, ("--algorithm", "nystrom")),
    "gram": (3, 6, ("--algorithm", "gram", "--no-secure-aggregation")),
    "private": (3, 6, ("--algorithm", "gram", "--epsilon", 1, "--bounds", "bounds.csv")),
    "peers": (3, 6, ("--algorithm", "rextra", "--tol", 0.05)),
    "slow to ask": (3, 70, ("--algorithm", "nystrom", "--mu", 0, "--max-rounds", 90)),
}
AUDIT_ALL = """
import json, shutil, sys
from fedsparse.cli.main import invoke
for name, files, job in json.loads(sys.argv[1]):
    invoke(["run", *files, *job, "--components", "1", "--in-process", "--out", name])
    shutil.copytree(name, name + " blind")
    assert invoke(["audit", name, "--data", *files]) == invoke(["audit", name + " blind"]) == 0
"""


@pytest.mark.slow
@pytest.mark.parametrize("release", ["first_release", "second_release"])
def test_the_audit_still_writes_every_finding_that_a_release_wrote(
    cli, processes, request, tmp_path, release
):
    def listed(folder):
        keys = ("adversary", "attack", "target", "site")
        return {tuple(finding[key] for key in keys) for finding in Findings(folder).where()}

    (tmp_path / "bounds.csv").write_text("".join(f"f{j},-9,9\n" for j in range(6)))
    runs = []
    for name, (sites, features, job) in AUDITED.items():
        tables = unlike_sites(rows=(40, 25, 60)[:sites], features=features)
        files = write_sites(tmp_path / "in" / name, tables)
        runs.append([name, list(map(str, files)), list(map(str, job))])
    environment = os.environ | request.getfixturevalue(release)
    processes.command(sys.executable, "-c", AUDIT_ALL, json.dumps(runs), env=environment).ends(0)
    for name, files, _ in runs:
        for folder, data in ((name, ("--data", *files)), (f"{name} blind", ())):
            before = listed(tmp_path / folder)
            # Only which findings there are is compared, and not how far each attack gets.
            assert cli("audit", tmp_path / folder, *data, "--record-seconds", 1).status == 0
            assert not before - listed(tmp_path / folder), folder
