"""Tables of people, and every way to save one. A person is a list of cells of any length."""

import csv
import gzip
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
from scipy import sparse

from omics import write_bed, write_h5ad

NAMES = ["a", "b", "c"]
NUMBERED = ["x1", "x2", "x3"]
DAY = date(2024, 1, 2)
CODE = "refused"
"""A word that every site lists in --na."""
ODD_CELLS = [
    *(None, None, None, "NA", " ", CODE, CODE, 0.0, 7.0, 1.234, "1,5", "1,234", DAY, True),
    *("word", "b", "x2", "Length", "# a", "!a", "<0.1", "Total", '"', 'a "b"', "a\nb", "1;2", "é"),
]


class Raw(str):
    """A cell that goes into a text file with no quotes, whatever it holds."""

    __slots__ = ()


def ordinary_people(rng):
    """Sometimes with a column that nobody has, so that one more person is alone in it."""
    people = (rng.integers(8, 400, (rng.integers(3, 6), 3)) / 4).tolist()
    for row, column in rng.integers(3, size=(rng.integers(3), 2)):
        people[row][column] = None
    if rng.random() < 0.3:
        empty = rng.integers(3)
        people = [[None if j == empty else cell for j, cell in enumerate(p)] for p in people]
    return people


def awkward_person(rng):
    def odd():
        cell = ODD_CELLS[rng.integers(len(ODD_CELLS))]
        return Raw(cell) if isinstance(cell, str) and rng.random() < 0.3 else cell

    person = (rng.integers(8, 400, 3) / 4).tolist()
    match rng.integers(7):
        case 0:
            return [odd() for _ in person]
        case 1:
            return person[: rng.integers(3)]
        case 2:
            return [*person, *[None] * rng.integers(3), odd()]
        case 3:
            return [*[None] * rng.integers(6), odd()]
        case 4:
            return [odd()] * 3
    person[rng.integers(3)] = odd()
    return person


def upright(people, *, header=NAMES, above=(), labelled=False, end=()):
    """The file's lines, with one person in each."""
    rows = [[*[f"p{id(person)}"] * labelled, *person, *end] for person in people]
    return [*above, *[header] * bool(header), *rows]


ABSENT = object()


def sideways(people, rng, *, corner=None, header=NAMES, above=(), annotated=False):
    """One person a column. A short person lacks a cell in some line, and a long one
    has stray cells below the table, or beside a title."""
    columns = [[f"p{id(person)}", *person] for person in people]
    if annotated:
        columns.insert(0, ["Length", 900.0, 800.0, 700.0])
    if header:
        columns.insert(0, [corner, *header])
    if corner is None:
        columns = [column[1:] for column in columns]
    height = len(NAMES) + (corner is not None)
    titles = [[title, *[None] * (len(columns) - 1)] for title in above]
    for k, column in enumerate(columns):
        while len(column) < height:
            column.insert(rng.integers(2) * rng.integers(len(column) + 1), ABSENT)
        if len(column) > height and titles and rng.random() < 0.7:
            titles[0][k], column[height:] = column[-1], []
    lines = [
        [column[j] if j < len(column) else None for column in columns]
        for j in range(max(map(len, columns)))
    ]
    return [*titles, *lines]


def closed_up(lines):
    return [[cell for cell in line if cell is not ABSENT] for line in lines]


def in_a_grid(lines):
    """A spreadsheet has a place for every cell, so nothing closes up."""
    return [[None if cell is ABSENT else cell for cell in line] for line in lines]


def text(delimiter=",", *, padded=False, encode=str.encode):
    def cell_text(cell):
        if isinstance(cell, Raw):
            return cell
        if cell is None:
            return "NA" * (delimiter == " ")
        csv.writer(stream := io.StringIO(), delimiter=delimiter).writerow([cell])
        return stream.getvalue().removesuffix("\r\n")

    def write(path, lines):
        lines = in_a_grid(lines) if padded else closed_up(lines)
        width = max(map(len, lines)) * padded
        lines = ([*line, *[None] * (width - len(line))] for line in lines)
        path.write_bytes(encode("\n".join(delimiter.join(map(cell_text, x)) for x in lines)))

    return write


def workbook(path, lines):
    book = openpyxl.Workbook()
    for line in in_a_grid(lines):
        book.active.append([str(cell) if isinstance(cell, Raw) else cell for cell in line])
    book.save(path)


def _typed_columns(people):
    """As a data frame holds them: all as text, unless a column's values are of one type."""
    for j, name in enumerate(NAMES):
        cells = [person[j] if j < len(person) else None for person in people]
        kinds = {type(cell) for cell in cells if cell is not None}
        as_text = len(kinds) > 1 or Raw in kinds
        yield name, [str(cell) if as_text and cell is not None else cell for cell in cells]


def parquet(path, people):
    pq.write_table(pa.table(dict(_typed_columns(people))), path)


def parquet_of_r(path, people):
    """R stores an empty column as true or false."""
    columns = {
        name: pa.array(cells, pa.bool_() if set(cells) == {None} else None)
        for name, cells in _typed_columns(people)
    }
    pq.write_table(pa.table(columns), path)


def parquet_of_pandas(path, people):
    """A filtered frame's index is stored as a column only if its steps are uneven."""
    frame = pd.DataFrame(dict(_typed_columns(people))).rename_axis("visit")
    uneven = pd.Index(np.arange(len(people)) ** 2, name="visit")
    (frame.set_axis(uneven) if len(people) % 2 else frame).to_parquet(path)


def parquet_sideways(path, people):
    columns = {"gene_id": NAMES}
    for person in people:
        cells = [*person, None, None, None][:3]
        mixed = len({type(cell) for cell in cells} - {type(None)}) > 1
        columns[f"p{id(person)}"] = [str(c) if mixed and c is not None else c for c in cells]
    pq.write_table(pa.table(columns), path)


def package(kind):
    def write(path, people):
        frame = pd.DataFrame(dict(_typed_columns(people)))
        getattr(pyreadstat, f"write_{kind}")(frame, path)

    return write


def _numbers(people):
    rows = ([*person, None, None, None][:3] for person in people)
    return np.array([[cell if isinstance(cell, float) else np.nan for cell in r] for r in rows])


def npy(path, people, *, transpose=False):
    with path.open("wb") as file:
        np.save(file, _numbers(people).T if transpose else _numbers(people))


def h5ad(path, people, *, layout=np.asarray):
    write_h5ad(path, layout(np.nan_to_num(_numbers(people))), NAMES)


def bed(known, unseen):
    """As PLINK 1 writes it: the rarer allele first, and `unseen` for one that nobody has."""

    def write(path, people):
        doses = np.nan_to_num(np.floor(_numbers(people) * 4) % 3)
        doses[:, 0] = [isinstance(person[0], float) if person else 0 for person in people]
        rarer = ["A" if column.any() else unseen for column in doses.T]
        write_bed(path, doses, sid=NAMES, allele_1=rarer, allele_2=[known] * 3)

    return write


@dataclass(frozen=True)
class Form:
    """One format in one layout."""

    write: Callable
    """Takes the path, the people and a random generator."""
    options: dict = field(default_factory=dict)
    names: list = field(default_factory=lambda: NAMES)
    pairs: int = 150
    """How many pairs of files are tried, which is fewer where reading is slow."""
    suffix: str = ".dat"


def _forms_of_lines():
    no_header, transpose = {"header": False}, {"transpose": True}
    layouts = {
        "header": (lambda p, _: upright(p), {}),
        "declared header": (lambda p, _: upright(p), {"header": True}),
        "no header": (lambda p, _: upright(p, header=None), no_header),
        "no header, unsaid": (lambda p, _: upright(p, header=None), {}),
        "title": (lambda p, _: upright(p, above=[["Export"]]), {}),
        "skipped title": (lambda p, _: upright(p, above=[["Ward", 3.0]]), {"skip_rows": 1}),
        "index": (lambda p, _: upright(p, header=[None, *NAMES], labelled=True), {}),
        "r": (lambda p, _: upright(p, labelled=True), {}),
        "final delimiter": (lambda p, _: upright(p, end=[None]), {}),
        "transposed": (lambda p, r: sideways(p, r, corner="gene_id"), transpose),
        "transposed r": (lambda p, r: sideways(p, r, corner=ABSENT), transpose),
        "transposed, no ids": (sideways, transpose),
        "transposed, no header": (lambda p, r: sideways(p, r, header=None), transpose | no_header),
        "transposed, no header, unsaid": (lambda p, r: sideways(p, r, header=None), transpose),
        "transposed, annotated": (
            lambda p, r: sideways(p, r, corner="gene_id", annotated=True),
            transpose,
        ),
        "transposed, title": (
            lambda p, r: sideways(p, r, corner="gene_id", annotated=True, above=["Export"]),
            transpose,
        ),
    }
    files = {"csv": text(), "spreadsheet's csv": text(padded=True), "workbook": workbook}
    others = {
        "tabs": text("\t"),
        "semicolons": text(";"),
        "blanks": text(" "),
        "utf-16": text(encode=lambda content: content.encode("utf-16")),
        "gzip": text(encode=lambda content: gzip.compress(content.encode())),
    }
    for file, save in (files | others).items():
        for layout, (lines, options) in layouts.items():
            # A spreadsheet pads R's short header at the wrong end, so it is always refused.
            misfit = layout in ("r", "transposed r") and file in ("spreadsheet's csv", "workbook")
            if misfit or (file in others and layout not in ("header", "no header", "transposed")):
                continue
            yield (
                f"{file}, {layout}",
                Form(
                    lambda path, people, rng, save=save, lines=lines: save(
                        path, lines(people, rng)
                    ),
                    options,
                    NUMBERED if "no header" in layout else NAMES,
                    pairs=30 if file == "workbook" else 60,
                ),
            )


def _typed(write, options=None, names=NAMES, *, pairs=60, suffix=".dat", **more):
    return Form(
        lambda path, people, _: write(path, people, **more), options or {}, names, pairs, suffix
    )


FORMS = dict(_forms_of_lines()) | {
    "parquet": _typed(parquet),
    "parquet of r": _typed(parquet_of_r),
    "parquet of pandas": _typed(parquet_of_pandas),
    "parquet, transposed": _typed(parquet_sideways, {"transpose": True}),
    "stata": _typed(package("dta")),
    "spss": _typed(package("sav")),
    "sas transport": _typed(package("xport")),
    "npy": _typed(npy, names=NUMBERED, pairs=10),
    "npy, transposed": _typed(npy, {"transpose": True}, NUMBERED, pairs=10, transpose=True),
    "h5ad": _typed(h5ad, {"na": ()}, pairs=5),
    "h5ad, sparse": _typed(h5ad, {"na": ()}, pairs=5, layout=sparse.csr_matrix),
    **{
        f"plink, {unseen} beside {known}": _typed(
            bed(known, unseen), {"na": ()}, [f"{n}_{min('A', known)}" for n in NAMES], suffix=".bed"
        )
        for known, unseen in ("G0", "G.", "GN", "-0")
    },
}
