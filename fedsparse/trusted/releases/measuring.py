"""`sum-entries`, `sum-halves` and `sum-variances`, which measure columns and finished lists.

In each, a row gives one vector by itself. It then adds the count and either that vector, clipped to
the length ROW, or ROW in the one bucket that holds its length. So all share one sensitivity.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.protocol.private import (
    LENGTH_BUCKETS,
    Measuring,
    SumEntries,
    SumHalves,
    SumVariances,
)
from fedsparse.trusted.clipping import BLOCK_CELLS, ROW, Term, clipped, over_standardised_rows
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import products, release, sums
from fedsparse.trusted.transformations import Statistic

SIGN_WEIGHT = 0.5
"""Of each half's own sign, beside the product of the two."""
# For scoring, a row is clipped only where its entries are on average this large.
_SCORING_RADIUS = 16
_LARGEST = 1e300


def _measured(
    vectors: Term, request: Measuring, ranges: Ranges, *, positive: bool = False
) -> Statistic:
    def term(rows: Array) -> Array:
        scaled = vectors(rows) / request.radius
        if request.histogram:
            counts = np.bincount(_bucket_of_each(scaled), minlength=LENGTH_BUCKETS)
            return sums.with_count(rows, (counts * ROW).astype(np.float64))
        return sums.with_count(rows, clipped(_directions_kept(scaled), ROW).sum(axis=0))

    # A row's vector may be far longer than the row, so a block holds that many fewer rows.
    cells = BLOCK_CELLS * len(request.centre) // max(request.entries, len(request.centre))
    function = over_standardised_rows(term, request, ranges, cells)
    return Statistic(function, sums.SENSITIVITY, acute=positive or request.histogram)


def _largest_entries(vectors: Array) -> Array:
    return np.asarray(np.abs(np.nan_to_num(vectors)).max(axis=1, keepdims=True).clip(max=_LARGEST))


def _directions_kept(vectors: Array) -> Array:
    """`clipped` limits each entry first, which would bend a long vector and not just shorten it."""
    return np.asarray(vectors / np.maximum(_largest_entries(vectors), 1))


def _bucket_of_each(vectors: Array) -> NDArray[np.intp]:
    """By whole numbers and powers of two, so that no length is rounded by the other rows."""
    exponents = np.frexp(_largest_entries(vectors))[1]
    whole = np.rint(np.nan_to_num(np.ldexp(vectors, -exponents)).clip(-1, 1) * ROW)
    squares = np.einsum("ij,ij->i", whole, whole) / ROW**2
    powers = exponents[:, 0] + (np.frexp(squares)[1] + 1) // 2
    return np.asarray(powers.clip(0, LENGTH_BUCKETS - 1), np.intp)


@release(SumEntries, since=4)
def sum_entries(request: SumEntries, ranges: Ranges) -> Statistic:
    vectors: dict[str, Term] = {
        "gaps": lambda rows: np.isnan(rows).astype(np.float64),
        "values": lambda rows: rows,
        "sizes": np.abs,
        "squares": np.square,
    }
    return _measured(vectors[request.of], request, ranges, positive=request.of != "values")


class _WholeRows:
    """Rows as whole numbers, so that no row's scores are rounded by the other rows."""

    def __init__(self, rows: Array) -> None:
        length = _SCORING_RADIUS * math.sqrt(rows.shape[1])
        self._whole, self._step = clipped(rows / length, ROW), length / ROW

    def scores(self, directions: Array) -> Array:
        return self._whole @ products.whole_directions(directions) * (self._step / ROW)

    def own_parts(self, directions: Array) -> Array:
        return self._whole**2 @ products.whole_directions(directions**2) * (self._step**2 / ROW)


@release(SumHalves, since=4)
def sum_halves(request: SumHalves, ranges: Ranges) -> Statistic:
    def vectors(rows: Array) -> Array:
        whole = _WholeRows(rows)
        first = (whole.scores(request.first) - request.first_offsets) * request.gains
        second = (whole.scores(request.second) - request.second_offsets) * request.gains
        if not request.signs:
            return np.hstack([first, second])
        first, second = np.sign(first), np.sign(second)
        return np.hstack([first * second, SIGN_WEIGHT * first, SIGN_WEIGHT * second])

    return _measured(vectors, request, ranges)


@release(SumVariances, since=4)
def sum_variances(request: SumVariances, ranges: Ranges) -> Statistic:
    earlier, later = np.triu_indices(len(request.gains), k=1)

    def vectors(rows: Array) -> Array:
        whole = _WholeRows(rows)
        scores = (whole.scores(request.directions) - request.offsets) * request.gains
        own = whole.own_parts(request.directions)
        shared = scores**2 - own * request.gains**2
        cross = scores[:, earlier] * scores[:, later] * request.cross_gain
        return np.hstack([shared, own * request.own_gains, cross])

    return _measured(vectors, request, ranges)
