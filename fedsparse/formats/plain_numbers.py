"""The quick way through a large file that is one header and then nothing but plain numbers."""

import csv

import numpy as np

from fedsparse.formats import numbers
from fedsparse.formats.draft import Draft
from fedsparse.formats.options import FileOptions

# Below this, loading the parser takes longer than the usual reader does.
_SMALLEST = 200_000
_MISSING = ("", "?", ".", "NA", "N/A", "NaN", "nan", "null", "NULL")


def read(content: bytes, source: str, options: FileOptions) -> Draft | None:
    """None wherever the usual reader has anything to work out. Otherwise both give the same."""
    usual = options.transpose or options.skip_rows or options.encoding or options.header is False
    if len(content) < _SMALLEST or usual or options.decimal == ",":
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
    if delimiter not in "\t|," or "\0" in line or not all(map(numbers.is_word, header)):
        return None
    body = (body.replace(b"\r\n", b"\n") if b"\r" in body else body).rstrip(b"\n") + b"\n"
    mark = delimiter.encode()
    if b"\r" in body or len(header) < 2 or not _is_rectangle(body, mark, len(header)):
        return None
    values = _numbers(body.replace(mark, b"\n"))
    if values is None:
        return None
    table = values.reshape(-1, len(header))
    if np.isnan(table[np.isnan(table[:, 0])]).all(axis=1).any():
        return None
    return Draft(source, header, list(table.T), [], range(2, len(table) + 2), delimiter)


def _is_rectangle(body: bytes, mark: bytes, width: int) -> bool:
    others = bytes(set(range(256)) - {*mark, *b"\n"})
    skeleton, row = body.translate(None, others), mark * (width - 1) + b"\n"
    return skeleton == row * (len(skeleton) // width)


def _numbers(cells: bytes) -> np.ndarray | None:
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
