"""Cells as numbers, in the ways that people and spreadsheets write them."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from fedsparse.arrays import Array

Cells: TypeAlias = np.ndarray[Any, np.dtype[Any]]
TEXT = np.dtypes.StringDType()
TYPED = "\ue000"
"""Marks a cell that its file stores as a number, and which no decimal mark can change."""

MISSING = frozenset(
    {"", "?", ".", "-", "--", "\u2013", "\u2014", "\\n", "na", "n/a", "n.a.", "#n/a", "#na", "<na>"}
    | {"nan", "-nan", "nat", "null", "(null)", "#null!", "none", "nil", "missing"}
    # A spreadsheet's errors, as Excel spells them in English, German, French and Spanish.
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#wert!", "#nv", "#zahl!", "#bezug!"}
    | {"#valeur!", "#nombre!", "#\u00a1div/0!", "#\u00a1valor!", "#n/d"}
)


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # Two-digit groups are the Indian style.
    grouped = rf"[1-9]\d{{0,2}}([{grouping} '\u2019\u00a0\u202f\u2009])(?:\d{{2,3}}\1)*\d{{3}}"
    point = re.escape(decimal)
    return re.compile(
        rf"[+-]?(?:{grouped}(?:{point}\d*)?|(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?|\d{1,2}:\d\d(:\d\d)?.*")
_WITH_UNIT = re.compile(
    r"[-+(<>~]?\s?[$\u20ac\u00a3\u00a5]?\s?[\d.,]+(\s?[-%$\u20ac\u00a3)]|\s[^\s\d]{1,6})?"
)


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can read it."""
    if cell[:1].isalpha() and cell[0] not in "iI":
        return {}
    if cell.startswith(TYPED):
        with suppress(ValueError):
            return dict.fromkeys(_PATTERNS, float(cell[1:]))
    cell = cell.replace("\u2212", "-")
    if cell.casefold().lstrip("+-") in ("inf", "infinity", "\u221e"):
        return dict.fromkeys(_PATTERNS, np.inf)
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(cell):
            digits = cell.replace(match[1], "") if match[1] else cell
            found[mark] = float(digits.replace(",", "."))
    return found


def cell_text(value: object) -> str:
    """A typed cell as text that reads back as the same value under any convention."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    text = repr(value).removesuffix(".0")
    # As a header this is a column's name, which results on record spell with the exponent.
    if text[-4:-3] == "." and "e" not in text:
        text += "e0"
    return TYPED + text if "." in text else text


def shown(cell: str) -> str:
    return cell.removeprefix(TYPED)


def without(values: Array, also_missing: Collection[str]) -> Array:
    """With NaN for the numbers that stand for a missing value."""
    codes = [value for text in also_missing for value in readings(text).values()]
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def is_word(cell: str) -> bool:
    return cell.casefold() not in MISSING and not readings(cell)


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def has_unit(cell: str) -> bool:
    """Such as 12%, $5, 3 kg or <0.1: a measurement, but not one that can be read as it stands."""
    return _WITH_UNIT.fullmatch(cell) is not None and not is_date(cell)


@dataclass
class Parsed:
    """One column, before the file's decimal mark is known."""

    values: dict[str, Array]
    """Under each decimal mark. NaN where a cell is missing or cannot be read."""
    proves: dict[str, int] = field(default_factory=dict)
    """For each mark, the first row that only this mark can read."""
    ambiguous: int | None = None
    """The first row that the two marks read differently, such as 1,234."""
    words: list[int] = field(default_factory=list)
    """The rows that are neither numbers nor missing."""


def parse(cells: Cells, also_missing: Collection[str]) -> Parsed:
    texts: list[str] = cells.tolist()
    if not also_missing and (plain := _plain(texts)):
        return plain
    parsed = Parsed({mark: np.full(len(texts), np.nan) for mark in _PATTERNS})
    sentinels = {value for text in also_missing for value in readings(text).values()}
    known: dict[str, dict[str, float]] = {}
    for row, text in enumerate(texts):
        if text.casefold() in MISSING or text in also_missing:
            continue
        found = known.get(text)
        if found is None:
            found = known[text] = readings(text)
        if sentinels.intersection(found.values()):
            continue
        for mark, value in found.items():
            parsed.values[mark][row] = value
        if not found:
            parsed.words.append(row)
        elif len(found) == 1:
            parsed.proves.setdefault(next(iter(found)), row)
        elif found["."] != found[","] and parsed.ambiguous is None:
            parsed.ambiguous = row
    return parsed


def _plain(texts: list[str]) -> Parsed | None:
    """The quick way, for a column of whole numbers or one that proves the decimal point early."""
    joined = "".join(texts)
    try:
        values = np.array([np.nan if text in ("", "?", "NA") else float(text) for text in texts])
    except ValueError:
        return None
    # Python reads 1_000 as a number, and no spreadsheet does.
    if "_" in joined:
        return None
    if "." not in joined:
        return Parsed(dict.fromkeys(_PATTERNS, values))
    for row, text in enumerate(texts[:50]):
        if list(readings(text)) == ["."]:
            return Parsed(dict.fromkeys(_PATTERNS, values), proves={".": row})
    return None
