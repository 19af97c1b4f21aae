"""Two runs that differ by one record give that record."""

import numpy as np

from fedsparse.arrays import TINY, Array, norm
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.outcomes import UnsettledError

# Of a column's spread. Two sums that are closer differ only by rounding.
_SAME_SUM = 1e-9


def difference(first: ColumnMoments, second: ColumnMoments, units: Array) -> tuple[Array, float]:
    """The record added or removed, with NaN where it has no value, and a check on it.

    The record comes from the sums alone, so the sums of squares are left to check it. Where one
    record replaced another, both are needed, and the record is the one in the first run.
    """
    change = first.minus(second)
    if change.rows == 0:
        return _replaced(change, units)
    sign = np.sign(change.rows)
    # A column that only one of the runs dropped differs by all its values.
    held = (change.counts != 0) & (np.abs(change.counts) <= abs(change.rows))
    if not held.any():
        raise UnsettledError("no column can be compared between the two runs")
    offset, squares = sign * change.deviations / units, sign * change.squares / units**2
    check = norm((offset**2 - squares)[held]) / max(norm(squares[held]), TINY)
    return np.where(held, change.centre + offset * units, np.nan), check


def _replaced(change: ColumnMoments, units: Array) -> tuple[Array, float]:
    differs = (np.abs(change.deviations) > _SAME_SUM * units) & (change.counts == 0)
    if not differs.any():
        raise UnsettledError("the two runs have the same sums, so no record differs")
    gap = np.where(differs, change.deviations, np.nan)
    # From x - y and x^2 - y^2. Nothing is left over to check them with.
    return change.centre + (gap + change.squares / gap) / 2, np.inf
