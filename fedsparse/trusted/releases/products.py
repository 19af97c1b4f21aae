"""`sum-products` and `sum-scores`: a step of the power method, and the variances that it found.

A row's *scores* are its products with the request's directions.
"""

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import SumProducts, SumScores
from fedsparse.trusted.clipping import ROW, SCORE, clipped, normalised, over_standardised_rows
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release, squares
from fedsparse.trusted.transformations import Statistic

SENSITIVITY = ROW * SCORE
"""A row q with the scores s adds qs', whose length is |q| |s|."""
# Scores are divided by this first, so that their squares add up exactly over 200 components.
_SCORE_STEP = 2**11


def whole_directions(directions: Array) -> Array:
    """Whole numbers, as the rows are, so that no row's scores are rounded by the other rows."""
    return clipped(directions.T, ROW).T


@release(SumProducts, since=2)
def sum_products(request: SumProducts, ranges: Ranges) -> Statistic:
    directions = whole_directions(request.directions)

    def term(rows: Array) -> Array:
        whole = clipped(rows, ROW)
        scores = np.trunc(whole @ directions / _SCORE_STEP)
        # Each row's scores get one length, so every row has the same say in the product.
        return whole.T @ normalised(scores, SCORE)

    return Statistic(over_standardised_rows(term, request, ranges), SENSITIVITY)


@release(SumScores, since=2)
def sum_scores(request: SumScores, ranges: Ranges) -> Statistic:
    directions = whole_directions(request.directions)

    def term(rows: Array) -> Array:
        scores = clipped(rows, ROW) @ directions
        return squares.weighted_triangle(scores / ROW**2 * request.gain)

    return Statistic(over_standardised_rows(term, request, ranges), squares.SENSITIVITY, acute=True)
