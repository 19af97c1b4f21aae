"""`sum-squares`: the Gram matrix of the rows, with a constant column in front."""

import math

import numpy as np

from fedsparse.arrays import Array, to_triangle
from fedsparse.errors import ProtocolError
from fedsparse.protocol import limits
from fedsparse.protocol.private import Clipped, SumSquares
from fedsparse.trusted.clipping import (
    SQUARED,
    SQUARED_BLOCK_CELLS,
    clipped,
    over_standardised_rows,
)
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release
from fedsparse.trusted.transformations import Statistic

CONSTANT = 0.15
"""The column in front. It shows how far the centre is from the mean, and takes only 2% of a row's
squared length."""
# A product of two columns stands for two entries of the square, hence about sqrt(2) the weight.
_DIAGONAL, _OFF_DIAGONAL = 5, 7
SENSITIVITY = _DIAGONAL * SQUARED**2
"""For a row q, the entries of qq' have the length |q|^2. The triangle holds each entry off the
diagonal once and not twice, and 7^2 < 2 * 5^2, so with its weights it is no longer than 5 |q|^2.
Those of two rows have the inner product 24.5 (p'q)^2 + 0.5 sum (p_j q_j)^2, so they are acute."""
# Each value of a release needs a draw of noise, and those are slow.
_MOST_DRAWS = math.comb(limits.SQUARED_FEATURES + 2, 2)


def weights(size: int) -> Array:
    return np.where(np.eye(size, dtype=bool), float(_DIAGONAL), _OFF_DIAGONAL)


def weighted_triangle(rows: Array) -> Array:
    """Of the rows' Gram matrix, once each row has been clipped to the length SQUARED."""
    whole = clipped(rows, SQUARED)
    return to_triangle(whole.T @ whole * weights(rows.shape[1]))


def with_constant(rows: Array, constant: float) -> Array:
    return np.hstack([np.full((len(rows), 1), constant), rows])


def require_few_draws(request: Clipped) -> None:
    if request.length > _MOST_DRAWS:
        raise ProtocolError("the release asked for is beyond the size limit")


@release(SumSquares, since=2)
def sum_squares(request: SumSquares, ranges: Ranges) -> Statistic:
    require_few_draws(request)

    def term(rows: Array) -> Array:
        return weighted_triangle(with_constant(rows, CONSTANT))

    function = over_standardised_rows(term, request, ranges, SQUARED_BLOCK_CELLS)
    return Statistic(function, SENSITIVITY, acute=True)
