"""Delimited text as rows of cells: which encoding, and which delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from fedsparse.errors import InputError
from fedsparse.formats import numbers, sizes
from fedsparse.formats.options import FileOptions

Row = tuple[int, list[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In order of preference. A space stands for any run of blanks.
DELIMITERS = "\t;|, "
DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
DIRECTIVE = re.compile(r'"?![A-Za-z]')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


def read(content: bytes, options: FileOptions, notes: list[str]) -> tuple[Iterator[Row], str]:
    """Each row with its line number, and the delimiter."""
    sizes.require_room(content, by_line=True)
    encoding = _encoding(content, options.encoding, notes)
    skip, delimiter = options.skip_rows, options.delimiter
    if preamble := _preamble(lines(content, encoding, skip)):
        notes.append(f"skipped the {preamble} line(s) at the top that start with ! or #")
        skip += preamble
    if declared := DECLARATION.fullmatch(next(lines(content, encoding, skip), "")):
        skip, delimiter = skip + 1, delimiter or declared[1]
    if delimiter is None:
        sample = list(islice(filter(str.strip, lines(content, encoding, skip)), 60))
        delimiter = max(DELIMITERS, key=lambda candidate: _fit(sample, candidate))
    return _split(lines(content, encoding, skip), delimiter, skip), delimiter


def _preamble(source: Iterable[str]) -> int:
    """How many lines. The last to start with # may be the header, so it is judged with the rest."""
    count, pending = 0, 0
    for number, line in enumerate(source, 1):
        if DIRECTIVE.match(line):
            count = pending = number
        elif _is_comment(line):
            count, pending = pending, number
        elif line.strip():
            break
    return count


def _is_comment(line: str) -> bool:
    """Not a row whose identifier starts with #."""
    if not (line.startswith("#") and numbers.is_word(re.split("[,;\t|]", line)[0].strip())):
        return False
    return line.startswith("##") or not any(map(numbers.readings, re.split(r"[,;|\s]", line)))


def lines(content: bytes, encoding: str, skip: int = 0) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    return (line.lstrip("\ufeff").rstrip("\x1a") for line in islice(stream, skip, None))


def words(line: str) -> list[str]:
    return [bare or quoted for quoted, bare in _WORD.findall(line)]


def byte_order_mark(content: bytes) -> str | None:
    """The encoding that it stands for, if the file has one."""
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def marked_encoding(content: bytes) -> str | None:
    marked = byte_order_mark(content)
    if marked is None and content[:400].count(0) > len(content[:400]) / 4:
        return "utf-16-be" if content[:400:2].count(0) > content[1:400:2].count(0) else "utf-16-le"
    return marked


def _encoding(content: bytes, given: str | None, notes: list[str]) -> str:
    marked = marked_encoding(content)
    encoding = given or marked or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding. Try --encoding cp1252.") from None
    except UnicodeError:
        if given or marked:
            raise InputError(f"it is not {encoding} text. Name the right --encoding.") from None
        encoding = _guess_code_page(content)
        text = content.decode(encoding, errors="replace")
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, pass --encoding")
    if "\0" in text:
        raise InputError("it is not a table. Give CSV, TSV, Excel, Parquet or .npy.")
    return encoding


def _guess_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits carry no evidence, and would drown the few letters that do.
    letters = b" ".join(re.findall(rb"[^\n\r\t,;]*[\x80-\xff][^\n\r\t,;]*", content[:200_000]))
    # Western text has accented letters among plain ones; other scripts have runs of them.
    western = not re.search(rb"[\x80-\xff]{3}", letters)
    guess = None if western else from_bytes(letters).best()
    chinese = ["gb18030"] if _looks_chinese(letters) else []
    for encoding in (*chinese, guess.encoding if guess else "cp1252", "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    return "latin-1"


def _looks_chinese(letters: bytes) -> bool:
    """A few names are too little for the library. GBK's everyday characters have first bytes from
    B0 to D7, and Korean's syllables, which it takes them for, stop at C8."""
    pairs = re.findall(rb"[\x80-\xff].?", letters, re.DOTALL)
    if not all(len(pair) == 2 and min(pair) > 0xA0 for pair in pairs):
        return False
    everyday = [pair[0] for pair in pairs if 0xB0 <= pair[0] <= 0xD7 or pair[0] in (0xA1, 0xA3)]
    return len(pairs) > 1 and len(everyday) >= 0.75 * len(pairs) and max(everyday) > 0xC8


def _fit(sample: list[str], delimiter: str) -> tuple[float, float]:
    """How much of the sample this delimiter cuts into equally long rows, and then into numbers."""
    rows: list[list[str]] = []
    try:
        rows.extend(cells for _, cells in _split(sample, delimiter, 0))
    except InputError:
        # The sample may end inside a quoted cell.
        rows = rows[1:]
    if not rows:
        return 0.0, 0.0
    width, count = Counter(len(row) for row in rows).most_common(1)[0]
    cells = [cell.strip() for row in rows[-5:] for cell in row[:200]]
    numeric = sum(not numbers.is_word(cell) for cell in cells) / max(len(cells), 1)
    # Commas and blanks turn up inside cells; the other delimiters hardly ever do.
    even = (width > 1 and count > len(rows) / 2) * (1 if delimiter in ", " else 2)
    return even, numeric - 0.25 * (delimiter == " ")


def _split(lines: Iterable[str], delimiter: str, skipped: int) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(lines, skipped + 1):
            yield number, words(line)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = skipped + 1
    try:
        for cells in reader:
            # A quote that is never closed would swallow the rows after it in silence.
            spans_lines = skipped + reader.line_num > number
            if spans_lines and any(c.count(delimiter) >= max(len(cells) - 1, 1) for c in cells):
                raise csv.Error
            yield number, cells
            number = skipped + reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {number} opens a quote that it does not close. Mend it.") from None
