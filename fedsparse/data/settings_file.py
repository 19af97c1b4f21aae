"""The small tables that people keep about their columns: dictionaries and bounds files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, takewhile

from fedsparse.errors import InputError, TooLargeError, warn
from fedsparse.formats import delimited, numbers, opening, sizes, workbook
from fedsparse.formats.delimited import Row
from fedsparse.formats.options import FileOptions
from fedsparse.protocol import limits
from fedsparse.storage import SETTINGS_BYTES
from fedsparse.text import size

# A heading has a meaning if it holds one of its words, and otherwise only fillers. So `Missing
# codes` has one, and `Form name` and `% missing` have none. The first that fits counts.
_WORDS = {
    "levels": r"levels?|categor(ies|y values)|choices?|coding|(value|code) labels?|answers",
    "missing": r"missings?|na",
    "aliases": r"alias(es)?|synonyms?|(other|alternat(e|ive)|local) names?",
    "low": r"low(er|est)?(bound)?|min(imum)?|from",
    "high": r"(high(est)?|upper)(bound)?|max(imum)?|to",
    "validation": r"validation( type)?|show slider number",
    "type": r"type",
    "identifier": r"identifier|phi",
    "label": r"label",
    "name": r"names?|variables?|var|varname|columns?|fields?|features?",
}
_FILLERS = (
    r"variable|var|column|field|feature|data|values?|codes?|bounds?|limits?|range|allowed|valid|"
    r"plausible|text|validation|type|select|calculations|slider labels|or|of"
)
_HEADINGS = {
    meaning: re.compile(rf"(({_FILLERS}) )*({words})( ({_FILLERS}|{words}))*")
    for meaning, words in _WORDS.items()
}
_LONGEST_HEADING, _MOST_HEADINGS, _TOP_ROWS = 100, 100, 20
_MOST_CELLS = 8 * limits.FEATURES


@dataclass(frozen=True)
class Cells:
    rows: list[Row]
    """Those that are not blank, from the header on if there is one."""
    delimiter: str | None
    known: int
    """How many meanings the header's words have."""


def meaning_of(heading: str) -> str | None:
    if len(heading) > _LONGEST_HEADING:
        return None
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading.replace("(s)", "s")).casefold()
    words = " ".join(re.findall(r"[^\W_]+|[%#]", spaced))
    return next((meaning for meaning, own in _HEADINGS.items() if own.fullmatch(words)), None)


def read_cells(content: bytes, source: str) -> Cells:
    """By the sheet or the delimiter that gives the best header. The rows are no guide, as they are
    full of bars and blanks."""
    found = []
    try:
        for rows, delimiter, doubts in _readings(content):
            rows = [(number, [cell.strip() for cell in cells]) for number, cells in rows]
            found.append((_from_the_header(rows, delimiter), doubts))
    except TooLargeError:
        raise InputError(
            f"it holds over {size(SETTINGS_BYTES)} or millions of cells, too much for such a "
            "file. Check that it is the right one, and delete what lies outside its table."
        ) from None
    most = max((cells.known for cells, _ in found), default=0)
    best = [(cells, doubts) for cells, doubts in found if cells.known == most and cells.rows]
    if len(best) > 1 and best[0][0].delimiter is None:
        raise InputError("several of its sheets could be meant. Save the one by itself.")
    cells, doubts = best[0] if best else (Cells([], None, 0), [])
    for doubt in doubts:
        warn(f"{source}: {doubt}")
    return cells


def _readings(file: bytes) -> Iterator[tuple[list[Row], str | None, list[str]]]:
    if (content := sizes.unzipped(file, SETTINGS_BYTES)) is None:
        raise TooLargeError
    if content.startswith(opening.WORKBOOKS):
        for sheet in workbook.sheets(content, FileOptions(max_gb=SETTINGS_BYTES / 10**9)).values():
            yield list(sheet.rows([], [], guess=False)), None, sheet.surprises()
        return
    if sum(map(content.count, (b"\n", b"\r", b",", b";", b"\t"))) > _MOST_CELLS:
        raise TooLargeError
    sizes.require_short_lines(content)
    usual, delimiter = delimited.read(content, FileOptions(), [])
    # Its fault counts only if no other delimiter gives a header.
    fault = None
    try:
        yield list(usual), delimiter, []
    except InputError as error:
        fault = error
    for other in ",;\t".replace(delimiter, ""):
        with suppress(InputError):
            rows, used = delimited.read(content, FileOptions(delimiter=other), [])
            top = list(islice(rows, _TOP_ROWS))
            if any(_known(cells) and len(cells) > 1 for _, cells in top):
                yield [*top, *rows], used, []
                fault = None
    if fault:
        raise fault


def _known(cells: Sequence[str]) -> int:
    return len(set(map(meaning_of, cells[:_MOST_HEADINGS])) - {None})


def _from_the_header(rows: list[Row], delimiter: str | None) -> Cells:
    """Titles may stand above it."""
    rows = [row for row in rows if any(row[1])]
    # No row with two numbers, as a range is, may be passed over for a title.
    above = takewhile(lambda row: sum(map(bool, map(numbers.readings, row[1]))) < 2, rows)
    counts = [_known(cells) for _, cells in islice(above, _TOP_ROWS)] or [0]
    top = counts.index(known := max(counts))
    # A lone known word further down is rather a column that is called `type` or `label`.
    if known < 2 and top:
        return Cells(rows, delimiter, 0)
    return Cells(rows[top:], delimiter, known)
