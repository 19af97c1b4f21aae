"""Parquet files. Only their columns of text are ever guessed at."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats import numbers, sizes
from fedsparse.formats.draft import Draft, Foreign


def read(content: bytes, source: str, most_bytes: int) -> Draft:
    import pyarrow
    import pyarrow.parquet

    columns: list[Array | numbers.Cells] = []
    foreign: dict[int, Foreign] = {}
    spellings: dict[int, Callable[[], numbers.Cells]] = {}
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        if _unpacked_bytes(file.metadata) > most_bytes:
            raise sizes.too_large(most_bytes)
        table = file.read()
        names = table.column_names
        for position, (name, column) in enumerate(zip(names, table.columns, strict=True)):
            values, filled = _values(column), len(column) - column.null_count
            if values is None:
                kind = "dates" if pyarrow.types.is_temporal(column.type) else "text"
                fault = f"the column {name!r} holds {column.type}, not numbers. Leave it out."
                values, foreign[position] = (
                    np.full(len(column), np.nan),
                    Foreign(kind, fault, filled),
                )
            elif pyarrow.types.is_boolean(column.type):
                foreign[position] = Foreign("true or false", filled=filled)
            elif _may_lose_digits(column.type):
                spellings[position] = partial(_as_text, column)
            columns.append(values)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"it is not a readable Parquet file ({error}). Save it again.") from None
    return Draft(
        source, names, columns, [], foreign=foreign, index=_pandas_index(table), spellings=spellings
    )


def _unpacked_bytes(metadata: Any) -> int:
    """A run of equal values takes next to nothing in the file, and a double each in the table."""
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    doubles = np.float64().nbytes * metadata.num_columns
    return sum(max(group.total_byte_size, group.num_rows * doubles) for group in groups)


def _may_lose_digits(kind: Any) -> bool:
    """As doubles, long identifiers would merge."""
    from pyarrow import types

    kind = kind.value_type if types.is_dictionary(kind) else kind
    return bool(types.is_int64(kind) or types.is_uint64(kind) or types.is_decimal(kind))


def _as_text(column: Any) -> numbers.Cells:
    cells = ("" if cell is None else str(cell) for cell in column.to_pylist())
    return np.array(list(cells), numbers.TEXT)


def _pandas_index(table: Any) -> frozenset[int]:
    try:
        listed = table.schema.pandas_metadata["index_columns"]
        return frozenset(j for j, name in enumerate(table.column_names) if name in listed)
    except (TypeError, KeyError, ValueError, RecursionError):
        return frozenset()  # Another program wrote the file.


def _values(column: Any) -> Array | numbers.Cells | None:
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if types.is_decimal(kind):
        # By way of its digits, since the direct cast can miss the nearest double.
        column = column.cast(pyarrow.string())
    elif types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return np.array([(text or "").strip() for text in column.to_pylist()], numbers.TEXT)
    elif not any(
        test(kind)
        for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_null)
    ):
        return None
    return np.asarray(column.cast(pyarrow.float64(), safe=False).to_numpy())
