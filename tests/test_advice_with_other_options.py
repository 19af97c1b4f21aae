"""Advice holds together with the options that were in force when it was given."""

import re
from pathlib import Path

import numpy as np
import pytest

from fedsparse.protocol import limits
from fedsparse.storage import save_csv

TABLE = np.random.default_rng(0).normal(100, 10, (40, 3)).round(1)


@pytest.fixture
def check(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [[*row, k % 2] for k, row in enumerate(TABLE.tolist())]
    save_csv(Path("a.csv"), [["a", "b", "c", "batch"], *rows])
    return lambda flags: cli("check", "a.csv", "--components=1", *flags.split())


@pytest.mark.parametrize("privacy", ["", "--epsilon=3 --bounds=0:200"])
def test_on_a_table_too_wide_for_gram(check, monkeypatch, privacy):
    monkeypatch.setattr(limits, "GRAM_FEATURES", 2)
    advice = re.search(r"Pass (--algorithm \w+)", check(f"--algorithm=gram {privacy}").err)[1]
    assert check(f"{advice} {privacy}").status == 0


def test_on_nonzeros_with_epsilon(check):
    job = "--nonzeros=2 --epsilon=3"
    name = re.search(r"with --epsilon use (\w+)", check(f"{job} --algorithm=dssal1").err)[1]
    assert check(f"{job} --algorithm={name}").status == 0


def test_on_a_step_that_is_left_over_from_peers(check):
    assert "or drop --step" in check("--algorithm=nystrom --topology=ring --step=1").err
    assert check("--algorithm=nystrom --topology=ring").status == 0


def test_on_a_dictionary_that_lists_only_a_covariate(check):
    Path("d.csv").write_text("name,levels\nbatch,0|1\n")
    assert "Add a line to it for each feature" in check("--adjust=batch --dictionary=d.csv").err
    Path("d.csv").write_text("name,levels\nbatch,0|1\na,\nb,\n")
    assert check("--adjust=batch --dictionary=d.csv").status == 0


@pytest.mark.parametrize(
    ("line", "flags", "says"),
    [
        ("Total,0,400", "", "delete their lines from --bounds"),
        ("c,0,200", "--algorithm=gram --exclude=c", "delete its lines in place of"),
    ],
)
def test_on_a_line_too_many_in_a_bounds_file(check, line, flags, says):
    Path("b.csv").write_text(f"a,0,200\nb,0,200\n{line}\n")
    assert says in check(f"--epsilon=3 --bounds=b.csv {flags}").err
    Path("b.csv").write_text("a,0,200\nb,0,200\n")
    assert check(f"--epsilon=3 --bounds=b.csv {flags.partition(' ')[0]}").status == 0


def test_on_a_column_that_is_both_person_and_covariate(check):
    assert "--adjust" in check("--person=batch --adjust=batch").err


def test_on_a_template_for_a_transposed_file(check):
    rows = [[name, *row] for name, row in zip("abc", TABLE.T.tolist(), strict=True)]
    save_csv(Path("a.csv"), [["gene", *(f"s{k}" for k in range(len(TABLE)))], *rows])
    job = "--transpose --algorithm=gram --epsilon=3"
    assert "layout options, such as --transpose" in check(job).err
    check("--template=b.csv --transpose")
    Path("b.csv").write_text(re.sub(r"(?m)^(\w),,", r"\1,0,200", Path("b.csv").read_text()))
    assert check(f"{job} --bounds=b.csv").status == 0


def test_resume_is_advised_only_by_commands_that_have_it(cli, files, tmp_path):
    for folder in (tmp_path / "out", tmp_path / "out" / "runs" / "nystrom"):
        folder.mkdir(parents=True)
        (folder / "result.json").touch()
    job = (*files, "--in-process", "--out", tmp_path / "out")
    assert "--resume" in cli("run", *job).err
    said = cli("compare", *job, "--algorithms=nystrom").err
    assert ("--overwrite" in said, "--resume" in said) == (True, False)
