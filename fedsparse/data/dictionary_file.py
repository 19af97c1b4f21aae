"""A data dictionary's file, in whatever way a spreadsheet has saved it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from fedsparse.data import classify
from fedsparse.data.reader import read_cells
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.delimited import Row
from fedsparse.protocol.dictionary import Level, Variable
from fedsparse.protocol.schema import explain
from fedsparse.storage import read_bytes
from fedsparse.tables.columns import key
from fedsparse.text import from_cell

HEADINGS = ("name", "low", "high", "aliases", "label", "missing", "levels")
"""The first three are those of a bounds file, so one file can serve as either."""

Line = tuple[int, dict[str, str]]
"""A row's number, and its cells under the known headings."""


def read_dictionary(path: Path) -> tuple[Variable, ...]:
    content = read_bytes(path)
    try:
        rows, delimiter = _rows(content)
        lines = _lines(rows)
        mark = _decimal_mark(lines, delimiter)
        variables = tuple(_variable(line, mark) for line in lines)
        _require_distinct(name for each in variables for name in _once(each.name, *each.aliases))
        _require_distinct(name for each in variables for name in each.features)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return variables


def _rows(content: bytes) -> tuple[list[Row], str | None]:
    """The header decides the delimiter, as the other rows are full of bars and blanks."""
    for candidate in ",;\t":
        with suppress(InputError):
            rows, delimiter = read_cells(content, candidate)
            rows = [row for row in rows if any(row[1])]
            if len(rows) > 1 and "name" in map(key, rows[0][1]):
                return rows, delimiter
    read_cells(content)  # Raises if the fault lies deeper.
    raise InputError(
        "a dictionary has a header with the column `name`, and a row for each column to use. "
        "`fedsparse check FILE --template NEW` writes one to fill in."
    )


def _lines(rows: Sequence[Row]) -> list[Line]:
    header = [key(cell) for cell in rows[0][1]]
    if twice := [heading for heading in HEADINGS if header.count(heading) > 1]:
        raise InputError(f"its header has {twice[0]!r} twice. Delete one of those columns.")
    lines = []
    for number, cells in rows[1:]:
        if any(cells[len(header) :]):
            raise InputError(
                f"row {number} has more cells than the header. Separate a list's items by |, and "
                "put a label that holds a comma in quotes."
            )
        given = dict(zip(header, cells, strict=False))
        lines.append((number, {heading: given.get(heading, "") for heading in HEADINGS}))
    return lines


def _items(cell: str) -> list[str]:
    # A workbook marks the cells that it stores as numbers, and those have no other items.
    whole = cell.startswith(numbers.TYPED)
    return [cell] if whole else list(filter(None, map(str.strip, from_cell(cell).split("|"))))


def _decimal_mark(lines: Sequence[Line], delimiter: str | None) -> str:
    """One mark holds for all of the file's numbers."""
    texts = [cells[heading] for _, cells in lines for heading in ("low", "high")]
    texts += [code for _, cells in lines for code in _items(cells["missing"])]
    parsed = numbers.parse(np.array(texts, numbers.TEXT), ())
    mark = classify.decimal_mark(parsed, None, Counter(parsed.proves.keys()), delimiter)
    if mark is None:
        assert parsed.ambiguous is not None
        raise InputError(
            f"{texts[parsed.ambiguous]!r} could hold a decimal mark or a thousands separator. "
            "Write thousands with no separator, and decimals with other than three digits."
        )
    return mark


def _variable(line: Line, mark: str) -> Variable:
    number, cells = line

    def limit(heading: str) -> float | None:
        if not (cell := cells[heading]):
            return None
        if (value := numbers.readings(from_cell(cell)).get(mark)) is None:
            raise InputError(
                f"{heading} in row {number} is {cell!r:.60}. Write a number or nothing."
            )
        return value

    def code(text: str) -> str:
        """A number is written in one way, so that the job is the same in every locale."""
        value = numbers.readings(text).get(mark)
        return text if value is None else repr(value).removesuffix(".0")

    pairs = (item.partition("=") for item in _items(cells["levels"]))
    try:
        levels = [Level(code=code(own.strip()), label=label.strip()) for own, _, label in pairs]
        found = Variable(
            name=" ".join(from_cell(numbers.shown(cells["name"])).split()),
            aliases=tuple(map(numbers.shown, _items(cells["aliases"]))),
            label=" ".join(from_cell(numbers.shown(cells["label"])).split()),
            low=limit("low"),
            high=limit("high"),
            missing=tuple(map(code, _items(cells["missing"]))),
            levels=tuple(levels),
        )
    except ValidationError as error:
        raise InputError(f"row {number}: {explain(error)}.") from None
    spellings = (text for level in levels for text in _once(level.code, level.name))
    _require_distinct([*spellings, *found.missing], f" for {found.name!r}")
    return found


def _once(*spellings: str) -> Iterable[str]:
    """One thing may list the same spelling twice."""
    return {key(text): text for text in spellings}.values()


def _require_distinct(names: Iterable[str], where: str = "") -> None:
    seen = set()
    for name in names:
        if key(name) in seen:
            raise InputError(f"it gives {name!r} twice{where}. Delete or rename one.")
        seen.add(key(name))


def as_rows(variables: Sequence[Variable]) -> list[tuple[object, ...]]:
    """The lines of a file that reads back as these."""
    rows: list[tuple[object, ...]] = [HEADINGS]
    for each in variables:
        levels = (f"{level.code}={level.label}" for level in each.levels)
        lists = "|".join(each.aliases), each.label, "|".join(each.missing), "|".join(levels)
        rows.append((each.name, each.low, each.high, *lists))
    return rows
