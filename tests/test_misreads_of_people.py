"""What is one person's must not leave as a column's or a category's name."""

import numpy as np
import pytest

from fedsparse.admission import reader
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.storage import save_csv

ROWS = range(60)
OF_FOUR_VISITS = [f"secret{k // 4}" for k in ROWS]
PEOPLE = [f"p{k // 4}" for k in ROWS]
TWO_ROWS = ",Baseline,,Month 6,\nid,a,b,a,b\n"
A_NAME_TWICE = "id,note,note,ldl,hdl\nJane Roe,HIV,pregnant,refused,refused\n"
BODY = "p1,1,2,3,4\np2,5,6,7,8\n"


@pytest.fixture
def check(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.csv").write_text("name,aliases\na,\nb,\nward,patient_id\n")

    def call(columns, *flags):
        values = np.random.default_rng(0).normal(size=(2, len(ROWS))).tolist()
        rows = zip(*values, *columns.values(), strict=True)
        save_csv(tmp_path / "a.csv", [["a", "b", *columns], *rows])
        return cli("check", "a.csv", "--components=1", *flags)

    return call


@pytest.mark.parametrize(
    ("columns", "flags"),
    [
        ({"address": [f"secret{k}" if k % 3 == 0 else "" for k in ROWS]}, "--adjust=address"),
        ({"remark": [f"secret{k}" if k % 3 == 0 else "fine" for k in ROWS]}, "--adjust=remark"),
        ({"who": PEOPLE, "address": OF_FOUR_VISITS}, "--adjust=address --person=who"),
        ({"record_id": PEOPLE, "address": OF_FOUR_VISITS}, "--adjust=address"),
        ({"patient_id": OF_FOUR_VISITS}, "--adjust=ward --dictionary=d.csv"),
        ({"PatientName": OF_FOUR_VISITS}, "--adjust=PatientName"),
        ({"surname": OF_FOUR_VISITS}, "--adjust=surname"),
        ({"hospitalMRN": [f"secret{k // 10}" for k in ROWS]}, "--adjust=hospitalMRN"),
    ],
)
def test_categories_that_stand_for_people_are_refused(check, columns, flags):
    outcome = check(columns, *flags.split())
    assert (outcome.status, "give those people away" in outcome.err) == (2, True)


@pytest.mark.parametrize("flags", [(), ("--person=record_id",)])
def test_categories_that_people_share_are_used(check, flags):
    columns = {"record_id": PEOPLE, "ward": [f"w{k // 4 % 5}" for k in ROWS]}
    assert check(columns, "--adjust=ward", *flags).status == 0


def test_a_covariate_that_is_refused_for_its_name_can_be_renamed(check):
    groups = [f"g{k % 6}" for k in ROWS]
    assert "rename it" in check({"patient_origin": groups}, "--adjust=patient_origin").err
    assert check({"origin": groups}, "--adjust=origin").status == 0


def read(path, text, **options):
    path.write_text(text)
    return reader.read(path, FileOptions(**options))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (TWO_ROWS + "Jane Roe,yes,HIV,no,\n", 3),
        ("id,a,b,c,d\nJane Roe,yes,,,no\nJohn Doe,no,no,,\n", 3),
        ("id,a,b,c,d\nJane Roe,1987,,,\nJohn Doe,no,no,,\n", 3),
        ("b,b,a,c,d\n,a b,b,e,f\nJane Roe,x,y,z,w\n", 3),
        (A_NAME_TWICE, 2),
        ("name,dx,town,score,score\nJane Roe,,,refused,absent\n", 2),
        ("a,b,c,d\nJane Roe,yes,HIV,no,high\n", 2),
    ],
)
def test_too_many_header_rows_take_in_no_person(tmp_path, text, count):
    with pytest.raises(InputError, match="may be a person's"):
        read(tmp_path / "a.csv", text + BODY, header_rows=count)


def test_a_person_of_words_under_a_repeated_name_is_not_guessed_to_be_a_header(tmp_path):
    private = read(path := tmp_path / "a.csv", A_NAME_TWICE + BODY)
    assert private.names[-2:] == read_table(path).names[-2:] == ["ldl", "hdl"]
    assert len(private.values) == 3


def test_labels_that_are_merged_downwards_or_stand_over_one_column_are_a_header(tmp_path):
    text = "id,age,sex,Baseline,,Month 6,,Death\n,,,a,b,a,b,day\n" + "p,1,2,3,4,5,6,7\nq" + ",8" * 7
    private = read(path := tmp_path / "a.csv", text, header_rows=2)
    for table in (private, read_table(path)):
        assert table.names[2:] == [
            "sex",
            "Baseline a",
            "Baseline b",
            "Month 6 a",
            "Month 6 b",
            "day",
        ]


def test_a_header_of_three_rows_is_read(tmp_path):
    text = ",Baseline,,,,Month 6,,,\n,left,,right,,left,,right,\nid" + ",a,b" * 4 + "\n"
    table = read(tmp_path / "a.csv", text + "p1" + ",1" * 8 + "\np2" + ",2" * 8, header_rows=3)
    assert table.names[-1] == "Month 6 right b"


def test_header_rows_is_advised_only_where_it_is_accepted(tmp_path):
    with pytest.raises(InputError, match="Pass --header-rows 2"):
        read(tmp_path / "a.csv", TWO_ROWS + BODY)
    assert read(tmp_path / "a.csv", TWO_ROWS + BODY, header_rows=2).names[1] == "Baseline a"
    with pytest.raises(InputError, match="merge the header's rows"):
        read(tmp_path / "a.csv", ",0,,6,\nid,a,b,a,b\n" + BODY)
