"""The quick way through a large file that is one header and then plain numbers and a few words."""

import csv
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from fedsparse.formats import numbers
from fedsparse.formats.draft import Draft
from fedsparse.formats.options import FileOptions

# Below this, loading the parser takes longer than the usual reader does.
_SMALLEST = 200_000
_MOST_TEXT_COLUMNS = 20
_MISSING = ("", "?", ".", "NA", "N/A", "NaN", "nan", "null", "NULL")


def read(content: bytes, source: str, options: FileOptions) -> Draft | None:
    """None wherever the usual reader has anything to work out. Otherwise both give the same."""
    usual = options.transpose or options.skip_rows or options.encoding or options.header is False
    if len(content) < _SMALLEST or usual or options.decimal == "," or options.header_rows:
        return None
    first, _, body = content.partition(b"\n")
    try:
        line = first.decode("utf-8-sig").rstrip("\r")
        delimiter = options.delimiter or next(mark for mark in "\t;|," if mark in line)
        (header,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True)
    except (UnicodeError, StopIteration, csv.Error, ValueError):
        return None
    header = [name.strip() for name in header]
    # Beside semicolons, 1.234 may be a thousand.
    if delimiter not in "\t|," or "\0" in line or not all(map(numbers.is_word, header[1:])):
        return None
    body = (body.replace(b"\r\n", b"\n") if b"\r" in body else body).rstrip(b"\n") + b"\n"
    mark = delimiter.encode()
    if b"\r" in body or len(header) < 2 or not _is_rectangle(body, mark, len(header)):
        return None
    # A line that starts with one of these may be a comment.
    if body[:1] in b"#!" or line[:1] in "#!":
        return None
    try:
        cells = _Cells(body.replace(mark, b"\n"), len(header))
        top = next(csv.reader([body[: body.index(b"\n")].decode()], delimiter=delimiter), [])
        worded = [j for j, cell in enumerate(top) if numbers.is_word(cell.strip())]
        # Only row names may stand under no name.
        unnamed = not numbers.is_word(header[0]) and (header[0] or 0 not in worded)
        if unnamed or len(worded) > min(_MOST_TEXT_COLUMNS, len(header) - 2):
            return None
        texts = {j: cells.take_text(j) for j in worded}
    except (ValueError, IndexError, csv.Error):
        return None
    if (values := _numbers(cells.content)) is None:
        return None
    table, numeric = (
        values.reshape(-1, len(header)),
        [j for j in range(len(header)) if j not in texts],
    )
    # A row without numbers may be a remark, or hold units.
    if np.isnan(table[np.isnan(table[:, numeric[0]])][:, numeric]).all(axis=1).any():
        return None
    columns = [texts.get(j, column) for j, column in enumerate(table.T)]
    gap_words = cells.spellings(np.flatnonzero(np.isnan(values)))
    places = range(2, len(table) + 2)
    spellings = {j: partial(_spelling, body, mark, j) for j in numeric}
    return Draft(
        source, header, columns, [], places, delimiter, gap_words=gap_words, spellings=spellings
    )


def _spelling(body: bytes, mark: bytes, column: int) -> numbers.Cells:
    cells = (line.split(mark, column + 1)[column] for line in body.split(b"\n")[:-1])
    return np.array([cell.decode().strip() for cell in cells], numbers.TEXT)


class _Cells:
    """All of a file's cells, row after row, with one on each line."""

    def __init__(self, content: bytes, width: int) -> None:
        self.content: bytes | bytearray = content
        self._width = width

    @cached_property
    def _ends(self) -> NDArray[np.intp]:
        """Where the line before each cell ends, and where the last one does."""
        breaks = np.ones(len(self.content) + 1, np.bool_)
        np.equal(np.frombuffer(self.content, np.uint8), ord("\n"), out=breaks[1:])
        ends = np.flatnonzero(breaks)
        ends -= 1
        return ends

    def take_text(self, column: int) -> numbers.Cells:
        """Leaves zeros in its place. Raises ValueError for what only the usual reader can read."""
        starts, stops = (
            self._ends[column : -1 : self._width] + 1,
            self._ends[column + 1 :: self._width],
        )
        lengths = stops + 1 - starts
        places = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        places += np.arange(len(places))
        if isinstance(self.content, bytes):
            self.content = bytearray(self.content)
        content = np.frombuffer(self.content, np.uint8)
        texts = [text.strip() for text in content[places].tobytes().decode().split("\n")[:-1]]
        content[places], content[stops] = ord("0"), ord("\n")
        texts = [text[1:-1].strip() if text[:1] + text[1:][-1:] == '""' else text for text in texts]
        if '"' in (joined := "".join(texts)) or not joined.isprintable():
            raise ValueError
        return np.array(texts, numbers.TEXT)

    def spellings(self, gaps: NDArray[np.intp]) -> dict[int, dict[str, list[int]]]:
        """For each column, the rows of these gaps by how they are written."""
        found: dict[int, dict[str, list[int]]] = {}
        content = np.frombuffer(self.content, np.uint8)
        for word in filter(None, _MISSING if len(gaps) else ()):
            same = gaps[self._ends[gaps + 1] - self._ends[gaps] == len(word) + 1]
            for place, letter in enumerate(word.encode(), 1):
                same = same[content[self._ends[same] + place] == letter]
            for row, column in zip(*np.array(np.divmod(same, self._width)).tolist(), strict=True):
                found.setdefault(column, {}).setdefault(word.lower(), []).append(row)
        return found


def _is_rectangle(body: bytes, mark: bytes, width: int) -> bool:
    others = bytes(set(range(256)) - {*mark, *b"\n"})
    skeleton, row = body.translate(None, others), mark * (width - 1) + b"\n"
    return skeleton == row * (len(skeleton) // width)


def _numbers(cells: bytes | bytearray) -> np.ndarray | None:
    """One cell a line. As a single column, a wide table is read as quickly as a tall one."""
    import pyarrow
    from pyarrow import csv as arrow

    try:
        table = arrow.read_csv(
            pyarrow.BufferReader(cells),
            arrow.ReadOptions(use_threads=False, column_names=["cell"]),
            arrow.ParseOptions(quote_char=False, ignore_empty_lines=False),
            arrow.ConvertOptions(column_types={"cell": pyarrow.float64()}, null_values=_MISSING),
        )
    except pyarrow.ArrowException:
        return None
    values = np.asarray(table.column(0).to_numpy())
    # The parser takes more spellings of NaN than are known here.
    return values if np.count_nonzero(np.isnan(values)) == table.column(0).null_count else None
