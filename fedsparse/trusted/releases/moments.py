"""`release`, the only one of `gram`: the count, the sums and all products of pairs of columns."""

import math

import numpy as np

from fedsparse.arrays import Array, to_triangle
from fedsparse.errors import ProtocolError
from fedsparse.protocol import limits
from fedsparse.protocol.session import Release
from fedsparse.trusted.clipping import SQUARED_BLOCK_CELLS, Rows, blocks_of, summed
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release
from fedsparse.trusted.transformations import Statistic

GRID = 1024
"""Steps from the middle of a range to either end."""


def sensitivity(columns: int) -> float:
    """A row y adds the upper triangle of yy', and no entry of that exceeds GRID^2."""
    return math.nextafter(GRID**2 * math.sqrt((columns + 1) * (columns + 2) / 2), math.inf)


def on_grid(rows: Array, ranges: Ranges) -> Array:
    """The rows y: GRID, and then whole numbers from -GRID to GRID. A gap takes the middle."""
    unit = np.nan_to_num(((rows - ranges.middle) / ranges.half_width).clip(-1, 1))
    return np.asarray(np.rint(GRID * np.hstack([np.ones((len(rows), 1)), unit])))


@release(Release, since=1)
def moments(request: Release, ranges: Ranges) -> Statistic:
    if (columns := len(ranges.low)) > limits.GRAM_FEATURES:
        raise ProtocolError("the Gram matrix asked for is beyond the size limit")

    def term(rows: Array) -> Array:
        whole = on_grid(rows, ranges)
        return to_triangle(whole.T @ whole)

    def function(table: Rows) -> Array:
        blocks = blocks_of(table, range(columns), SQUARED_BLOCK_CELLS)
        return summed(term, blocks, np.empty((0, columns)))

    return Statistic(function, sensitivity(columns))
