"""The public bounds file of differential privacy."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from fedsparse.data import delimited, numbers
from fedsparse.data.columns import keys
from fedsparse.data.options import FileOptions
from fedsparse.errors import InputError
from fedsparse.protocol.job import Bound
from fedsparse.protocol.schema import explain
from fedsparse.storage import read_bytes
from fedsparse.text import from_cell, listing

_RANGE = re.compile(r"(?P<low>[-+]?[\d.][\d.eE+-]*):(?P<high>[-+]?[\d.][\d.eE+-]*)")


def as_range(given: object) -> dict[str, str] | None:
    """The fields of LOW:HIGH, or None for a file's name."""
    match = _RANGE.fullmatch(str(given))
    return match.groupdict() if match else None


def read_bounds(path: Path) -> tuple[Bound, ...]:
    """Delimited text with a column's name, its low bound and its high bound in each row."""
    content = read_bytes(path)
    bounds = []
    try:
        rows = [row for row in delimited.read(content, FileOptions(), [])[0] if any(row[1])]
        for index, (number, cells) in enumerate(rows):
            if len(cells) != 3:
                raise InputError(f"row {number} has {len(cells)} cells.")
            if index == 0 and all(numbers.is_word(cell.strip()) for cell in cells):
                continue
            if not (cells[1].strip() and cells[2].strip()):
                raise InputError(
                    f"row {number}, {cells[0]!r}, has no range. Fill it in or delete it."
                )
            try:
                fields = {"column": from_cell(cells[0].strip()), "low": cells[1], "high": cells[2]}
                bounds.append(Bound.model_validate(fields))
            except ValidationError as error:
                raise InputError(f"row {number}: {explain(error)}.") from None
        if not bounds or len(keys(bound.column for bound in bounds)) < len(bounds):
            raise InputError("it names no column, or one twice.")
    except InputError as error:
        raise InputError(f"{path}: {error} Give one row a column: name,low,high.") from None
    return tuple(bounds)


def bounds_from(
    given: Any, names: Sequence[str], labels: Sequence[Any] | None
) -> tuple[Bound, ...]:
    """From one pair, a pair for each column, lows and highs, or a mapping by label."""
    if isinstance(given, Mapping):
        known = range(len(names)) if labels is None else labels
        if absent := [str(label) for label in known if label not in given]:
            raise InputError(f"bounds has no range for {listing(absent)}. Add them.")
        shapes = [np.array([given[label] for label in known], np.float64)]
    else:
        pairs = np.array(np.broadcast_arrays(*given) if np.iterable(given) else (), np.float64)
        shapes = [np.tile(pairs, (len(names), 1))] if pairs.shape == (2,) else [pairs, pairs.T]
    shapes = [pairs for pairs in shapes if pairs.shape == (len(names), 2)]
    # Two columns' ranges can be read either way round.
    ordered = [pairs for pairs in shapes if (pairs[:, 0] < pairs[:, 1]).all()] or shapes[:1]
    if not ordered or not np.array_equal(ordered[0], ordered[-1]):
        raise InputError(
            f"bounds must give a (low, high) for each of the {len(names)} features, in a way that "
            "has one reading. A mapping from their labels or positions to pairs always does."
        )
    rows = zip(names, ordered[0].tolist(), strict=True)
    return tuple(Bound(column=name, low=low, high=high) for name, (low, high) in rows)
