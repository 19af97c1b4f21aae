"""Files that store types: nothing typed is guessed at, and no damage ends in a traceback."""

import io
import re
import zipfile
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from test_readers import NAMES, ROWS, VALUES, read, workbook

from fedsparse.data.reader import read_table
from fedsparse.errors import InputError


def parquet(**columns):
    pq.write_table(pa.table(columns), stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_decimal_column_is_not_read_by_its_neighbours_comma(tmp_path, decimal):
    doses = [Decimal("1.125"), Decimal("2.250"), None, Decimal("0.100")]
    content = parquet(dose=doses, text=["1,5", "2,5", "3", "4"])
    expected = [[1.125, 1.5], [2.25, 2.5], [np.nan, 3], [0.1, 4]]
    np.testing.assert_array_equal(read(tmp_path, content, decimal=decimal)[1], expected)


@pytest.mark.parametrize("decimal", [None, ","])
def test_nor_are_a_workbooks_numbers_or_a_transposed_files(tmp_path, decimal):
    content = workbook([["a", "b"], [1.125, "1,5"], [2.5, "2,5"], [3, 1.125]])
    expected = [[1.125, 1.5], [2.5, 2.5], [3, 1.125]]
    assert read(tmp_path, content, decimal=decimal)[1].tolist() == expected
    content = parquet(gene=["a", "b"], s=[Decimal("1.125"), Decimal("1.500")], t=["2,5", "2,5"])
    assert read(tmp_path, content, decimal=decimal, transpose=True)[1].tolist() == expected[:2]


ODD = {
    "far date": pa.array([3_000_000, -900_000], pa.date32()),
    "far timestamp": pa.array([2**62, 0], pa.timestamp("us")),
    "nanoseconds": pa.array([1, 2], pa.timestamp("ns")),
    "unknown zone": pa.array([1, 2], pa.timestamp("s", "Nowhere/Else")),
    "time": pa.array([1, 2], pa.time64("ns")),
    "duration": pa.array([2**62, 1], pa.duration("s")),
    "list": pa.array([[1], [2]]),
    "bytes": pa.array([b"1", b"\xff"]),
    "true or false": pa.array([True, False]),
    "category": pa.array(["x", "y"]).dictionary_encode(),
}


@pytest.mark.parametrize("kind", ODD)
def test_columns_of_other_types_are_left_out(tmp_path, kind):
    names, values = read(tmp_path, parquet(odd=ODD[kind], a=[1.5, 4], b=[2, 7]))
    assert (names, values.tolist()) == (["a", "b"], [[1.5, 2], [4, 7]])
    table = read_table(tmp_path / "table.dat")
    if kind == "true or false":
        assert table.matrix([0], "error").tolist() == [[1], [0]]
    else:
        with pytest.raises(InputError, match="'odd'"):
            table.matrix([0], "mean")


def edited(content, change):
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        parts = {name: change(name, old.read(name)) for name in old.namelist()}
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name, part in parts.items():
            new.writestr(name, part)
    return stream.getvalue()


DATED = workbook([["on", *NAMES], *([date(2024, 1, 2), *row] for row in ROWS[1:])])


@pytest.mark.parametrize("serial", [b"3000000", b"1e15", b"-1e9", b"1e300", b"-1e300"])
def test_a_workbooks_far_date_gives_the_table_or_the_cause(tmp_path, capfd, serial):
    content = edited(DATED, lambda _, part: part.replace(b"45293", serial, 1))
    try:
        np.testing.assert_array_equal(read(tmp_path, content)[1], VALUES)
    except InputError as error:
        assert "workbook" in str(error)  # noqa: PT017
    assert not capfd.readouterr().err


def test_no_damage_to_a_workbook_ends_in_a_panic(tmp_path, capfd):
    rng, refused = np.random.default_rng(0), 0
    words = [b"0", b"99", b"-1", b"A0", b"Z9", b"s", b"", b"\xff"]

    def damage(name, part):
        places = list(re.finditer(rb'(?<=")[^" ]{1,9}(?=")|(?<=<v>)[^<]*', part))
        if not places or rng.random() < 0.6:
            return part
        place = places[rng.integers(len(places))]
        return part[: place.start()] + words[rng.integers(len(words))] + part[place.end() :]

    cases = [edited(DATED, damage) for _ in range(200)]
    cases += [b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(size) for size in (100, 600, 5000)]
    for content in cases:
        try:
            read(tmp_path, content)
        except InputError:
            refused += 1
    assert refused > 10
    assert not capfd.readouterr().err
