"""`sum-rows` and `sum-sizes`: the count, and the sum of the rows or of their entries' sizes."""

import math

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import SumRows, SumSizes
from fedsparse.trusted.clipping import COUNT, ROW, clipped, over_standardised_rows
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release
from fedsparse.trusted.transformations import Statistic

SENSITIVITY = math.isqrt(COUNT**2 + ROW**2) + 1
"""A row adds COUNT to the first entry, and a vector no longer than ROW to the rest."""


def with_count(rows: Array, sums: Array) -> Array:
    return np.concatenate([[COUNT * len(rows)], sums])


@release(SumRows, since=2)
def sum_rows(request: SumRows, ranges: Ranges) -> Statistic:
    def term(rows: Array) -> Array:
        return with_count(rows, clipped(rows, ROW).sum(axis=0))

    return Statistic(over_standardised_rows(term, request, ranges), SENSITIVITY)


@release(SumSizes, since=2)
def sum_sizes(request: SumSizes, ranges: Ranges) -> Statistic:
    def term(rows: Array) -> Array:
        sizes = np.abs(clipped(rows * rows if request.squared else rows, ROW))
        return with_count(rows, sizes.sum(axis=0))

    return Statistic(over_standardised_rows(term, request, ranges), SENSITIVITY, acute=True)
