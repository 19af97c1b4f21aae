"""Deciding what each column is: measurements, text, dates or identifiers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedsparse.arrays import Array
from fedsparse.data.first_reader import numbers
from fedsparse.data.first_reader.numbers import Cells, Parsed
from fedsparse.formats.options import FileOptions
from fedsparse.tables.table import Table
from fedsparse.text import from_cell

_INDEX = re.compile(r"|unnamed: ?\d+(\.\d+)?|__index_level_\d+__|index|row\.?names?|\.\.\.1", re.I)
_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?(id|mrn|uuid|eid|ssn)|id[\W_].*|"
    r"(patient|subject|record|sample|case|row|participant)[\W_]?(id|no\.?|nr|num|number|#))"
    r"|.*[a-z](ID|Id)"
)
_DATE = re.compile(r"(.*[\W_])?(date|dob|timestamp|datetime)([\W_].*)?", re.I)


@dataclass(frozen=True)
class Draft:
    """A file's columns, typed or still text."""

    source: str
    headers: list[str]
    columns: Sequence[Array | Cells]
    places: Sequence[int] = ()
    delimiter: str | None = None


def build(draft: Draft, options: FileOptions) -> Table:
    columns = draft.columns
    values = np.empty((len(columns[0]), len(columns)))
    table = Table(
        source=draft.source,
        names=[_tidy(name) or f"x{j}" for j, name in enumerate(draft.headers, 1)],
        values=values,
        places=draft.places,
        sample_word="column" if options.transpose else "row",
    )
    texts = {j: column for j, column in enumerate(columns) if column.dtype.kind == "T"}
    parsed = {j: numbers.parse(cells, options.na) for j, cells in texts.items()}
    marks = Counter(mark for found in parsed.values() if not found.words for mark in found.proves)
    sentinels = [value for text in options.na for value in numbers.readings(text).values()]
    for j, column in enumerate(columns):
        if j in texts:
            found = parsed.pop(j)
            mark = _decimal_mark(found, options.decimal, marks, draft.delimiter)
            values[:, j] = found.values[mark or "."]
            _judge_text(table, j, texts[j], found, mark)
        else:
            values[:, j] = column
            if sentinels:
                values[np.isin(column, sentinels), j] = np.nan
        if kind := _non_measurement(draft.headers[j], values[:, j], j):
            table.unsuited.setdefault(j, kind)
        if len(table.names[j]) > 1000:
            table.faults[j] = f"the name of column {j + 1} is over 1000 characters. Shorten it."
    return table


def _tidy(name: str) -> str:
    return " ".join(from_cell(name.strip()).split())


def _decimal_mark(
    found: Parsed, given: str | None, marks: Counter[str], delimiter: str | None
) -> str | None:
    """By the option, the column's own cells, or the rest of the file. None if nothing tells."""
    if given:
        return given
    if found.proves:
        return max(found.proves, key=lambda m: (np.isfinite(found.values[m]).sum(), marks[m]))
    if found.ambiguous is None:
        return "."
    if len(marks) == 1:
        return next(iter(marks))
    # 1.234 reads smaller with a point, and 1,234 with a comma. Only the first is commonplace.
    has_point = abs(found.values["."][found.ambiguous]) < abs(found.values[","][found.ambiguous])
    return "." if has_point and not marks and delimiter != ";" else None


def _judge_text(table: Table, position: int, texts: Cells, found: Parsed, mark: str | None) -> None:
    misfits = found.words + [row for other, row in found.proves.items() if other != mark]
    if not misfits and mark:
        return
    cells = texts.tolist()
    readable = np.count_nonzero(~np.isnan(found.values[mark or "."]))
    with_units = sum(numbers.has_unit(cells[row]) for row in found.words)
    if misfits:
        row = min(misfits)
        table.faults[position] = (
            f"{cells[row]!r:.60} in {table.locate(row, position)} is not a number like the rest. "
            "Correct it, mark it as missing with --na, or leave the column out with --exclude."
        )
    elif found.ambiguous is not None:
        table.faults[position] = (
            f"{cells[found.ambiguous]!r} in {table.locate(found.ambiguous, position)} could hold "
            "a decimal mark or a thousands separator. Pass --decimal . or --decimal , to say."
        )
    if readable + with_units < len(found.words) - with_units:
        dated = numbers.is_date(cells[found.words[0]])
        table.unsuited[position] = "dates" if dated else "text"


def _non_measurement(header: str, values: Array, position: int) -> str | None:
    header = header.strip()
    by_name = _IDENTIFIER.fullmatch(header) or (
        _INDEX.fullmatch(header) and (header or not position)
    )
    dated = _DATE.fullmatch(header)
    counter = len(values) >= 8 and values[-1] == values[0] + len(values) - 1
    if not (by_name or dated or counter):
        return None
    present = values[np.isfinite(values)]
    if dated:
        return "dates" if (present > 10_000).all() else None
    if by_name and (present == np.rint(present)).all():
        return "identifiers"
    if counter and len(present) == len(values) and (np.diff(values) == 1).all():
        return "row counters"
    return None
