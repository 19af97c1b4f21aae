"""Excel workbooks."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.delimited import Row
from fedsparse.text import listing


def read(content: bytes, sheet: str | None, notes: list[str], *, guess: bool) -> Iterator[Row]:
    """With `guess`, the one sheet that looks like a table is taken."""
    sheets = _sheets(content, sheet)
    filled = [name for name, rows in sheets.items() if rows and (not guess or _holds_table(rows))]
    tables = filled or list(sheets)[:1]
    if not tables:
        raise InputError("it has no sheet. Give a table with one sample a row.")
    if len(tables) > 1:
        raise InputError(f"the sheets {listing(tables)} could be the table. Pick one with --sheet.")
    if len(sheets) > 1:
        notes.append(f"read the sheet {tables[0]!r}; --sheet picks another")
    for number, row in enumerate(sheets[tables[0]], 1):
        yield number, [numbers.cell_text(value) for value in row]


def _sheets(content: bytes, sheet: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook

    try:
        with _without_stderr():
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            sheets = {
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
    if sheet is not None and not sheets:
        raise InputError(f"it has no sheet {sheet!r}, only {listing(book.sheet_names)}.")
    return sheets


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
