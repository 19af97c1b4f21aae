"""Excel workbooks."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fedsparse.errors import InputError
from fedsparse.formats import numbers, sheet_looks, sizes
from fedsparse.formats.options import FileOptions
from fedsparse.formats.sheet import Sheet
from fedsparse.text import listing


def sheets(content: bytes, options: FileOptions) -> dict[str, Sheet]:
    looks = sheet_looks.read(content, options.sheet, sizes.most_bytes(options.max_gb))
    values = _values(content, options.sheet)
    return {name: Sheet(rows, looks.get(name), options) for name, rows in values.items()}


def table_sheet(content: bytes, options: FileOptions, notes: list[str], *, guess: bool) -> Sheet:
    """With `guess`, the one sheet that looks like a table is taken."""
    found = sheets(content, options)
    filled = [n for n, s in found.items() if s.values and (not guess or _holds_table(s.values))]
    tables = filled or list(found)[:1]
    if not tables:
        raise InputError("it has no sheet. Give a table with one sample a row.")
    if len(tables) > 1:
        raise InputError(f"the sheets {listing(tables)} could be the table. Pick one with --sheet.")
    if len(found) > 1:
        notes.append(f"read the sheet {tables[0]!r}; --sheet picks another")
    return found[tables[0]]


def _values(content: bytes, sheet: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook

    try:
        with _without_stderr():
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            values = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
                if sheet in (None, name)
            }
    except (KeyboardInterrupt, MemoryError):
        raise
    # A panic in the library's Rust code is no Exception.
    except BaseException as error:
        raise InputError(
            f"it is not a readable workbook ({error!s:.200}). Save it again, or as CSV."
        ) from None
    if sheet is not None and not values:
        raise InputError(f"it has no sheet {sheet!r}, only {listing(book.sheet_names)}.")
    return values


@contextmanager
def _without_stderr() -> Iterator[None]:
    """Rust prints a panic there before Python can catch it."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _holds_table(rows: list[list[Any]]) -> bool:
    texts = (map(numbers.cell_text, row[:50]) for row in rows[:50])
    return sum(sum(bool(numbers.readings(text)) for text in row) > 1 for row in texts) > 1
