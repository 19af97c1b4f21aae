"""Workbooks that show one thing and store another, against the numbers that were put in them."""

import csv
import re
from datetime import date

import numpy as np
import pytest
from openpyxl import Workbook

from fedsparse.clients.data_file import DataFile
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions

NAMES = ["ef", "waist", "grams"]
VALUES = (np.random.default_rng(0).normal([55, 90, 3600], [8, 10, 500], (12, 3))).round(1)
both_readers = pytest.mark.parametrize("private", [False, True])


def sheet_of(rows=None):
    sheet = Workbook().active
    for row in rows or [NAMES, *VALUES.tolist()]:
        sheet.append(row)
    return sheet


@pytest.fixture
def read(tmp_path):
    def call(sheet, private=False, **options):
        sheet.parent.save(path := tmp_path / "site.xlsx")
        return DataFile(path, FileOptions(**options)).read(private=private)

    return call


def formatted(sheet, code, *places, times=1):
    for place in places:
        sheet[place].number_format, sheet[place].value = code, sheet[place].value * times
    return sheet


@both_readers
def test_a_plain_sheet_draws_no_word(read, private):
    table = read(formatted(sheet_of(), '0.0"%";[Red]\\-0.0\\ "mmHg"', "A2", "A3"), private)
    assert (table.doubts, table.notes, table.values.tolist()) == ([], [], VALUES.tolist())


@both_readers
def test_what_is_hidden_is_named_and_can_be_left_out(read, private):
    sheet = sheet_of([["Cohort"], NAMES, *VALUES.tolist()])
    for row in (4, 9, 99):
        sheet.row_dimensions[row].hidden = True
    sheet.column_dimensions["B"].hidden = True
    table = read(sheet, private, skip_rows=1)
    rows, columns = table.doubts
    assert ("2 hidden rows (4, 9)" in rows, "1 hidden column (B)" in columns) == (True, True)
    np.testing.assert_array_equal(table.values, VALUES)
    table = read(sheet, private, skip_rows=1, skip_hidden=True)
    np.testing.assert_array_equal(table.values, np.delete(VALUES, [1, 6], 0)[:, [0, 2]])
    assert (table.doubts, table.places[:2]) == ([], [3, 5])


@both_readers
@pytest.mark.parametrize("code", ["0%", "0.0 %;[Red]-0.0 %"])
@pytest.mark.parametrize("transpose", [False, True])
def test_percentages_among_plain_numbers_are_named_and_read_as_shown(
    read, private, code, transpose
):
    rows = [["id", *NAMES], *([f"p{k}", *row] for k, row in enumerate(VALUES.tolist()))]
    sheet = sheet_of(list(zip(*rows, strict=True)) if transpose else rows)
    formatted(sheet, code, *(("C2", "D2") if transpose else ("B3", "B4")), times=0.01)
    (doubt,) = read(sheet, private, transpose=transpose).doubts
    assert re.match("2 of the 12 cells of 'ef' are formatted as perc.*Pass --percent-as-s", doubt)
    table = read(sheet, private, transpose=transpose, percent_as_shown=True)
    assert (table.doubts, table.values[:, 1:].tolist()) == ([], VALUES.tolist())


def test_but_not_where_the_stored_numbers_agree(read):
    sheet = formatted(sheet_of([NAMES, *(VALUES / 100).tolist()]), "0%", "A2", "A3")
    assert read(sheet).doubts == []
    assert "Drop --percent-as-shown" in read(sheet, percent_as_shown=True).doubts[0]


@pytest.mark.parametrize(
    ("code", "places"),
    [
        ("d-mmm", ["B3", "B9"]),
        ("yyyy-mm-dd", ["C2", "C5", "A4"]),
        ("[h]:mm", ["B3"]),
        ("mm-dd-yy", [f"B{row}" for row in range(2, 14)]),
    ],
)
def test_numbers_with_a_dates_format_are_used_or_named(read, code, places):
    sheet = formatted(sheet_of(), code, *places)
    table = read(sheet)
    assert (table.values.tolist(), places[0] in " ".join(table.notes)) == (VALUES.tolist(), True)
    # A private run reads no cell by its neighbours.
    table = read(sheet, private=True)
    assert np.isnan(table.values).sum() == len(places)
    assert re.search(f"{places[0]}.*Set their format to Number", " ".join(table.doubts))


def test_real_dates_never_become_numbers(read):
    sheet = sheet_of([[*NAMES, "seen"], *([*row, date(2024, 5, 3)] for row in VALUES.tolist())])
    sheet["B3"], sheet["D4"] = date(2024, 5, 3), 45000
    sheet["D4"].number_format = "General"
    table = read(sheet)
    assert (table.unsuited, 1 in table.faults) == ({3: "dates"}, True)
    assert table.doubts == [
        "dates stand among numbers in 1 cell of 'waist' (B3). Type the numbers again."
    ]


WIDE = np.c_[VALUES[:, :2], VALUES[:, :2] + 1, VALUES[:, 2]]
TWICE = ["w", "h", "w", "h", "age"]
JOINED = ["A w", "A h", "B w", "B h", "age"]


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ([["A", "", "B", "", ""], TWICE], JOINED),
        ([["A", "A", "B", "B", "age"], [*TWICE[:4], ""]], JOINED),
        ([["Study"] + [""] * 4, [""] * 5, ["A", "", "B", "", ""], TWICE], JOINED),
        ([[2019, "", 2020, "", ""], TWICE], ["2019 w", "2019 h", "2020 w", "2020 h", "age"]),
        ([["", "", "later", "", ""], TWICE], ["w", "h", "later w", "later h", "age"]),
        ([["Size", "", "Blood", "", "age"], ["w", "h", "s", "d", ""]], [*"whsd", "age"]),
    ],
)
@pytest.mark.parametrize("ending", ["xlsx", "csv"])
def test_a_header_of_two_rows_names_each_column(tmp_path, top, names, ending):
    rows, path = [*top, *WIDE.tolist()], tmp_path / f"site.{ending}"
    if ending == "csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    else:
        sheet_of(rows).parent.save(path)
    table = DataFile(path).read(private=False)
    assert (table.names, table.values.tolist()) == (names, WIDE.tolist())
    with pytest.raises(InputError, match="not guessed") as refusal:
        DataFile(path).read(private=True)
    flags = re.findall(r"--(\w+)-rows (\d)", str(refusal.value).partition(", or")[0])
    told = FileOptions(**{f"{flag}_rows": int(count) for flag, count in flags})
    table = DataFile(path, told).read(private=True)
    assert (table.names, table.values.tolist()) == (names, WIDE.tolist())


def test_a_row_of_units_is_no_second_row_of_names(read):
    assert read(sheet_of([NAMES, ["cm", "cm", "g"], *VALUES.tolist()])).names == NAMES


@both_readers
def test_nor_are_two_peoples_rows_of_words(read, private):
    rows = [["y", "y", "n", "n"], ["y", "n", "y", "n"], ["y", "n", "n", 1]]
    table = read(sheet_of([list("abcd"), *rows]), private, na=("y", "n"))
    assert (table.names, len(table.values)) == (list("abcd"), 3)


def test_the_flags_reach_the_reader_and_the_warnings_the_operator(cli, tmp_path):
    sheet = formatted(sheet_of(), "0%", "A2", times=0.01)
    sheet.row_dimensions[13].hidden = True
    sheet.parent.save(path := tmp_path / "site.xlsx")
    for job in ([], ["--epsilon=3", "--bounds=0:9000"]):
        said = cli("check", path, *job).out
        flags = re.findall(r"Warning: .*Pass (--[a-z-]+)", said)
        assert flags == ["--skip-hidden", "--percent-as-shown"]
        assert f" {VALUES[:11, 0].mean():.6g} " in cli("check", path, *job, *flags).out
