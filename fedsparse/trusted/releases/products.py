"""`sum-products` and `sum-scores`: a step of the power method, and the variances that it found.

A row's *scores* are its products with the request's directions.
"""

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import SumProducts, SumScores
from fedsparse.trusted.cells import Cells
from fedsparse.trusted.clipping import (
    ROW,
    SCORE,
    WholeRows,
    normalised,
    over_standardised_cells,
    whole_directions,
)
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release, squares
from fedsparse.trusted.transformations import Statistic

SENSITIVITY = ROW * SCORE
"""A row w with the scores s adds ws', whose length is |w| |s|. A row that is longer than ROW gets
scores that are that much shorter than SCORE."""
# Scores are cut to so many steps first, so that their squares add up exactly over 200 components.
_SCORE_STEPS = 2**21


@release(SumProducts, since=2)
def sum_products(request: SumProducts, ranges: Ranges) -> Statistic:
    directions = whole_directions(request.directions)

    def term(rows: Cells) -> Array:
        whole = WholeRows(rows)
        scores = np.trunc(whole.scores(directions) * _SCORE_STEPS)
        # Each row's scores get one length, so every row has the same say in the product.
        return whole.cells.transposed_times(normalised(scores, whole.score_lengths()))

    return Statistic(over_standardised_cells(term, request, ranges), SENSITIVITY)


@release(SumScores, since=2)
def sum_scores(request: SumScores, ranges: Ranges) -> Statistic:
    directions = whole_directions(request.directions)

    def term(rows: Cells) -> Array:
        return squares.weighted_triangle(WholeRows(rows).scores(directions) * request.gain)

    function = over_standardised_cells(term, request, ranges)
    return Statistic(function, squares.SENSITIVITY, acute=True)
