"""The process in which pyreadstat reads a file: bytes in, and its columns out as JSON."""

import io
import json
import math
import sys
from typing import Any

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
            "labelled": list(labels[name]) if name in labels else None,
            **_cells(list(cells)),
        }
        for name, cells in table.items()
    ]
    sys.stdout.write(json.dumps(columns, default=str))


def _cells(cells: list[Any]) -> dict[str, object]:
    if any(isinstance(cell, str) for cell in cells):
        return {"type": "text", "cells": [c.strip() if isinstance(c, str) else "" for c in cells]}
    try:
        return {"type": "numbers", "cells": [math.nan if c is None else float(c) for c in cells]}
    except TypeError:
        return {"type": "dates", "cells": [math.nan] * len(cells)}


if __name__ == "__main__":
    main(*sys.argv[1:])
