"""Public ranges for differential privacy, as a flag or a Python argument gives them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedsparse.errors import InputError
from fedsparse.protocol.guarantee import Bound
from fedsparse.text import listing

_RANGE = re.compile(r"(?P<low>[-+]?[\d.][\d.eE+-]*):(?P<high>[-+]?[\d.][\d.eE+-]*)")


def as_range(given: object) -> dict[str, str] | None:
    """The fields of LOW:HIGH, or None for a file's name."""
    match = _RANGE.fullmatch(str(given))
    return match.groupdict() if match else None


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
