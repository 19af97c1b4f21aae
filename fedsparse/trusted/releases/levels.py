"""`sum-levels`: the count, and the sums of each row's mean and of the logarithm of its length."""

import math

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import SumLevels
from fedsparse.trusted.cells import Cells
from fedsparse.trusted.clipping import ROW, over_standardised_cells, rounded
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release
from fedsparse.trusted.transformations import Statistic

SENSITIVITY = math.isqrt(3 * ROW**2) + 1
"""A row adds three numbers, each from -ROW to ROW."""
LOG_RANGE = 3
"""A row's length is told apart from 2^-3 to 2^3 times the usual."""
# A row's entries are first cut to this many steps for each unit, so that their sums are exact.
_STEPS = 2**11


@release(SumLevels, since=3)
def sum_levels(request: SumLevels, ranges: Ranges) -> Statistic:
    return Statistic(over_standardised_cells(_term, request, ranges), SENSITIVITY)


def _term(rows: Cells) -> Array:
    whole = rows.mapped(lambda values: rounded(values / 2**LOG_RANGE, 2**LOG_RANGE * _STEPS))
    means = whole.row_sums() / (rows.shape[1] * _STEPS)
    mean_squares = whole.mapped(np.square).row_sums() / (rows.shape[1] * _STEPS**2)
    # A library's logarithm may round a value by its place in the array, and so by the other rows.
    # This one is exact at powers of two and straight between them.
    mantissas, exponents = np.frexp(np.maximum(mean_squares, 4.0**-LOG_RANGE))
    logarithms = (exponents + 2 * mantissas - 2) / 2
    levels = np.hstack([np.ones_like(means), means, logarithms / LOG_RANGE])
    return np.asarray(np.rint(levels.clip(-1, 1) * ROW).sum(axis=0))
