"""A bounds file: each column's public range. Its cells are read as a data file's are."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from fedsparse.data import classify
from fedsparse.data.settings_file import meaning_of, read_cells
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.delimited import Row
from fedsparse.protocol.guarantee import Bound
from fedsparse.protocol.schema import explain
from fedsparse.storage import SETTINGS_BYTES, read_bytes
from fedsparse.tables.columns import key
from fedsparse.text import from_cell

_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks", "unit", "units", "label")
_GROUP_OF_DIGITS, _LEADING_ZERO = re.compile(r"\d{3}(\D|$)"), re.compile(r"0\d\d(\D|$)")
# As in 1_000, which earlier releases took.
_UNDERSCORE = re.compile(r"(?<=\d)_(?=\d)")


@dataclass(frozen=True)
class _Layout:
    """Which cell of a row holds what."""

    name: int = 0
    low: int = 1
    high: int = 2
    labelled_width: int | None = None
    """The header's number of cells, if its words say which column is which."""
    notes: tuple[int, ...] = ()
    """The columns that the header says are for words."""


def read_bounds(path: Path) -> tuple[Bound, ...]:
    content = read_bytes(path, SETTINGS_BYTES)
    try:
        cells = read_cells(content, str(path))
        return _bounds(cells.rows, cells.delimiter)
    except InputError as error:
        raise InputError(f"{path}: {error} Give one row a column: name,low,high.") from None


def _bounds(rows: list[Row], delimiter: str | None) -> tuple[Bound, ...]:
    layout = _Layout()
    if rows and _is_header(rows[0][1]):
        layout = _layout_of(rows.pop(0)[1])
    if not rows:
        raise InputError("it names no column.")
    for row in rows:
        _check_cells(row, layout)
    if delimiter in (",", " "):
        _check_beside_the_bounds(rows, layout)
    bounds: dict[str, Bound] = {}
    for (number, cells), (low, high) in zip(rows, _ranges(rows, layout, delimiter), strict=True):
        name = from_cell(numbers.shown(cells[layout.name]))
        if key(name) in bounds:
            raise InputError(f"row {number} names {name!r} a second time.")
        try:
            bounds[key(name)] = Bound(column=name, low=low, high=high)
        except ValidationError as error:
            raise InputError(f"row {number}: {explain(error)}.") from None
    return tuple(bounds.values())


def _is_header(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell]
    if len(filled) < 2 or any(map(numbers.readings, cells)):
        return False
    return meaning_of(cells[0]) == "name" or _has_labels(filled)


def _has_labels(cells: Sequence[str]) -> bool:
    """Not a row such as `age,18 y,90 y` or `age,NA,NA`, which would be skipped in silence."""
    return all(numbers.is_word(cell) and not numbers.has_unit(cell) for cell in cells)


def _layout_of(header: Sequence[str]) -> _Layout:
    """By the header's words. Where those are not known, the order is name, low, high."""
    words = list(map(meaning_of, header))
    names, lows, highs = (
        [j for j, word in enumerate(words) if word == known] for known in ("name", "low", "high")
    )
    if not (lows and highs):
        if highs == [1] or lows == [2] or any(j > 2 for j in (*lows, *highs)) or len(header) < 3:
            raise InputError("its header must name both a column low and a column high.")
        return _Layout()
    names = names or [j for j in range(len(words)) if j not in (*lows, *highs)][:1]
    if not len(names) == len(lows) == len(highs) == 1:
        raise InputError("its header must have just one column each for name, low and high.")
    notes = tuple(j for j, heading in enumerate(header) if key(heading) in _NOTES)
    return _Layout(names[0], lows[0], highs[0], len(header), notes)


def _check_cells(row: Row, layout: _Layout) -> None:
    number, cells = row
    if any("\n" in cell for cell in cells):
        raise InputError(f"a cell of row {number} spans lines. Close its quote.")
    if len(cells) <= max(layout.name, layout.low, layout.high):
        raise InputError(f"row {number} has {len(cells)} cells.")
    if not (cells[layout.low] and cells[layout.high]):
        raise InputError(
            f"row {number}, {cells[layout.name]!r}, has no range. Fill it in or delete it."
        )
    # A comma within a number, as in chol,0,1,500, pushes digits into the next cell.
    if layout.labelled_width is None:
        spilled = any(cell[:1].isdigit() or numbers.readings(cell) for cell in cells[3:])
    else:
        spilled = any(cells[layout.labelled_width :])
    if spilled:
        raise InputError(
            f"row {number} has more cells than it can use. Write its numbers without commas, or "
            "add a header that names every column."
        )


def _check_beside_the_bounds(rows: Sequence[Row], layout: _Layout) -> None:
    """Under a header with a column for notes, chol,0,1,500 has no cell too many."""
    for place in {layout.low + 1, layout.high + 1} - {layout.name, layout.low, layout.high}:
        notes = {number: cells[place] if place < len(cells) else "" for number, cells in rows}
        for_numbers = place not in layout.notes and all(map(numbers.readings, notes.values()))
        for number, note in notes.items():
            if _GROUP_OF_DIGITS.match(note) or (numbers.readings(note) and not for_numbers):
                raise _spilled(note, number)
    for number, cells in rows:
        if _LEADING_ZERO.match(cell := cells[max(layout.low, layout.high)]):
            raise _spilled(cell, number)


def _spilled(cell: str, row: int) -> InputError:
    return InputError(
        f"{cell!r:.60} in row {row} could be the end of the bound before it. Write numbers with no "
        "commas or spaces in them, or move that column."
    )


def _ranges(rows: Sequence[Row], layout: _Layout, delimiter: str | None) -> list[list[float]]:
    """Each row's low and high. One decimal mark holds for all of them."""
    texts = [_UNDERSCORE.sub("", cells[j]) for _, cells in rows for j in (layout.low, layout.high)]
    parsed = numbers.parse(np.array(texts, numbers.TEXT), ())
    mark = classify.decimal_mark(parsed, None, Counter(parsed.proves.keys()), delimiter)

    def fault(cell: int, complaint: str) -> InputError:
        return InputError(f"{texts[cell]!r:.60} in row {rows[cell // 2][0]} {complaint}")

    if mark is None:
        assert parsed.ambiguous is not None
        raise fault(
            parsed.ambiguous,
            "could hold a decimal mark or a thousands separator. Write thousands with no "
            "separator, and decimals with more or fewer than three digits.",
        )
    values = parsed.values[mark]
    if unread := np.flatnonzero(np.isnan(values)).tolist():
        raise fault(unread[0], "is not a number like the rest. Correct it.")
    return list(values.reshape(-1, 2).tolist())
