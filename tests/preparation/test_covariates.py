"""--adjust with --epsilon: what a site seals, and what it tells its operator."""

import numpy as np
import pandas as pd
import pytest

from fedsparse.clients.data_file import DataFile
from fedsparse.clients.journal import SiteJournal
from fedsparse.clients.site import Site
from fedsparse.errors import InputError, RefusedError
from fedsparse.identity.authority import Authority
from fedsparse.launch.settings import Settings
from fedsparse.observer import Observer
from fedsparse.stored import kept_table
from fedsparse.trusted.policy import Policy
from omics import write_bed
from support import genotypes

IDENTITY = Authority.create().issue("a")
LINES = ["id,x,age,sex,y", "p,1,40,M,2", "q,2,51.5,f,3", "r,3,NA, m,5", "s,4,old,,7", "t,5,inf,F,1"]


class Heard(Observer):
    def __init__(self):
        self.warnings = []

    def warning(self, text):
        self.warnings.append(text)


def site_and_job(path, policy=None, folder=None, **options):
    given = {"sites": "a,b,c", "epsilon": 1, "adjust": "age,sex", "components": 1} | options
    job = Settings.of_mapping(given).job()
    rules = Policy(min_rows=1, **policy or {})
    return Site(IDENTITY, DataFile(path), rules, folder, Heard()), job


def seal(path, policy=None, **options):
    site, job = site_and_job(path, policy, **options)
    return site.seal(job)


def write(path, lines):
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.fixture
def file(tmp_path):
    return write(tmp_path / "a.csv", LINES)


def test_each_cell_is_read_by_itself(file, tmp_path):
    sealed = seal(file)
    assert sealed.offered == ("x", "y") == tuple(sealed.names)
    age, sex, years, none = sealed.covariates.T
    assert (years.tolist(), none.any()) == ([40, 51.5, 0, 0, 0], False)
    assert age[0] == age[1] == 0 != age[2] == age[4] == sex[3] != age[3]
    assert sex[0] == sex[2] != sex[1] == sex[4]
    assert (sealed.covariates[:, :2] % 1 == 0).all()
    assert sealed.covariates.max() < 2**31
    for row in range(5):
        fewer = seal(write(tmp_path / "fewer.csv", LINES[: row + 1] + LINES[row + 2 :]))
        assert fewer.offered == sealed.offered
        np.testing.assert_array_equal(fewer.covariates, np.delete(sealed.covariates, row, 0))


def test_no_way_of_choosing_columns_offers_a_covariate(file, tmp_path):
    bounds = write(tmp_path / "bounds.csv", ["column,low,high", "x,0,9", "age,0,99", "y,0,9"])
    for options in ({"columns": "x,age,y"}, {"columns": "2-5"}, {"bounds": bounds}, {}):
        sealed = seal(file, transform="log-cpm", **options)
        assert sealed.offered == sealed.totalled == ("x", "y")
        assert sealed.covariates[1, 2] == 51.5


def test_a_dictionary_gives_aliases_limits_and_levels(file, tmp_path):
    lines = ["name,aliases,low,high,levels", "x,,,,1|2|3", "y,,0,9,", "years,age,0,50,", "sex,,,,"]
    dictionary = write(tmp_path / "dictionary.csv", lines)
    site, job = site_and_job(file, dictionary=dictionary, adjust="years,x,sex")
    sealed = site.seal(job)
    assert [bound.column for bound in job.privacy.bounds] == ["y"] == list(sealed.offered)
    assert sealed.covariates[:, 3:5].tolist() == [[40, 0], *[[0, 0]] * 4]
    assert np.unique(sealed.covariates[:, 1], return_counts=True)[1].tolist() == [2, 1, 1, 1]


def test_the_policy_covers_covariates_whether_or_not_the_file_has_them(file):
    for name in ("age", "absent"):
        with pytest.raises(RefusedError, match=f"asks for '{name}'"):
            seal(file, {"columns": ("x", "y", "sex")}, adjust=name)
    assert seal(file, {"columns": ("x", "sex")}, adjust="sex").offered == ("x",)
    with pytest.raises(InputError, match="no column 'absent' for --adjust"):
        seal(file, adjust="absent")


def test_a_fam_file_gives_the_sex(tmp_path):
    write_bed(tmp_path / "a.bed", genotypes(6, 4))
    write(tmp_path / "a.fam", [f"f p{k} 0 0 {1 + k % 2} -9" for k in range(6)])
    codes = seal(tmp_path / "a.bed", adjust="sex").covariates[:, 0]
    assert (codes == codes[0]).tolist() == [True, False] * 3


def test_the_kept_table_and_the_digest_hold_the_covariates(file, tmp_path):
    site, job = site_and_job(file, folder=tmp_path / "site", person="id")
    journal = SiteJournal(site, resume=False)
    journal.seal(job)
    journal.ledger.close("stopped")
    kept = kept_table.load(site.folder, kept_table.key_for(file, journal.secret), "")
    assert kept.table.covariates == site.table_for(job).covariates
    file.write_text(file.read_text().replace(",M,", ",F,"))
    assert not journal.checkpoint.matches(site_and_job(file, person="id")[0].table_for(job))


@pytest.mark.parametrize(
    ("adjust", "warning"),
    [("age,sex", None), ("age,year", "still differ in 'year'"), ("name", "only 0 of")],
)
def test_the_operator_is_warned_of_unlike_neighbours(tmp_path, adjust, warning):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "y"])
    frame["age"], frame["year"] = rng.uniform(20, 80, 200), rng.integers(2010, 2021, 200)
    frame["sex"], frame["name"] = rng.choice([*"mf"], 200), [f"n{k}" for k in range(200)]
    frame.to_csv(tmp_path / "a.csv", index=False)
    site, job = site_and_job(tmp_path / "a.csv", adjust=adjust, columns="x,y")
    site.seal(job)
    assert [warning in text for text in site.observer.warnings] == [True] * bool(warning)
