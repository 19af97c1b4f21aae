"""`sum-buckets`: the count, and histograms of the values by their sign and their power of four."""

import math

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.protocol.private import SumBuckets
from fedsparse.trusted.clipping import ROW, normalised, over_standardised_rows
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release, squares, sums
from fedsparse.trusted.transformations import Statistic


def bucket_weight(columns: int) -> int:
    """What one value adds to its column's histogram. A row then has length at most ROW."""
    return math.isqrt(ROW**2 // columns)


@release(SumBuckets, since=3)
def sum_buckets(request: SumBuckets, ranges: Ranges) -> Statistic:
    squares.require_few_draws(request)
    histograms = _one_for_all if request.together else _one_for_each

    def term(rows: Array) -> Array:
        return sums.with_count(rows, histograms(rows, request))

    return Statistic(over_standardised_rows(term, request, ranges), sums.SENSITIVITY, acute=True)


def _one_for_each(rows: Array, request: SumBuckets) -> Array:
    """Each value lands in one bucket of its own column."""
    cells = _buckets(rows, request) + request.buckets * np.arange(rows.shape[1])
    counts = np.bincount(cells[np.isfinite(rows)], minlength=request.length - 1)
    return (counts * bucket_weight(rows.shape[1])).astype(np.float64)


def _one_for_all(rows: Array, request: SumBuckets) -> Array:
    """Each row's own histogram, without its zeros, is brought to the length ROW."""
    cells = _buckets(rows, request) + request.buckets * np.arange(len(rows))[:, None]
    counted = np.isfinite(rows) & (rows != 0)
    counts = np.bincount(cells[counted], minlength=len(rows) * request.buckets)
    of_each_row = counts.reshape(-1, request.buckets).astype(np.float64)
    return np.asarray(normalised(of_each_row, ROW).sum(axis=0))


def _buckets(rows: Array, request: SumBuckets) -> NDArray[np.intp]:
    """They run from the largest negative values, through zero, to the largest positive."""
    zero = request.buckets // 2
    powers = (np.frexp(rows)[1] + 1) // 2
    signs = np.where(np.isfinite(rows), np.sign(rows), 0).astype(np.intp)
    return np.asarray(zero + signs * (powers - request.lowest + 1).clip(1, zero))
