"""The process in which pyreadstat reads a file: bytes in, and its columns out as JSON."""

import io
import json
import sys
from base64 import b64encode
from typing import Any

import numpy as np
import pyreadstat


def main(kind: str, encoding: str) -> None:
    reader, content = getattr(pyreadstat, f"read_{kind}"), io.BytesIO(sys.stdin.buffer.read())
    try:
        table, meta = reader(content, output_format="dict", encoding=encoding or None)
    except Exception as error:  # A damaged file lets several kinds of error out.
        sys.exit(" ".join(str(error).split()) or type(error).__name__)
    labels = meta.variable_value_labels
    columns = [
        {
            "name": str(name),
            "labelled": list(labels[name].items()) if name in labels else None,
            "format": meta.original_variable_types.get(name) or "",
            **_cells(list(cells)),
        }
        for name, cells in table.items()
    ]
    sys.stdout.write(json.dumps(columns, default=str))


def _cells(cells: list[Any]) -> dict[str, object]:
    if any(isinstance(cell, str) for cell in cells):
        return {"type": "text", "cells": [c.strip() if isinstance(c, str) else "" for c in cells]}
    try:
        kind, values = "numbers", np.array(cells, np.float64)
    except TypeError:
        kind, values = "dates", np.full(len(cells), np.nan)
    # Writing numbers as text takes several times as long as reading the file.
    encoded = b64encode(values.tobytes()).decode()
    # Only NaN differs from itself.
    filled = sum(c is not None and c == c for c in cells) if kind == "dates" else 0
    return {"type": kind, "cells": encoded, "dates": filled}


if __name__ == "__main__":
    main(*sys.argv[1:])
