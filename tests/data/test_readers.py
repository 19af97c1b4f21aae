"""Files as people save them: each gives the clean table, or an error that names the cause."""

import csv
import gzip
import io
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.formats import plain_numbers
from fedsparse.formats.options import FileOptions

NAMES = ["âge", "income", "dose µg"]
VALUES = np.array(
    [
        [41, 1200.5, 0.25],
        [35, 87000, np.nan],
        [62, 1234567.75, -1.125],
        [28, 950, 3],
        [50, 4321, 7.5],
    ]
)
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False, float_format="%.10g")
HEADER, BODY = CLEAN.split("\n", 1)


def styled(delimiter, style, missing=""):
    stream = io.StringIO()
    rows = [[missing if np.isnan(v) else style(f"{v:,.10g}") for v in row] for row in VALUES]
    csv.writer(stream, delimiter=delimiter).writerows([NAMES, *rows])
    return stream.getvalue()


def plain(text):
    return text.replace(",", "")


def prefixed(header, cells):
    return header + "\n" + "".join(f"{c},{r}\n" for c, r in zip(cells, BODY.split(), strict=True))


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}")
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


ROWS = [NAMES, *([None if np.isnan(v) else v for v in row] for row in VALUES.tolist())]
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": styled("\t", plain).encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "windows code page": CLEAN.encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "pipes": styled("|", plain),
    "semicolons": styled(";", plain),
    "decimal commas": styled(";", lambda t: plain(t).replace(".", ",")),
    "quoted decimal commas": styled(",", lambda t: plain(t).replace(".", ",")),
    "english thousands": styled(",", str),
    "german thousands": styled(";", lambda t: t.translate(str.maketrans(",.", ".,"))),
    "french thousands": styled(";", lambda t: t.translate(str.maketrans(",.", "\u202f,"))),
    "swiss thousands": styled(";", lambda t: t.replace(",", "'")),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "excel's sep line": "sep=;\n" + styled(";", plain),
    "padded cells": CLEAN.replace(",", " , "),
    "aligned columns": styled(" ", plain, "NA").replace(" 1", "   1"),
    "title rows": "Study 12, export\n\nWard B,,\n" + CLEAN,
    "comment lines": "# made by a script, twice\n" + CLEAN,
    "footnote": CLEAN + "\nSource: the registry\n",
    "blank rows and columns": "\n" + "".join(f",{line},,\n,,,,,\n" for line in CLEAN.split("\n")),
    "delimiter after each row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "pandas index": FRAME.to_csv(),
    "pandas index saved twice": prefixed("Unnamed: 0," + HEADER, [7, 3, 9, 1, 4]),
    "r row names": prefixed(HEADER, [f'"{k}"' for k in range(1, 6)]),
    "r write.csv": prefixed('"",' + HEADER, "abcde"),
    "identifiers": prefixed("PatientID," + HEADER, [1007, 1003, 1009, 1001, 1004]),
    "dates": prefixed("seen," + HEADER, [f"0{k}.02.2024" for k in range(1, 6)]),
    "dates as numbers": prefixed("visit_date," + HEADER, [20240100 + 2 * k for k in range(5)]),
    "text with line breaks": prefixed("note," + HEADER, ['"a\nb"', "c", '"d, e"', "f", "12"]),
    **{f"missing as {m}": styled(",", plain, m) for m in ("?", "NA", "n/a", "NULL", ".", "#N/A")},
    "workbook": workbook(ROWS),
    "workbook with a title": workbook([["Export"], [], *([None, *row] for row in ROWS)]),
    "workbook with notes": workbook([["Read me"]], ROWS),
    "workbook of text cells": workbook(list(csv.reader(io.StringIO(CLEAN)))),
    "workbook with dates": workbook([["on", *NAMES], *([date(2024, 1, 2), *r] for r in ROWS[1:])]),
    "parquet": FRAME.to_parquet(),
    "parquet with an index": FRAME.set_axis([9, 4, 7, 1, 2]).assign(ward="b").to_parquet(),
}
YEARS = "2018,2019,2020,2021\n" + "1.5,2.5,0.5,4\n2,1,3,0\n" * 3
REFUSED = {
    "empty": ("", "empty"),
    "header only": (HEADER, "no rows"),
    "stray word": (CLEAN.replace("950", "unsure"), "'unsure' in row 5, column 'income'"),
    "stray word on top": ("1,x,3\n" + BODY, "--header or --no-header"),
    "stray decimal comma": (styled(";", plain).replace("0.25", "0,25"), "'0,25' in row 2"),
    "underscore": (CLEAN.replace("950", "9_50"), "'9_50'"),
    "percent signs": ("a,b\n1,5%\n2,7%\n4,1%\n", "'5%' in row 2"),
    "units in cells": ("a,b\n1,5 kg\n2,7 kg\n4,1 kg\n", "'5 kg' in row 2"),
    "another header": (CLEAN + CLEAN.replace("income", "wage"), "row 7 repeats the header"),
    "totals row": (prefixed("who," + HEADER, [*"abcd", "Total"]), "'Total'"),
    "infinite": (CLEAN.replace("950", "-Inf"), "row 5, column 'income' is infinite"),
    "short row": (CLEAN.replace("950,", ""), "row 5 has 2 cells"),
    "long row": (CLEAN.replace("950", "9,50"), "row 5 has 4 cells"),
    "open quote": (CLEAN.replace("35", '"35'), "quote"),
    "duplicate headers": (CLEAN.replace("income", "ÂGE "), "duplicates"),
    "comma could be either": ('a,b\n1,"1,234"\n5,"2,500"\n2,7\n', "--decimal"),
    "point could be either": ("a;b\n1;1.234\n5;2.500\n2;7\n", "--decimal"),
    "years as a header": (YEARS, "--header or --no-header"),
    "only text": ("a,b\nx,y\nz,w\n", "no column of numbers"),
    "two sheets": (workbook(ROWS, ROWS), "--sheet"),
    "cut workbook": (workbook(ROWS)[:900], "workbook"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:40], "gzip"),
    "cut parquet": (FRAME.to_parquet()[:200], "Parquet"),
    "not a table": (bytes(range(256)), "not a table"),
}


def read(folder, content, **options):
    path = folder / "table.dat"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, FileOptions(**options))
    chosen = table.choose()
    return [table.names[j] for j in chosen], table.matrix(chosen, "mean")


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize("form", SAME)
def test_ordinary_forms_give_the_clean_table(tmp_path, form):
    names, values = read(tmp_path, SAME[form])
    assert names == NAMES
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("form", REFUSED)
def test_doubtful_forms_give_the_cause(tmp_path, form):
    with pytest.raises(InputError) as error:
        read(tmp_path, REFUSED[form][0])
    assert REFUSED[form][1] in str(error.value)


@pytest.mark.parametrize(
    "content",
    [BODY, npy(VALUES), npy(np.asfortranarray(VALUES).astype(">f8")), "0,1,2\n" + BODY],
    ids=range(4),
)
def test_tables_without_names(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content)[1], VALUES)


def test_options_settle_what_is_doubtful(tmp_path):
    assert read(tmp_path, REFUSED["comma could be either"][0], decimal=".")[1][0, 1] == 1234
    assert read(tmp_path, REFUSED["point could be either"][0], decimal=",")[1][0, 1] == 1234
    assert read(tmp_path, YEARS, header=True)[0][0] == "2018"
    assert read(tmp_path, REFUSED["two sheets"][0], sheet="s1")[0] == NAMES
    assert np.isnan(read(tmp_path, CLEAN.replace("950", "-99.0"), na=["-99"])[1][3, 1])
    cyrillic = CLEAN.replace("âge", "возраст").replace("µ", "u").encode("cp1251")
    assert read(tmp_path, cyrillic, encoding="cp1251")[0][0] == "возраст"
    for sideways in (FRAME.T.to_csv(), FRAME.T.reset_index().rename(columns=str).to_parquet()):
        np.testing.assert_array_equal(read(tmp_path, sideways, transpose=True)[1], VALUES)


@pytest.mark.parametrize(
    "content",
    [
        npy(np.array([[{}]])),
        npy(np.zeros(4)),
        npy(VALUES).replace(b"(5, 3), }       ", b"(5000000, 3), } "),
    ],
    ids=["pickled", "one axis", "false size"],
)
def test_unusable_arrays_are_refused_unread(tmp_path, content):
    with pytest.raises(InputError, match=r"save|Save"):
        read(tmp_path, content)


@given(st.text('0159.,;\t\n\r "-e#xNA', max_size=60) | st.binary(max_size=60), st.booleans())
def test_no_content_crashes_the_reader(tmp_path_factory, content, transpose):
    try:
        names, values = read(tmp_path_factory.getbasetemp(), content, transpose=transpose)
    except InputError:
        return
    assert values.shape[1] == len(names)


plain_cells = st.sampled_from(
    [
        "1",
        "-2.5",
        "1.234",
        "1e3",
        "",
        "NA",
        "?",
        " 7",
        "+3",
        "inf",
        "nan(1)",
        "1_0",
        "0x1",
        '"4"',
        "x",
    ]
)


@given(
    st.lists(st.lists(st.sampled_from("123"), min_size=3, max_size=3), min_size=9, max_size=9),
    st.lists(plain_cells, min_size=2, max_size=4),
    st.sampled_from([",", "\t", ";"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from([["a", "b", "c"], ["id", '"b, c"', "é"], ["", "b", "c"], ["# a", "b", "c"]]),
)
def test_the_quick_way_gives_what_the_usual_one_does(tmp_path_factory, rows, odd, mark, end, head):
    content, found = end.join(mark.join(row) for row in (head, *rows[:4], odd, *rows[4:])), []
    for smallest in (0, 10**9):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(plain_numbers, "_SMALLEST", smallest)
            try:
                names, values = read(tmp_path_factory.getbasetemp(), content)
                found.append((names, values.tobytes()))
            except InputError as error:
                found.append(str(error))
    assert found[0] == found[1]


def test_a_large_clean_file_takes_the_quick_way():
    table = np.random.default_rng(0).normal(size=(20_000, 3))
    table[5, 0] = np.nan
    content = pd.DataFrame(table, columns=NAMES).to_csv(index=False).encode()
    np.testing.assert_array_equal(plain_numbers.read(content, "", FileOptions()).columns, table.T)


words = st.sampled_from(["p1", '"p 2"', " é ", "", "NA", "7", "Total", "mean", "#x", 'a"b', "3 kg"])


@given(
    st.lists(words, min_size=8, max_size=8),
    st.integers(0, 3),
    st.sampled_from(["id", "", "NA"]),
    st.sampled_from(["1,2,3", "NA,?,", ",4,N/A", "7,14,21"]),
)
def test_so_it_does_with_a_column_of_text(tmp_path_factory, texts, place, name, last):
    rows = [row.split(",") for row in ("a,b,c", *["1,2,3"] * 7, last)]
    for row, text in zip(rows, [name, *texts], strict=True):
        row.insert(place, text)
    (path := tmp_path_factory.getbasetemp() / "t.csv").write_text("\n".join(map(",".join, rows)))
    found = []
    for smallest in (0, 10**9):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(plain_numbers, "_SMALLEST", smallest)
            try:
                t = read_table(path)
                labels = {name: list(cells) for name, cells in t.labels.items()}
                found.append((t.names, t.values.tobytes(), t.faults, t.notes, t.gap_words, labels))
            except InputError as error:
                found.append(str(error))
    assert found[0] == found[1]


def test_a_large_file_with_identifiers_takes_it_too():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 3)), columns=NAMES)
    content = frame.rename(index="p{}".format).to_csv().encode()
    ids, *columns = plain_numbers.read(content, "", FileOptions()).columns
    assert ids[-1] == "p19999"
    np.testing.assert_array_equal(columns, frame.T)
