"""`sum-rows` and `sum-sizes`: the count, and the sum of the rows or of their entries' sizes."""

import math
from collections.abc import Callable, Sized

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import Clipped, SumRows, SumSizes
from fedsparse.trusted.cells import Cells
from fedsparse.trusted.clipping import COUNT, MOST_ROWS, ROW, WholeRows, over_standardised_cells
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release
from fedsparse.trusted.transformations import Statistic

SENSITIVITY = math.isqrt(COUNT**2 + ROW**2) + 1
"""A row adds COUNT to the first entry, and a vector no longer than ROW to the rest."""
FINE = 2**11
"""Rows are added up in steps this many times finer, and their total is rounded once."""


def with_count(rows: Sized, sums: Array) -> Array:
    return np.concatenate([[COUNT * len(rows)], sums])


def fine_sum(whole: WholeRows) -> Array:
    """Each row times a whole weight of its own, which leaves it no longer than FINE * `room`.

    Rounding moves each entry of a total by at most 1/2. So two totals of n entries end up at most
    sqrt(n) further apart, and the room is short of ROW by more than that.
    """
    room = ROW - math.isqrt(whole.cells.shape[1]) - 1
    weights = FINE * room // whole.lengths(room)
    return whole.cells.transposed_times(weights)[:, 0]


def counted_sum(
    fine: Callable[[Cells], Array],
    request: Clipped,
    ranges: Ranges,
    *,
    acute: bool,
    most_rows: int = MOST_ROWS,
) -> Statistic:
    """The count, and the total of what `fine` gives for each block, in ordinary steps."""

    def term(rows: Cells) -> Array:
        return np.concatenate([[FINE * COUNT * len(rows)], fine(rows)])

    total = over_standardised_cells(term, request, ranges, most_rows)
    return Statistic(lambda table: np.rint(total(table) / FINE), SENSITIVITY, acute)


@release(SumRows, since=2)
def sum_rows(request: SumRows, ranges: Ranges) -> Statistic:
    return counted_sum(lambda rows: fine_sum(WholeRows(rows)), request, ranges, acute=False)


@release(SumSizes, since=2)
def sum_sizes(request: SumSizes, ranges: Ranges) -> Statistic:
    def fine(rows: Cells) -> Array:
        return fine_sum(WholeRows(rows.mapped(np.square if request.squared else np.abs)))

    return counted_sum(fine, request, ranges, acute=True)
