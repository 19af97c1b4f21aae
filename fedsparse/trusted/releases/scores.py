"""`sum-score-squares` and `sum-covariances`: the scores' Gram matrix, and columns times scores."""

import math
from collections.abc import Callable

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import Scoring, SumCovariances, SumScoreSquares
from fedsparse.trusted.cells import Cells
from fedsparse.trusted.clipping import WholeRows, clipped, over_standardised_cells, whole_directions
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import products, release, squares
from fedsparse.trusted.transformations import Statistic

CONSTANT = 0.5
"""The column in front of squared scores, whose mean matters as much as their variances."""
SCORING_RADIUS = 4
"""For scoring, a row is clipped only where its entries are on average this large."""


def scoring(request: Scoring) -> Callable[[Cells], Array]:
    """From rows to their scores, which are not yet bounded."""
    directions = whole_directions(request.directions)
    radius = SCORING_RADIUS * math.sqrt(len(directions))

    def scores(rows: Cells) -> Array:
        found = WholeRows(rows, radius).scores(directions)
        return np.asarray(found * radius * request.gains - request.offsets)

    return scores


@release(SumScoreSquares, since=3)
def sum_score_squares(request: SumScoreSquares, ranges: Ranges) -> Statistic:
    scores = scoring(request)

    def term(rows: Cells) -> Array:
        return squares.weighted_triangle(squares.with_constant(scores(rows), CONSTANT))

    function = over_standardised_cells(term, request, ranges)
    return Statistic(function, squares.SENSITIVITY, acute=True)


@release(SumCovariances, since=3)
def sum_covariances(request: SumCovariances, ranges: Ranges) -> Statistic:
    scores = scoring(request)
    measured = min(request.measured, len(request.centre))

    def term(rows: Cells) -> Array:
        whole = WholeRows(rows.first(measured), request.radius * math.sqrt(measured))
        return whole.cells.transposed_times(clipped(scores(rows), whole.score_lengths()))

    return Statistic(over_standardised_cells(term, request, ranges), products.SENSITIVITY)
