"""How the sheets of an .xlsx file look, which the library that reads their values does not tell.

It makes one streaming pass. openpyxl knows of hidden rows only with the whole workbook in memory.
"""

import io
import posixpath
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from string import ascii_uppercase, digits
from xml.parsers import expat
from zipfile import BadZipFile, ZipFile

from fedsparse.errors import InputError, TooLargeError
from fedsparse.formats import sizes

Place = tuple[int, int]
"""A row and a column, counted from 0."""
_Attributes = dict[str, str]

# The formats that a workbook need not spell out, each with a code of its kind.
_BUILT_IN = {"9": "%", "10": "%"} | dict.fromkeys(map(str, (14, 15, 16, 17, 22)), "d")
_BUILT_IN |= dict.fromkeys(map(str, (18, 19, 20, 21, 45, 46, 47)), "h")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\[\]]*\]')
# The library holds every cell up to the furthest one, filled or not.
_BYTES_A_CELL = 32


@dataclass
class Looks:
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)
    percents: set[Place] = field(default_factory=set)
    dated: dict[Place, float] = field(default_factory=dict)
    """The number behind each cell that has the format of a date or a time."""


def address(row: int, column: int) -> str:
    return f"{letters(column)}{row + 1}"


def letters(column: int) -> str:
    before, last = divmod(column, len(ascii_uppercase))
    return (letters(before - 1) if before else "") + ascii_uppercase[last]


@cache
def _column(name: str) -> int:
    if not 0 < len(name) <= len("XFD"):
        raise ValueError
    before = _column(name[:-1]) + 1 if name[:-1] else 0
    return before * len(ascii_uppercase) + ascii_uppercase.index(name[-1].upper())


def read(content: bytes, only: str | None, most_bytes: int) -> dict[str, Looks]:
    """By the sheet's name, and empty for another format. It refuses what would not fit."""
    if not content.startswith(b"PK"):
        return {}
    try:
        with ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > most_bytes:
                raise sizes.too_large(most_bytes)
            # Otherwise those sizes could be false.
            if archive.testzip():
                raise BadZipFile
            with suppress(expat.ExpatError, LookupError, ValueError):
                kinds, parts = _kinds_of_style(archive), _sheet_parts(archive)
                return {
                    name: _SheetReader(name, kinds, most_bytes).read(archive, part)
                    for name, part in parts.items()
                    if only in (None, name)
                }
    except (BadZipFile, EOFError, OSError, RuntimeError, ValueError, zlib.error):
        raise InputError("it is not a readable workbook. Save it again, or as CSV.") from None
    return {}


def _walk(
    archive: ZipFile,
    part: str,
    start: Callable[[str, _Attributes], None],
    text: Callable[[str], None] | None = None,
) -> None:
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.CharacterDataHandler = start, text
    with archive.open(part) as stream:
        parser.ParseFile(stream)


def _elements(archive: ZipFile, part: str, *tags: str) -> list[tuple[str, _Attributes]]:
    found = []

    def start(tag: str, attributes: _Attributes) -> None:
        if (tag := tag.rpartition(":")[2]) in tags:
            found.append((tag, {name.rpartition(":")[2]: v for name, v in attributes.items()}))

    _walk(archive, part, start)
    return found


def _sheet_parts(archive: ZipFile) -> dict[str, str]:
    links = _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
    parts = {link["Id"]: posixpath.join("/xl", link["Target"])[1:] for _, link in links}
    sheets = _elements(archive, "xl/workbook.xml", "sheet")
    return {sheet["name"]: parts[sheet["id"]] for _, sheet in sheets}


def _kinds_of_style(archive: ZipFile, part: str = "xl/styles.xml") -> dict[str, str]:
    """For each style that is no plain number's, "percent" or "date"."""
    if part not in archive.namelist():
        return {}
    codes, styles, in_cells = dict(_BUILT_IN), list[str](), False
    for tag, own in _elements(archive, part, "numFmt", "cellXfs", "xf"):
        if tag == "numFmt" and not in_cells:
            codes[own["numFmtId"]] = _LITERAL.sub("", own["formatCode"].lower())
        elif tag == "xf" and in_cells:
            styles.append(codes.get(own.get("numFmtId", ""), ""))
        in_cells = in_cells or tag == "cellXfs"
    return {
        str(style): "percent" if "%" in code else "date"
        for style, code in enumerate(styles)
        if re.search("[%dmyhs]", code)
    }


def _is_hidden(attributes: _Attributes, extent: str) -> bool:
    return attributes.get("hidden") in ("1", "true") or float(attributes.get(extent, 1)) == 0


class _SheetReader:
    def __init__(self, name: str, kinds: dict[str, str], most_bytes: int) -> None:
        self._name, self._kinds, self._most_cells = name, kinds, most_bytes // _BYTES_A_CELL
        self._looks = Looks()
        self._row = self._column = -1
        self._height = self._width = 0
        self._kind: str | None = None
        self._in_date = False

    def read(self, archive: ZipFile, part: str) -> Looks:
        _walk(archive, part, self._start, self._text)
        return self._looks

    def _start(self, tag: str, attributes: _Attributes) -> None:
        tag, self._in_date = tag.rpartition(":")[2], False
        if tag == "c":
            # A cell without an address follows the one before it.
            own = attributes.get("r")
            self._column = _column(own.rstrip(digits)) if own else self._column + 1
            is_number = attributes.get("t", "n") == "n"
            self._kind = self._kinds.get(attributes.get("s", "0")) if is_number else None
        elif tag in ("v", "is"):
            self._in_date = self._kind == "date"
            if self._kind == "percent":
                self._looks.percents.add((self._row, self._column))
            if self._row >= self._height or self._column >= self._width:
                self._grow()
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
            if _is_hidden(attributes, "ht"):
                self._looks.hidden_rows.add(self._row)
        elif tag == "col" and _is_hidden(attributes, "width"):
            first, last = int(attributes["min"]), int(attributes["max"])
            self._looks.hidden_columns.append(range(first - 1, last))

    def _text(self, text: str) -> None:
        if self._in_date and text.strip():
            self._looks.dated[self._row, self._column] = float(text)

    def _grow(self) -> None:
        self._height = max(self._height, self._row + 1)
        self._width = max(self._width, self._column + 1)
        if self._height * self._width > self._most_cells:
            raise TooLargeError(
                f"the sheet {self._name!r} reaches to {address(self._height - 1, self._width - 1)}"
                f", and the limit is {self._most_cells:,} cells. Delete what lies outside the "
                "table, or raise the limit with --max-gb."
            )
