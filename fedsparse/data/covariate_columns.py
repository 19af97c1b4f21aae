"""Taking the covariates out of a data frame or an array, for the estimator."""

import numbers
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from fedsparse.tables.base import Mask
from fedsparse.text import listing

Labels = dict[str, list[object]]


def split(table: Any, labels: Sequence[object] | None, adjust: Any) -> tuple[Any, Labels]:
    """The other columns, and each covariate's cells. `labels` are a data frame's."""
    if labels is None:
        table = table.tocsr() if hasattr(table, "tocsr") else table
        table = table if hasattr(table, "shape") else np.asarray(table, object)
    known = list(range(table.shape[-1])) if labels is None else list(labels)
    places = {}
    for entry in [adjust] if np.ndim(adjust) == 0 else adjust:
        name = entry if isinstance(entry, str) else f"column {entry}"
        if entry in known:
            places[name] = known.index(entry)
        elif isinstance(entry, numbers.Integral) and 0 <= int(entry) < len(known):
            places[name] = int(entry)
        else:
            raise ValueError(
                f"X has no column {entry!r} for adjust. Give labels or positions from "
                f"{listing(map(str, known))}."
            )
    rest = [j for j in range(len(known)) if j not in places.values()]
    cells = {name: _cells(table, known[j], labels is None) for name, j in places.items()}
    if labels is None:
        return table[:, rest], cells
    kept = [known[j] for j in rest]
    return table.select(kept) if hasattr(table, "column_names") else table[kept], cells


def of_rows(covariates: Labels, rows: Mask) -> Labels:
    return {name: list(compress(cells, rows)) for name, cells in covariates.items()}


def _cells(table: Any, label: Any, is_array: bool) -> list[object]:
    column = table[:, [label]] if is_array else table[label]
    column = column.toarray() if hasattr(column, "toarray") else column
    cells = np.asarray(column, np.object_).ravel().tolist()
    if str(getattr(column, "dtype", "")) == "category":
        return [str(cell) for cell in cells]
    return [float(cell) if isinstance(cell, numbers.Real) else cell for cell in cells]
