"""The files of Stata, SPSS and SAS. Whatever they declare to be missing is read as missing."""

import io
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.data import numbers
from fedsparse.data.classify import Draft, Foreign
from fedsparse.data.options import FileOptions
from fedsparse.errors import InputError

# Each format's name, how it starts, and pyreadstat's name for it.
_FORMATS = {
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "dta"),
    "SPSS": (rb"\$FL[23]", "sav"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", "sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "xport"),
}


def format_of(content: bytes) -> str | None:
    return next((name for name, (start, _) in _FORMATS.items() if re.match(start, content)), None)


def read(content: bytes, source: str, kind: str, options: FileOptions) -> Draft:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"it is in the {kind} format. Export it as CSV, or install pyreadstat, which is the "
            "extra `stats` of fedsparse."
        ) from None
    # The format holds no count of rows, so the library reads a cut file as a shorter one.
    if kind == "SAS transport" and len(content) % 80:
        raise InputError(f"it is not a readable {kind} file, as it is cut off. Copy it again.")
    reader = getattr(pyreadstat, f"read_{_FORMATS[kind][1]}")
    try:
        table, meta = reader(io.BytesIO(content), output_format="dict", encoding=options.encoding)
    except MemoryError:
        raise
    except Exception as error:  # A damaged file lets several kinds of error out.
        raise InputError(
            f"it is not a readable {kind} file ({error!s:.200}). Copy it again, pass --encoding, "
            "or export it as CSV."
        ) from None
    columns: list[Array | numbers.Cells] = []
    foreign, coded = {}, []
    for position, (name, cells) in enumerate(table.items()):
        if (values := _values(list(cells))) is None:
            fault = f"the column {name!r} holds dates or times, not numbers. Leave it out."
            values, foreign[position] = np.full(len(cells), np.nan), Foreign("dates", fault)
        elif _all_labelled(values, meta.variable_value_labels.get(name, ())):
            coded.append(position)
        columns.append(values)
    return Draft(source, [str(name) for name in table], columns, [], foreign=foreign, coded=coded)


def _all_labelled(values: Array | numbers.Cells, labelled: Collection[object]) -> bool:
    """Two categories make a sound column whatever their numbers. Three or more may not."""
    if len(labelled) < 3 or values.dtype.kind != "f":
        return False
    found = np.unique(values[~np.isnan(values)]).tolist()
    return len(found) >= 3 and all(value in labelled for value in found)


def _values(cells: list[Any]) -> Array | numbers.Cells | None:
    if any(isinstance(cell, str) for cell in cells):
        return np.array([c.strip() if isinstance(c, str) else "" for c in cells], numbers.TEXT)
    try:
        return np.array([np.nan if cell is None else cell for cell in cells], np.float64)
    except TypeError:
        return None
