"""The files of Stata, SPSS and SAS. Whatever they declare to be missing is read as missing."""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Iterable
from importlib.util import find_spec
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
    if not find_spec("pyreadstat"):
        raise InputError(
            f"it is in the {kind} format. Export it as CSV, or install pyreadstat, which is the "
            "extra `stats` of fedsparse."
        )
    # The format holds no count of rows, so the library reads a cut file as a shorter one.
    if kind == "SAS transport" and len(content) % 80:
        raise InputError(f"it is not a readable {kind} file, as it is cut off. Copy it again.")
    table, labels = _parse(content, kind, options.encoding)
    columns: list[Array | numbers.Cells] = []
    foreign, coded = {}, {}
    for position, (name, cells) in enumerate(table.items()):
        if (values := _values(list(cells))) is None:
            fault = f"the column {name!r} holds dates or times, not numbers. Leave it out."
            values, foreign[position] = np.full(len(cells), np.nan), Foreign("dates", fault)
        elif name in labels:
            coded[position] = _codes(labels[name])
        columns.append(values)
    return Draft(source, [str(name) for name in table], columns, [], foreign=foreign, coded=coded)


def _parse(content: bytes, kind: str, encoding: str | None) -> Any:
    """The columns and their values' labels. In a child, as a damaged file can crash the library."""
    module = "fedsparse.data.packages_child"
    child = subprocess.run(
        [sys.executable, "-P", "-m", module, _FORMATS[kind][1], encoding or ""],
        input=content,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        check=False,
    )
    if child.returncode == 0:
        return pickle.loads(child.stdout)
    said = child.stderr.decode(errors="replace").strip().splitlines()
    cause = said[-1] if said and child.returncode > 0 else "it crashed or exhausted the reader"
    raise InputError(
        f"it is not a readable {kind} file ({cause:.200}). Copy it again, pass --encoding, "
        "or export it as CSV."
    )


def _codes(labelled: Iterable[object]) -> frozenset[float]:
    """SPSS may store the numbers as text."""
    return frozenset(
        value for code in labelled for value in numbers.readings(numbers.cell_text(code)).values()
    )


def _values(cells: list[Any]) -> Array | numbers.Cells | None:
    if any(isinstance(cell, str) for cell in cells):
        return np.array([c.strip() if isinstance(c, str) else "" for c in cells], numbers.TEXT)
    try:
        return np.array([np.nan if cell is None else cell for cell in cells], np.float64)
    except TypeError:
        return None
