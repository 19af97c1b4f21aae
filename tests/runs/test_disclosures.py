"""What covariates, Table 1 and headers must not give away."""

import numpy as np
import pytest

from fedsparse.admission import reader
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from support import unlike_sites, write_sites

PLAIN = ("--in-process", "--algorithm=nystrom", "--components=1", "--mu=0")
NAMES = [f"f{j}" for j in range(8)]


@pytest.mark.parametrize("name", ["patient_id", "hospital_mrn", "patient_name"])
def test_identifiers_of_repeated_visits_are_no_covariate(cli, tmp_path, name):
    tables = [np.c_[t, [f"MRN{k // 4}" for k in range(len(t))]] for t in unlike_sites()]
    files = write_sites(tmp_path, tables, [*NAMES, name])
    outcome = cli("run", *files, *PLAIN, f"--adjust={name}", "--out", tmp_path / "out")
    assert (outcome.status, "give those people away" in outcome.err) == (2, True)
    assert not [p for p in (tmp_path / "out").rglob("*.json*") if "MRN" in p.read_text()]


def test_table_1_withholds_the_one_value_of_a_column_that_was_left_out(cli, tmp_path):
    tables = [np.c_[table, np.full(len(table), np.nan)] for table in unlike_sites()]
    tables[1][3, -1] = 48213
    files, out = write_sites(tmp_path, tables), tmp_path / "out"
    assert cli("run", *files, *PLAIN, "--max-missing=0.5", "--out", out).status == 0
    assert "f8,,,0.992" in (out / "table1.csv").read_text()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,sex,dx,c,\nJane Roe,female,HIV,,\np1,1,2,3\np2,4,5,6\n", {"header_rows": 2}),
        ("id,,b,\np0,1.5,2,9\np1,1,2,3\n", {"header_rows": 2, "header": True}),
        (",a\na,a,x y\n3,a,\np2,2,\n", {}),
    ],
)
def test_a_persons_row_is_not_taken_for_a_private_header(tmp_path, text, options):
    (path := tmp_path / "site.csv").write_text(text)
    with pytest.raises(InputError, match=r"may be a person's|names or data"):
        reader.read(path, FileOptions(**options))
