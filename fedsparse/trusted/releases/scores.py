"""`sum-score-squares` and `sum-covariances`: the scores' Gram matrix, and columns times scores."""

import math

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import Scoring, SumCovariances, SumScoreSquares
from fedsparse.trusted.clipping import ROW, SCORE, Term, clipped, over_standardised_rows
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import products, release, squares
from fedsparse.trusted.transformations import Statistic

CONSTANT = 0.5
"""The column in front of squared scores, whose mean matters as much as their variances."""
SCORING_RADIUS = 4
"""For scoring, a row is clipped only where its entries are on average this large."""


def scoring(request: Scoring) -> Term:
    """From rows to their scores, which are not yet bounded."""
    directions = products.whole_directions(request.directions)
    length = SCORING_RADIUS * math.sqrt(len(directions))

    def scores(rows: Array) -> Array:
        whole = clipped(rows / length, ROW) @ directions
        return np.asarray(whole * (length / ROW**2) * request.gains - request.offsets)

    return scores


@release(SumScoreSquares, since=3)
def sum_score_squares(request: SumScoreSquares, ranges: Ranges) -> Statistic:
    scores = scoring(request)

    def term(rows: Array) -> Array:
        return squares.weighted_triangle(squares.with_constant(scores(rows), CONSTANT))

    return Statistic(over_standardised_rows(term, request, ranges), squares.SENSITIVITY, acute=True)


@release(SumCovariances, since=3)
def sum_covariances(request: SumCovariances, ranges: Ranges) -> Statistic:
    scores = scoring(request)

    def term(rows: Array) -> Array:
        measured = rows[:, : request.measured]
        measured = measured / (request.radius * math.sqrt(measured.shape[1]))
        return clipped(measured, ROW).T @ clipped(scores(rows), SCORE)

    return Statistic(over_standardised_rows(term, request, ranges), products.SENSITIVITY)
