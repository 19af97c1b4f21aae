"""--long: a run on one line for each person and measurement, against pandas' pivot."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from fedsparse.clients.data_file import DataFile
from fedsparse.clients.site import Site
from fedsparse.errors import RefusedError
from fedsparse.identity.authority import Authority
from fedsparse.protocol.guarantee import Privacy, Range
from fedsparse.protocol.job import Job
from fedsparse.trusted import options
from fedsparse.trusted.policy import Policy
from support import read_run

TESTS = ["NA", "2", "glucose", "sbp"]
PCA = ("--algorithm", "gram", "--mu", 0, "--components", 2, "--in-process")
LONG = ("--person", "id", "--long", "test,result")
IDENTITY = Authority.create().issue("north")
PRIVACY = Privacy(epsilon=1, colluders=1, common=Range(low=0, high=300))


def lines(seed, people=25):
    """With repeats, and tests that some people lack, in no order."""
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(people, 2)) @ [[3, 1, 0, 9], [1, 0.2, 1, -9]] + [140, 20, 6, 110]
    who, what = np.repeat(range(people), 7), rng.integers(0, 4, people * 7)
    results = (own[who, what] + rng.normal(0, 0.3, len(who))).round(2)
    frame = pd.DataFrame({"id": who + 100 * seed, "test": np.take(TESTS, what), "result": results})
    return frame.sample(frac=1, random_state=seed)


def pivoted(frame):
    wide = frame.pivot_table("result", "id", "test")
    return wide.reindex(frame["id"].unique())


@pytest.fixture
def frames():
    return [lines(seed) for seed in range(2)]


def written(frames, folder):
    for k, frame in enumerate(frames):
        frame.to_csv(folder / f"site{k}.csv", index=False)
    return [folder / f"site{k}.csv" for k in range(len(frames))]


def assert_is_the_pca_of(wide, folder):
    result, found = read_run(folder)
    assert (sorted(result["features"]), result["n_samples"]) == (sorted(wide), len(wide))
    wide = wide[result["features"]]
    expected = np.linalg.eigh(wide.fillna(wide.mean()).corr())[1][:, :-3:-1]
    np.testing.assert_allclose(np.abs(found), np.abs(expected), atol=1e-6)


def log_cpm(frame):
    wide = pivoted(frame)
    return np.log1p(1e6 * wide.div(wide.sum(axis=1), axis=0))


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ((), pivoted),
        (("--transform", "log1p"), lambda f: pivoted(f.assign(result=np.log1p(f["result"])))),
        (("--transform", "log-cpm", "--exclude", "3"), log_cpm),
        (("--columns", "2,GLU*,sbp"), lambda f: pivoted(f)[TESTS[1:]]),
    ],
)
def test_an_exact_run_is_the_pca_of_the_pivot(cli, frames, tmp_path, flags, expected):
    outcome = cli("run", *written(frames, tmp_path), *PCA, *LONG, *flags, "--out", tmp_path / "o")
    assert outcome.status == 0, outcome.err
    assert_is_the_pca_of(pd.concat(map(expected, frames)), tmp_path / "o")


def test_codes_and_aliases_apply_before_repeats_are_averaged(cli, frames, tmp_path):
    more = [(0, "sbp", -9), (0, "glucose", 0), (1, "RR", 150), (2, "smear", "clear")]
    extra = pd.DataFrame(more, columns=frames[0].columns)
    files = written([pd.concat([frames[0], extra]), frames[1]], tmp_path)
    (tmp_path / "d.csv").write_text("name,aliases,missing\nglucose,,\nsbp,rr,-9\n2,,\n")
    job = 'person = "id"\nlong = ["test", "result"]\ndictionary = "d.csv"\nna = "glucose:0"'
    (tmp_path / "job.toml").write_text(job)
    outcome = cli("run", *files, *PCA, "--job", tmp_path / "job.toml", "--out", tmp_path / "o")
    assert (outcome.status, "matches no" in outcome.err) == (0, False)
    frames[0].loc[-1] = (1, "sbp", 150.0)
    assert_is_the_pca_of(pd.concat(map(pivoted, frames))[TESTS[1:]], tmp_path / "o")


@pytest.mark.parametrize("private", [(), ("--epsilon", 900, "--bounds", "0:200")])
def test_a_run_is_resumed_and_scores_long_and_wide_files_alike(
    cli, frames, tmp_path, monkeypatch, private
):
    files, out = written(frames, tmp_path), tmp_path / "o"
    command = ("run", *files, *PCA, *LONG, "--columns", "2,glucose,sbp", *private, "--out", out)
    with monkeypatch.context() as patch:
        patch.setattr("fedsparse.clients.journal.SiteJournal.judge", interrupt)
        assert cli(*command).status
    assert cli(*command, "--resume").status == 0
    pivoted(frames[0]).to_csv(tmp_path / "wide.csv")
    long, wide = (
        pd.read_csv(io.StringIO(cli("transform", out, file, "--ids").out), index_col="id")
        for file in (files[0], tmp_path / "wide.csv")
    )
    assert list(long.index) == list(frames[0]["id"].unique())
    np.testing.assert_allclose(long, wide, atol=1e-9)


def interrupt(*_):
    raise KeyboardInterrupt


def as_a_registry(frame):
    limits = frame.groupby("test")["result"].transform("mean").round()
    codes = frame["test"].map(TESTS.index) * 17 + 3000
    return frame.assign(concept_id=codes, low=limits - 9, high=limits + 9, date="2024-01-02")


def with_numbered_tests(frame):
    return frame.assign(test=frame["test"].map(TESTS.index) * 17 + 3000)


def with_names_for_people(frame):
    once = frame.drop_duplicates(["id", "test"])
    return once.assign(id="run/" + once["id"].astype(str)).rename(columns={"id": "R.File"})


@pytest.mark.parametrize("export", [as_a_registry, with_numbered_tests, with_names_for_people])
def test_a_long_table_is_noticed_and_the_advice_reads_it(cli, tmp_path, export):
    frame = export(
        lines(0).replace("NA", "sodium") if export is with_names_for_people else lines(0)
    )
    (file,) = written([frame], tmp_path)
    flags = shlex.split(re.search(r"pass (--person .*?)\. With", cli("check", file).out)[1])
    assert cli("run", file, *PCA, *flags, "--out", tmp_path / "o").status == 0
    wide = frame.astype({"test": str}).pivot_table("result", flags[1], "test")
    assert_is_the_pca_of(wide, tmp_path / "o")


def test_visits_are_not_taken_for_a_long_table(cli, tmp_path):
    rng, visits = np.random.default_rng(0), np.tile(range(3), 30)
    frame = pd.DataFrame(rng.normal(size=(90, 4)), columns=[*"abcd"]).round(2)
    frame = frame.assign(id=np.repeat(range(30), 3), visit=[f"month {k}" for k in visits])
    said = cli(
        "check", *written([frame.assign(day=30 * visits + rng.integers(0, 9, 90))], tmp_path)
    ).out
    assert ("--long" in said, "--person id" in said) == (False, True)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (LONG[2:], "needs --person"),
        ((*LONG[:3], "test"), "takes two columns"),
        ((*LONG, "--epsilon", 1), "list the measurements"),
        ((*LONG[:3], "id,result"), "three different"),
        ((*LONG[:3], "tst,result"), "one column named 'tst'"),
        ((*LONG[:3], "surname,result"), "does not name measurements"),
        ((*LONG[:3], "result,test"), "does not name measurements"),
        ((*LONG, "--columns", "sbp,1"), "no line is of '1'"),
        (LONG, "'sbp', 'sbp.' count as different"),
        (LONG, "'<5' in the 'sbp' of the person in row"),
        ((*LONG, "--na", "<5"), "'sbp' have several units in 'unit'"),
        ((*LONG, "--epsilon", 1, "--columns", "2,ldl"), "no line here has a number for 'ldl'"),
    ],
)
def test_a_mistake_is_named(cli, tmp_path, flags, said):
    frame = lines(0).assign(surname=lambda f: "n" + (f["id"] // 2).astype(str), unit="mmHg")
    frame = pd.concat(
        [
            frame,
            pd.DataFrame(
                [(0, name, "<5", "n0", "kPa") for name in ("sbp", "sbp.")], columns=frame.columns
            ),
        ]
    )
    outcome = cli("check", *written([frame], tmp_path), *flags)
    assert said in outcome.out + outcome.err


def summed_rows(path, job, allowed=None):
    policy = Policy.matching(job).model_copy(update={"columns": allowed, "min_rows": 25})
    sealed = Site(IDENTITY, DataFile(path), policy, None).seal(job)
    return sealed.offered, options.to_rows(job, sealed, sealed.offered).function(sealed.values)


def private_job(**fields):
    fields = {"person": "id", "long": ("test", "result"), "columns": (*TESTS, "rare")} | fields
    return Job(sites=("north", "south"), algorithm="gram", privacy=PRIVACY, **fields)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"columns": ("rare",)},
        {"transform": "log-cpm"},
        {"long": ("result", "test")},
        {"columns": (), "dictionary": ({"name": "sbp", "aliases": ("rare",), "high": 115},)},
    ],
)
def test_one_persons_lines_change_neither_the_offer_nor_another_row(tmp_path, fields):
    job, frame = private_job(**fields), lines(0)
    offered, before = summed_rows(*written([frame], tmp_path), job)
    tests = [*TESTS, "rare", "RARE", "only mine", "", "x" * 2000, "id"]
    results = ["word", "inf", "-inf", "", "none", "1e300", "-4", "<1", "7"]
    for seed in range(8):
        rng, count = np.random.default_rng(seed), (1, 300)[seed % 2]
        own = {"id": "new", "test": rng.choice(tests, count), "result": rng.choice(results, count)}
        both = pd.concat([frame, pd.DataFrame(own)])
        both = both.iloc[np.argsort(np.r_[range(175), rng.uniform(-1, 175, count)])]
        names, after = summed_rows(*written([both], tmp_path), job)
        newcomer = list(both["id"].unique()).index("new")
        assert names == offered
        np.testing.assert_array_equal(np.delete(after, newcomer, axis=0), before)


def test_a_policy_withholds_columns_and_measurements(tmp_path):
    (file,), allowed = written([lines(0)], tmp_path), ("test", "result", "sbp")
    for columns, policy in (((*TESTS,), allowed), (("sbp",), allowed[1:])):
        with pytest.raises(RefusedError, match="it asks for"):
            summed_rows(file, private_job(columns=columns), policy)
    by_alias = private_job(columns=(), dictionary=({"name": "sbp", "aliases": ("glucose",)},))
    np.testing.assert_allclose(summed_rows(file, by_alias, allowed)[1], pivoted(lines(0))[["sbp"]])
