"""Workbooks and Parquet files."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.data.first_reader import numbers
from fedsparse.data.first_reader.delimited import Row
from fedsparse.errors import InputError
from fedsparse.text import listing


def cell_text(value: object) -> str:
    """A typed cell as text that reads back as the same value under any convention."""
    if value is None:
        return ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    return str(value)


def read_workbook(content: bytes, sheet: str | None) -> Iterator[Row]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"it has no sheet {sheet!r}, only {listing(book.sheet_names)}.")
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
            if sheet in (None, name)
        }
    except CalamineError as error:
        raise InputError(f"it is not a readable workbook ({error}). Save it again.") from None
    tables = [name for name, rows in sheets.items() if _holds_table(rows)] or list(sheets)[:1]
    if len(tables) != 1:
        raise InputError(f"the sheets {listing(tables)} all hold tables. Pick one with --sheet.")
    for number, row in enumerate(sheets[tables[0]], 1):
        yield number, [cell_text(value) for value in row]


def _holds_table(rows: list[list[Any]]) -> bool:
    filled = (sum(bool(numbers.readings(cell_text(v))) for v in row[:50]) > 1 for row in rows[:50])
    return sum(filled) > 1


def read_parquet(content: bytes) -> list[tuple[str, Array | numbers.Cells]]:
    import pyarrow
    import pyarrow.parquet

    columns: list[tuple[str, Array | numbers.Cells]] = []
    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read()
        for name, column in zip(table.column_names, table.columns, strict=True):
            if pyarrow.types.is_integer(column.type) or pyarrow.types.is_floating(column.type):
                columns.append((name, column.cast(pyarrow.float64(), safe=False).to_numpy()))
            else:
                texts = [cell_text(value).strip() for value in column.to_pylist()]
                columns.append((name, np.array(texts, numbers.TEXT)))
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}). Save it again.") from None
    return columns
