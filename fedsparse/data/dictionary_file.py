"""A data dictionary's file, as a person has typed it or a system such as REDCap exports it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from fedsparse.data import classify, dictionary_lists
from fedsparse.data.settings_file import meaning_of, read_cells
from fedsparse.errors import InputError, warn
from fedsparse.formats import numbers
from fedsparse.formats.delimited import Row
from fedsparse.protocol.dictionary import LONGEST_TEXT, Level, Variable
from fedsparse.protocol.schema import explain
from fedsparse.storage import SETTINGS_BYTES, read_bytes
from fedsparse.tables.columns import key
from fedsparse.text import from_cell, listing

HEADINGS = ("name", "low", "high", "aliases", "label", "missing", "levels")
"""The first three are those of a bounds file, so one file can serve as either."""
_OF_A_FORM = ("type", "validation", "identifier")

_NO_MEASUREMENT = re.compile(r"notes?|file|descriptive|sql|date.*|time.*|id|identifier|freetext")
_TEXT = re.compile(r"text|string|char(acter)?")
_NUMERIC = re.compile(r"(number|integer|float|int).*")
_YES = ("y", "yes", "true", "x")
_IMPLIED_LEVELS = {"yesno": "0=No|1=Yes", "truefalse": "0=False|1=True"}
# What stands in their column of choices is a formula, or the words along a scale.
_WITHOUT_LEVELS = ("calc", "slider")

Line = tuple[int, dict[str, str]]
"""A row's number, and its cells under the known headings."""


def read_dictionary(path: Path) -> tuple[Variable, ...]:
    content = read_bytes(path, SETTINGS_BYTES)
    try:
        cells = read_cells(content, str(path))
        lines = _measured(_lines(cells.rows, path), path)
        mark = _decimal_mark(lines, cells.delimiter)
        variables = tuple(each for line in lines for each in _variables(line, mark))
        _require_distinct(name for each in variables for name in _once(each.name, *each.aliases))
        _require_distinct(name for each in variables for name in each.features)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return variables


def _lines(rows: Sequence[Row], path: Path) -> list[Line]:
    header = rows[0][1] if rows else []
    places = _places(header)
    if "name" not in places or len(rows) < 2:
        raise InputError(
            "a dictionary has a header with the column `name`, and a row for each column to use. "
            "`fedsparse check FILE --template NEW` writes one to fill in."
        )
    lines, unused = [], set(range(len(header))) - set(places.values())
    for number, cells in rows[1:]:
        if any(cells[len(header) :]):
            raise InputError(
                f"row {number} has more cells than the header. Separate a list's items by |, and "
                "put a label that holds a comma in quotes."
            )
        given = {meaning: cells[j] for meaning, j in places.items() if j < len(cells)}
        lines.append((number, dict.fromkeys(HEADINGS + _OF_A_FORM, "") | given))
    filled = {j for _, cells in rows[1:] for j in unused if j < len(cells) and cells[j]}
    if ignored := [header[j] or f"x{j + 1}" for j in sorted(unused) if header[j] or j in filled]:
        warn(
            f"{path}: the heading(s) {listing(ignored, len(ignored))} are ignored. If one should "
            f"count, rename it to one of {', '.join(HEADINGS)}."
        )
    first = lines[0][1]
    # A form system's first field numbers the records, whatever it is called.
    if key(first["type"]) == "text" and key(first["validation"]) == "integer":
        first["type"] = first["type"] if first["high"] else "identifier"
    return lines


def _places(header: Sequence[str]) -> dict[str, int]:
    """Of the headings that have a meaning. Our own word for it comes before any other."""
    places = {}
    meanings = list(map(meaning_of, header))
    for meaning in filter(None, dict.fromkeys(meanings)):
        found = [j for j, own in enumerate(meanings) if own == meaning]
        found = [j for j in found if key(header[j]) == meaning] or found
        if len(found) > 1:
            raise InputError(
                f"its header has {meaning!r} twice, as {listing(header[j] for j in found)}. Delete "
                "or rename one of those columns."
            )
        places[meaning] = found[0]
    return places


def _measured(lines: Sequence[Line], path: Path) -> list[Line]:
    """Without the fields that the dictionary itself says are no numbers or categories."""
    kept, left_out = [], list[str]()
    for line in lines:
        cells = line[1]
        kind = key(cells["type"])
        limited = (cells["low"] or cells["high"]) and not cells["validation"]
        numeric = limited or cells["levels"] or _NUMERIC.fullmatch(key(cells["validation"]))
        wordy = _TEXT.fullmatch(kind) and not numeric
        if key(cells["identifier"]) in _YES or _NO_MEASUREMENT.fullmatch(kind) or wordy:
            left_out.append(cells["name"])
        else:
            kept.append(line)
    remedy = "To use one, give it the type `number`, and do not mark it as an identifier."
    if not kept:
        raise InputError(f"it lists only identifiers, dates and text. {remedy}")
    if left_out:
        warn(f"{path}: left out as identifiers, dates or text: {listing(left_out)}. {remedy}")
    return kept


def _decimal_mark(lines: Sequence[Line], delimiter: str | None) -> str:
    """One mark holds for all of the file's numbers."""
    texts = [cells[heading] for _, cells in lines for heading in ("low", "high")]
    has_commas = delimiter == ";" or any(list(numbers.readings(text)) == [","] for text in texts)
    for number, cells in lines:
        for code, _ in dictionary_lists.pairs(cells["missing"]):
            if dictionary_lists.may_be_two(code) and not has_commas:
                raise InputError(
                    f"{code!r} in row {number} could be one code or two. Separate codes by |, and "
                    "write decimals with a point."
                )
            texts.append(code)
    parsed = numbers.parse(np.array(texts, numbers.TEXT), ())
    mark = classify.decimal_mark(parsed, None, Counter(parsed.proves.keys()), delimiter)
    if mark is None:
        assert parsed.ambiguous is not None
        raise InputError(
            f"{texts[parsed.ambiguous]!r} could hold a decimal mark or a thousands separator. "
            "Write thousands with no separator, and decimals with other than three digits. "
            "Separate codes by |."
        )
    return mark


def _variables(line: Line, mark: str) -> Iterator[Variable]:
    number, cells = line
    kind = key(cells["type"])
    read = dictionary_lists.choices if kind else dictionary_lists.pairs
    listed = "" if kind in _WITHOUT_LEVELS else cells["levels"] or _IMPLIED_LEVELS.get(kind, "")
    if kind != "checkbox" or not listed:
        yield _variable(line, read(listed), mark)
        return
    # Each box is a column of its own, named after the field and the box's code.
    for code, label in read(listed):
        name = cells["name"] + "___" + re.sub(r"\W", "_", code)
        own = {"name": name, "label": f"{cells['label'] or cells['name']}: {label or code}"}
        yield _variable((number, cells | own | {"low": "0", "high": "1", "aliases": ""}), [], mark)


def _variable(line: Line, levels: Sequence[dictionary_lists.Pair], mark: str) -> Variable:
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

    try:
        found = Variable(
            name=" ".join(from_cell(numbers.shown(cells["name"])).split()),
            aliases=tuple(map(numbers.shown, dictionary_lists.items(cells["aliases"]))),
            label=" ".join(from_cell(numbers.shown(cells["label"])).split())[:LONGEST_TEXT],
            low=limit("low"),
            high=limit("high"),
            missing=tuple(code(own) for own, _ in dictionary_lists.pairs(cells["missing"])),
            levels=tuple(Level(code=code(own), label=label) for own, label in levels),
        )
    except ValidationError as error:
        raise InputError(f"row {number}: {explain(error)}.") from None
    spellings = (text for level in found.levels for text in _once(level.code, level.name))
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
        # A bar shows that the commas and semicolons separate nothing.
        missing = "|".join(each.missing) + "|" * any(set(code) & set(",;") for code in each.missing)
        lists = "|".join(each.aliases), each.label, missing, "|".join(levels)
        rows.append((each.name, each.low, each.high, *lists))
    return rows
