"""Dictionaries as people type them, and as a form system exports them."""

import re

import numpy as np
import pytest
from openpyxl import Workbook

from fedsparse.data.bounds_file import read_bounds
from fedsparse.data.dictionary_file import as_rows, read_dictionary
from fedsparse.errors import InputError, InputWarning
from fedsparse.protocol.dictionary import Level, Variable
from fedsparse.storage import save_csv
from support import write_table


def listed(tmp_path, heading, cell):
    save_csv(path := tmp_path / "d.csv", [("name", heading), ("x", cell)])
    (found,) = read_dictionary(path)
    save_csv(path, as_rows([found]))
    assert read_dictionary(path) == (found,)
    return found


@pytest.mark.parametrize(
    "cell",
    ["999|-9", "999, -9", "999,-9", "999;-9", "999\n-9", "999=unknown, lost, -9=refused",
     "999 (unknown); -9 (refused)", "999: unknown | -9: refused"],
)  # fmt: skip
def test_missing_codes_as_typed(tmp_path, cell):
    assert listed(tmp_path, "Missing codes", cell).missing == ("999", "-9")


def test_a_comma_that_may_be_a_decimal_mark_is_asked_about(tmp_path):
    with pytest.raises(InputError, match="could be one code or two"):
        listed(tmp_path, "missing", "88,99")
    assert listed(tmp_path, "missing", "no, refused|").missing == ("no, refused",)


@pytest.mark.parametrize(
    ("cell", "levels"),
    [
        ("<65|>=65", {"<65": "", ">=65": ""}),
        ("<=1=low; >1=high", {"<=1": "low", ">1": "high"}),
        ("0=<65|1=>=65", {"0": "<65", "1": ">=65"}),
        ("1, m | 2, f, or other", {"1": "m", "2": "f, or other"}),
        ("1 = m, 2 = f", {"1": "m", "2": "f"}),
        ("1 - m\n2 - f", {"1": "m", "2": "f"}),
        ("1, 2, 3", {"1": "", "2": "", "3": ""}),
        ("1 year|2 years", {"1 year": "", "2 years": ""}),
    ],
)
def test_levels_as_typed(tmp_path, cell, levels):
    assert {own.code: own.label for own in listed(tmp_path, "Value labels", cell).levels} == levels


def test_headings_go_by_their_words_and_the_rest_are_named(tmp_path):
    book, path = Workbook(), tmp_path / "d.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("codes")
    for row in (["Codebook"], [], ["Variable name", "% missing", "MinValue", "upper_limit"]):
        sheet.append(row)
    sheet.append(["age", 3, 18, 90])
    book.save(path)
    with pytest.warns(InputWarning, match="'% missing' are ignored"):
        assert read_dictionary(path) == (Variable(name="age", low=18, high=90),)
    assert [tuple(dict(own).values()) for own in read_bounds(path)] == [("age", 18, 90)]


FIELDS = [
    ("key", "text", "Key", "", "integer", "", "", ""),
    ("seen", "text", "Date", "", "date_ymd", "today", "", ""),
    ("phone", "text", "Phone", "", "integer", "", "", "y"),
    ("weight", "text", "Weight", "", "number_1dp", "20", "250", ""),
    ("bmi", "calc", "BMI", "round([weight] / 3, 1)", "", "", "", ""),
    ("pain", "slider", "Pain", "none | some | worst", "number", "", "", ""),
    ("smoker", "yesno", "Smokes", "", "", "", "", ""),
    ("size", "dropdown", "Size", "s, BMI=20 | l, BMI>=30, obese", "autocomplete", "", "", ""),
    ("signs", "checkbox", "Signs", "1, Cough | -9, Pain, chest", "", "", "", ""),
    ("story", "notes", "Notes", "", "", "", "", ""),
]


@pytest.mark.parametrize(
    "header",
    [
        "Variable / Field Name;Field Type;Field Label;Choices, Calculations, OR Slider Labels;"
        "Text Validation Type OR Show Slider Number;Text Validation Min;Text Validation Max;"
        "Identifier?",
        "field_name;field_type;field_label;select_choices_or_calculations;"
        "text_validation_type_or_show_slider_number;text_validation_min;text_validation_max;"
        "identifier",
    ],
)
def test_a_form_systems_dictionary_is_read_as_exported(tmp_path, header):
    save_csv(path := tmp_path / "d.csv", [header.split(";"), *FIELDS])
    with pytest.warns(InputWarning, match="left out as .*'key', 'seen', 'phone', 'story'"):
        found = read_dictionary(path)
    yes_or_no = (Level(code="0", label="No"), Level(code="1", label="Yes"))
    sizes = (Level(code="s", label="BMI=20"), Level(code="l", label="BMI>=30, obese"))
    assert found == (
        Variable(name="weight", label="Weight", low=20, high=250),
        Variable(name="bmi", label="BMI"),
        Variable(name="pain", label="Pain"),
        Variable(name="smoker", label="Smokes", levels=yes_or_no),
        Variable(name="size", label="Size", levels=sizes),
        Variable(name="signs___1", label="Signs: Cough", low=0, high=1),
        Variable(name="signs____9", label="Signs: Pain, chest", low=0, high=1),
    )


@pytest.fixture
def check(cli, tmp_path):
    rng = np.random.default_rng(0)
    columns = {
        "patient_id": rng.permutation(40) + 500,
        "mrn": [f"M{k}" for k in range(40)],
        "chol": [999, *rng.integers(180, 260, 39)],
        "race": np.arange(40) % 4 + 1,
        "age": rng.integers(40, 60, 40),
    }
    data = write_table(tmp_path / "a.csv", np.column_stack([*columns.values()]), list(columns))

    def call(text, *flags):
        (path := tmp_path / "d.csv").write_text(text)
        outcome = cli("check", data, "--dictionary", path, "--components=1", *flags)
        assert outcome.status == 0, outcome.err
        return outcome.err + outcome.out

    return call


both_runs = pytest.mark.parametrize("job", [(), ("--epsilon=3",)])


@both_runs
def test_no_dictionary_makes_a_feature_of_an_identifier(check, job):
    text = "name,aliases\ncode,patient_id\nmrn,\nage,\nchol,"
    said = check(text, *job)
    assert ("and 2 columns" in said, "as identifiers: 'code', 'mrn'" in said) == (True, True)
    assert "and 3 columns" in check(text, "--columns=code,age,chol", *job)


@both_runs
def test_a_warning_goes_only_with_its_cause(check, job):
    said = check("name,missing,unit\nchol,990-999,mg\nrace,,\nage,,", *job)
    for text in ("'chol' hold 999", "'990-999' of 'chol' match no cell", "'race' hold a few"):
        assert text in said
    assert re.search("^warning: .*'unit' are ignored", said)
    said = check("name,missing,levels\nchol,999,\nrace,,1|2|3|4\nage,,", *job)
    assert not re.search("hold 999|match no cell|hold a few|ignored", said)
