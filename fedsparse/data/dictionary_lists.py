"""The lists in a dictionary's cells, as people type them: codes for missing, and levels."""

import re

from fedsparse.formats import numbers
from fedsparse.text import from_cell

Pair = tuple[str, str]
"""A code and its label."""

_NUMBER = r"[-+\u2212]?\d+(?:[.,]\d+)?"
# Not the sign in >=65.
_EQUALS = re.compile(r"(.*?[^<>!=\s])\s*=\s*(.*)", re.DOTALL)
_NUMBERED = re.compile(rf"({_NUMBER})\s*(?:[,:)]\s|[,:](?!\d)|\s[-\u2013]\s)\s*(\S.*)", re.DOTALL)
_REMARK = re.compile(rf"({_NUMBER})\s*\((.*)\)")


def items(cell: str) -> list[str]:
    # A workbook marks the cells that it stores as numbers, and those have no other items.
    return [cell] if cell.startswith(numbers.TYPED) else _split(from_cell(cell), r"[|\r\n]")


def _split(text: str, separator: str) -> list[str]:
    return list(filter(None, map(str.strip, re.split(separator, text))))


def pairs(cell: str) -> list[Pair]:
    """Bars or lines separate the items. Failing those, semicolons do, and then commas."""
    parts = items(cell)
    if len(parts) == 1 and "|" not in cell:
        parts = _split(parts[0], ";")
        if len(parts) == 1 and not numbers.readings(parts[0]):
            parts = _at_commas(parts[0])
    numbered = [_NUMBERED.fullmatch(part) or _REMARK.fullmatch(part) for part in parts]
    if all(numbered):
        return [(match[1], match[2]) for match in numbered if match]
    return [(m[1], m[2]) if (m := _EQUALS.fullmatch(part)) else (part, "") for part in parts]


def _at_commas(text: str) -> list[str]:
    """Not at one within a label, as in 1=pain, chest, 2=none."""
    if _EQUALS.fullmatch(text):
        return _split(text, r",(?=[^,=]*=)")
    return _split(text, ",")


def choices(cell: str) -> list[Pair]:
    """A form's, in which the first comma ends the code whatever follows."""
    parts = [item.partition(",") for item in items(cell)]
    if len(parts) > 1 and all(comma and "=" not in code for code, comma, _ in parts):
        return [(code.strip(), label.strip()) for code, _, label in parts]
    return pairs(cell)


def may_be_two(code: str) -> bool:
    """As 88,99 may be."""
    return "," in code and bool(numbers.readings(code))
