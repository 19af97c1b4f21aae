"""`sum-entries`, `sum-halves` and `sum-variances`, which measure columns and finished lists.

In each, a row gives one vector by itself. It then adds the count and either that vector, clipped to
the length ROW, or ROW in the one bucket that holds its length. So all share one sensitivity.
"""

import math
from collections.abc import Callable, Iterator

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
from fedsparse.trusted.cells import Cells, Change, DenseCells
from fedsparse.trusted.clipping import BLOCK_CELLS, MOST_ROWS, ROW, WholeRows, whole_directions
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release, sums
from fedsparse.trusted.transformations import Statistic

SIGN_WEIGHT = 0.5
"""Of each half's own sign, beside the product of the two."""
# For scoring, a row is clipped only where its entries are on average this large.
_SCORING_RADIUS = 16
_LARGEST = 1e300
# The weights of squares add up to at most this, so that their products with squares are exact.
_MOST_WEIGHT = 2**52 // ROW**2


def _measured(
    vectors: Callable[[Cells], Cells],
    request: Measuring,
    ranges: Ranges,
    *,
    positive: bool = False,
) -> Statistic:
    def fine(rows: Cells) -> Array:
        total = np.zeros(request.length - 1)
        scaled = vectors(rows).mapped(lambda values: values / request.radius)
        for whole, divisors in _directions_kept(scaled):
            if request.histogram:
                counts = np.bincount(_bucket_of_each(whole, divisors), minlength=LENGTH_BUCKETS)
                total += counts * (sums.FINE * ROW)
            else:
                total += sums.fine_sum(whole)
        return total

    # A row's vector may be far longer than the row, so a block holds that many fewer rows.
    most_rows = MOST_ROWS
    if not isinstance(request, SumEntries):
        most_rows = min(BLOCK_CELLS // request.entries, MOST_ROWS)
    acute = positive or request.histogram
    return sums.counted_sum(fine, request, ranges, acute=acute, most_rows=most_rows)


def _directions_kept(vectors: Cells) -> Iterator[tuple[WholeRows, Array | float]]:
    """Each vector once, and what it was divided by. Limiting an entry beyond 1 would bend a vector
    and not just shorten it, so such a vector is first divided by its largest entry."""
    beyond = vectors.mapped(lambda values: 1.0 * (np.abs(values) > 1)).row_sums()[:, 0]
    long = np.flatnonzero(beyond)
    yield WholeRows(vectors.pick(np.flatnonzero(beyond == 0)) if len(long) else vectors), 1.0
    step = max(BLOCK_CELLS // vectors.shape[1], 1)
    for start in range(0, len(long), step):
        rows = vectors.pick(long[start : start + step]).dense()
        largest = np.fmax.reduce(np.abs(rows), axis=1, keepdims=True).clip(max=_LARGEST)
        yield WholeRows(DenseCells(rows / largest)), largest


def _bucket_of_each(whole: WholeRows, divisors: Array | float) -> NDArray[np.intp]:
    """By powers of two, with no logarithm, which a library may round by the other rows."""
    squares = whole.squared_lengths * (np.minimum(divisors, 2**LENGTH_BUCKETS) / ROW) ** 2
    powers = (np.frexp(squares[:, 0])[1] + 1) // 2
    return np.asarray(powers.clip(0, LENGTH_BUCKETS - 1), np.intp)


@release(SumEntries, since=4)
def sum_entries(request: SumEntries, ranges: Ranges) -> Statistic:
    changes: dict[str, Change] = {
        "gaps": lambda values: 1.0 * np.isnan(values),
        "values": lambda values: values,
        "sizes": np.abs,
        "squares": np.square,
    }
    change, positive = changes[request.of], request.of != "values"
    return _measured(lambda rows: rows.mapped(change), request, ranges, positive=positive)


def _scoring_radius(request: Measuring) -> float:
    return _SCORING_RADIUS * math.sqrt(len(request.centre))


@release(SumHalves, since=4)
def sum_halves(request: SumHalves, ranges: Ranges) -> Statistic:
    radius = _scoring_radius(request)
    directions = whole_directions(np.hstack([request.first, request.second]))

    def vectors(rows: Cells) -> Cells:
        first, second = np.hsplit(WholeRows(rows, radius).scores(directions) * radius, 2)
        first = (first - request.first_offsets) * request.gains
        second = (second - request.second_offsets) * request.gains
        if not request.signs:
            return DenseCells(np.hstack([first, second]))
        first, second = np.sign(first), np.sign(second)
        return DenseCells(np.hstack([first * second, SIGN_WEIGHT * first, SIGN_WEIGHT * second]))

    return _measured(vectors, request, ranges)


def _weights_of_squares(directions: Array) -> Array:
    """Those of a direction of length one add up to about ROW, and are left as they are."""
    weights = whole_directions(np.square(directions.clip(-1, 1)))
    return np.asarray(weights // (weights.sum(axis=0) // _MOST_WEIGHT + 1))


@release(SumVariances, since=4)
def sum_variances(request: SumVariances, ranges: Ranges) -> Statistic:
    earlier, later = np.triu_indices(len(request.gains), k=1)
    radius = _scoring_radius(request)
    directions = whole_directions(request.directions)
    weights = _weights_of_squares(request.directions)

    def vectors(rows: Cells) -> Cells:
        whole = WholeRows(rows, radius)
        scores = (whole.scores(directions) * radius - request.offsets) * request.gains
        own = whole.cells.mapped(np.square).times(weights)
        own *= np.square(whole.shrinking * radius / ROW) / ROW
        shared = scores**2 - own * request.gains**2
        cross = scores[:, earlier] * scores[:, later] * request.cross_gain
        return DenseCells(np.hstack([shared, own * request.own_gains, cross]))

    return _measured(vectors, request, ranges)
