"""What each role's page says of a first and a second study, against the truth."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest

from fedsparse.errors import RefusedError
from fedsparse.study import Study
from fedsparse.text import size
from fedsparse.verification.verify import verify
from support import read_run, text_of, unlike_sites, write_sites, write_table

ROWS = (300, 120, 200)
PRIVATE = ("--epsilon", 3, "--bounds", "-12:12", "--components", 1)
EXPOSED = "People were exposed"


def board_page(path):
    return text_of(path, slice(1))


def headcounts(text):
    return set(re.findall(r"((?:about )?[\d,]+) people in all(?: \(([^),]*))?", text))


@pytest.fixture
def files(tmp_path):
    return write_sites(tmp_path / "data", unlike_sites(rows=ROWS))


@pytest.fixture
def new(cli, tmp_path):
    cli("certs", "init", keys := tmp_path / "keys", "--sites", "site0,site1,site2")
    terms = ("--certs", keys, "--roster", *sorted(keys.glob("site*.crt")), "--server", "a:1")

    def write(name, *flags, purpose="A trial"):
        outcome = cli("study", "new", tmp_path / name, *terms, "--purpose", purpose, *flags)
        assert outcome.status == 0, outcome.err
        return tmp_path / name

    return write


@pytest.fixture
def review(cli, tmp_path):
    def write(study, file, *flags, status=0):
        outcome = cli("study", "review", study, file, "--out", tmp_path / "review", *flags)
        assert outcome.status == status, outcome.err
        return tmp_path / "review/review.html"

    return write


def test_every_role_states_the_truth_of_a_first_and_a_second_study(
    cli, new, review, files, tmp_path
):
    (policy := tmp_path / "policy.toml").write_text("epsilon_budget = 3")
    rules = ("--policy", policy)
    first = new("first.toml", *PRIVATE, "--rows", sum(ROWS))
    for file, rows in zip(files[:2], ROWS, strict=False):
        page = text_of(review(first, file, *rules))
        assert headcounts(page) == {("620", "the coordinator's figure")}
        assert f"would use {rows} people's rows" in page
        assert f"{rows} of this site's rows and {620 - rows} made-up rows" in page
        assert "shows no earlier run, and its budget is 3." in page
        assert "private runs before" not in page

    out = tmp_path / "out"
    assert cli("run", *files, *PRIVATE, *rules, "--in-process", "--out", out).status == 0
    cli("audit", out)
    ((number, origin),) = headcounts(text_of(out / "audit/report.html"))
    assert origin == "a count with noise in it"
    assert int(number.removeprefix("about ")) == pytest.approx(read_run(out)[0]["n_samples"], abs=5)
    cli("audit", own := out / "sites/site1")
    page = text_of(own / "audit/report.html")
    assert not headcounts(page)
    assert "hide every pattern" not in page
    assert f"{size(sum(e.size for e in verify(out).sent_by('site1')))} from 'site1'" in page

    second = new("second.toml", *PRIVATE)
    page = text_of(path := review(second, files[1], *rules, status=4))
    assert headcounts(page) == {("about 360", "a guess")}
    assert "have spent 3 of this site's budget of 3" in page
    assert not re.search("No privacy budget|no earlier run|Nothing has been sent", page)
    assert all(words in board_page(path) for words in ("private runs before", "will refuse"))


def test_the_sites_own_figure_comes_first_and_an_impossible_one_is_not_used(new, review, files):
    study = new("study.toml", *PRIVATE, "--rows", 250)
    page = text_of(review(study, files[0], "--rows", 700))
    assert headcounts(page) == {("700", "as this site's staff were told")}
    path = review(study, files[0])
    assert headcounts(board_page(path)) == {("about 900", "a guess")}
    assert "cannot have 250 people" in text_of(path)


def test_the_stated_rows_are_signed_and_no_purpose_can_pose_as_them(new):
    line = "# The coordinator expects 620 rows at all sites together."
    assert Study.load(new("posing.toml", purpose=f"x\n{line}\n\n")).rows is None
    study = Study.load(new("study.toml", "--rows", 620))
    assert (study.rows, line.encode() in study.content) == (620, True)
    with pytest.raises(RefusedError, match="does not match its signature"):
        Study.parse(study.content.replace(b"620 rows", b"621 rows"), "it")


@pytest.mark.slow
@pytest.mark.parametrize("release", ["second_release", "third_release"])
def test_earlier_releases_accept_a_study_that_states_its_rows(
    new, files, request, tmp_path, release
):
    study = new("study.toml", *PRIVATE, "--rows", 620)
    command = [sys.executable, "-P", "-m", "fedsparse", "study", "review", study, files[1]]
    environment = os.environ | request.getfixturevalue(release)
    said = subprocess.check_output([*command, "--out", tmp_path / "r"], env=environment, text=True)
    assert Study.load(study).fingerprint in said
    assert "The forecasts are for" not in said


def test_the_board_is_told_what_centring_and_common_columns_leave_open(
    cli, new, review, files, tmp_path
):
    flags = ("--centre", "site", "--common-columns", "--algorithm", "gram")
    cli("run", *files, *flags, "--in-process", "--out", out := tmp_path / "out")
    pages = [review(new("study.toml", *flags), files[1])]
    for folder in (out, out / "sites/site2"):
        cli("audit", folder)
        pages.append(folder / "audit/report.html")
        assert headcounts(text_of(pages[-1])) == {("620", "")}
    for page in map(board_page, pages):
        assert "can reveal each site's size and its exact averages" in page
        assert "A site cannot check these omissions" in page


def test_the_board_is_told_the_unit_of_the_limit(cli, new, review, tmp_path):
    tables = [
        [(f"mrn{k // 3}", *row) for k, row in enumerate(table.tolist())]
        for table in unlike_sites(rows=ROWS)
    ]
    tables[0][-1] = ("MRN99", *tables[0][-1][1:])
    header = ["patient_id", *"abcdefgh"]
    files = [write_table(tmp_path / f"site{k}.csv", t, header) for k, t in enumerate(tables)]
    by_row = board_page(review(new("rows.toml", *PRIVATE), files[0]))
    assert "one row a person" in by_row
    assert "in this site's file several times" in by_row
    assert "may not cover these people" in by_row
    by_a = new("wrong.toml", *PRIVATE, "--person", "a")
    refused = cli("study", "review", by_a, files[0], "--out", tmp_path / "wrong")
    assert (refused.status, "may not cover these people" in refused.out) == (4, True)
    job = (*PRIVATE, "--person", "patient_id")
    reviewed = review(new("people.toml", *job), files[0])
    assert "would use 101 people's averages" in board_page(reviewed)
    assert "rows 299 and 301 count as two people" in text_of(reviewed).lower()
    cli("run", *files, *job, "--in-process", "--out", out := tmp_path / "out")
    cli("audit", out, "--data", *files)
    for page in (reviewed, out / "audit/report.html"):
        assert "all of a person's rows together" in board_page(page)
        assert "one identifier that nobody shares" in board_page(page)
        assert not re.search("one row a person|has one row|several times|mrn9", text_of(page), re.I)
    assert "removing one person, with all their rows," in (out / "methods.txt").read_text()


@pytest.mark.parametrize(("rows", "columns", "exposed"), [(5000, 10, False), (60, 30, True)])
def test_a_review_sounds_only_for_what_befalls_this_sites_people(
    new, review, tmp_path, rows, columns, exposed
):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(rows, columns)) @ rng.normal(size=(columns, columns))
    file = write_table(tmp_path / "a.csv", table, [f"f{j}" for j in range(columns)])
    # In the large study the made-up sites have one row each, which any attack rebuilds.
    study = new("study.toml", "--algorithm", "gram", *(() if exposed else ("--rows", rows + 2)))
    assert (EXPOSED in board_page(review(study, file))) == exposed
