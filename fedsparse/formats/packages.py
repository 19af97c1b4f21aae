"""The files of Stata, SPSS and SAS. Whatever they declare to be missing is read as missing."""

import json
import os
import re
import subprocess
import sys
from base64 import b64decode
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.draft import Draft, Foreign
from fedsparse.formats.options import FileOptions

# Each format's name, how it starts, and pyreadstat's name for it.
_FORMATS = {
    "Stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "dta"),
    "SPSS": (rb"\$FL[23]", "sav"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", "sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "xport"),
}
# The display formats of dates and times: Stata's, and then those of SPSS and SAS.
_DATE_FORMAT = re.compile(
    r"%-?(t[cCd]|d).*|"
    r"([AEJS]?DATE|DATETIME|D?TIME|YMDHMS|(YYMMDD|MMDDYY|DDMMYY)[A-Z]?|WEEKDAT[EX]|DTDATE|"
    r"DATEAMPM|MDYAMPM|HHMM|TOD|TIMEAMPM|(B|E|IS)8601[A-Z]{2})[\d.]*"
)


def format_of(content: bytes) -> str | None:
    return next((name for name, (start, _) in _FORMATS.items() if re.match(start, content)), None)


def read(content: bytes, source: str, kind: str, options: FileOptions, *, guess: bool) -> Draft:
    """With `guess`, only a column's cells tell that it holds dates, so an empty one does not."""
    if not find_spec("pyreadstat"):
        raise InputError(
            f"it is in the {kind} format. Export it as CSV, or install pyreadstat, which is the "
            "extra `stats` of fedsparse."
        )
    # The format holds no count of rows, so the library reads a cut file as a shorter one.
    if kind == "SAS transport" and len(content) % 80:
        raise InputError(f"it is not a readable {kind} file, as it is cut off. Copy it again.")
    parsed = _parse(content, kind, options.encoding)
    columns: list[Array | numbers.Cells] = []
    foreign, coded = {}, {}
    for position, column in enumerate(parsed):
        declared = column["type"] == "numbers" and _DATE_FORMAT.fullmatch(column["format"])
        if column["type"] == "dates" or (declared and not guess):
            fault = f"the column {column['name']!r} holds dates or times, not numbers."
            foreign[position] = Foreign("dates", f"{fault} Leave it out.", column["dates"])
        elif column["labelled"] is not None:
            coded[position] = _codes(column["labelled"])
        cells, text = column["cells"], column["type"] == "text"
        columns.append(np.array(cells, numbers.TEXT) if text else np.frombuffer(b64decode(cells)))
    names = [column["name"] for column in parsed]
    return Draft(source, names, columns, [], foreign=foreign, coded=coded)


def _parse(content: bytes, kind: str, encoding: str | None) -> Any:
    """The columns and their labelled values. In a child, as damage can crash the library."""
    module = "fedsparse.formats.packages_child"
    child = subprocess.run(
        [sys.executable, "-P", "-m", module, _FORMATS[kind][1], encoding or ""],
        input=content,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        check=False,
    )
    if child.returncode == 0:
        return json.loads(child.stdout)
    said = child.stderr.decode(errors="replace").strip().splitlines()
    cause = said[-1] if said and child.returncode > 0 else "it crashed or exhausted the reader"
    raise InputError(
        f"it is not a readable {kind} file ({cause:.200}). Copy it again, pass --encoding, "
        "or export it as CSV."
    )


def _codes(labelled: Iterable[tuple[object, object]]) -> dict[float, str]:
    """SPSS may store the numbers as text."""
    return {
        value: str(label)
        for code, label in labelled
        for value in numbers.readings(numbers.cell_text(code)).values()
    }
