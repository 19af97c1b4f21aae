"""What `private` sums at a site, before the noise. docs/private.md has the proof.

Each row becomes whole numbers by steps that involve no other row, and is clipped after that. Whole
numbers are held in doubles, and every sum and product of them stays under 2^53, so it is exact in
whatever order BLAS takes it.
"""

import math

import numpy as np

from fedsparse.arrays import Array, from_triangle, to_triangle
from fedsparse.protocol.private import Clipped, SumProducts, SumRows, SumScores, SumSizes
from fedsparse.tables.base import Values, blocks

ROW, SCORE, SQUARED = 2**16, 2**10, 2**12
"""The lengths to which rows, their scores, and whatever is to be squared are clipped."""
COUNT = ROW // 3
"""What each row adds to a count."""
CONSTANT = 0.15
"""The column in front of rows that are squared. It shows how far the centre is from the mean."""
# A product of two columns stands for two entries of the square, hence about sqrt(2) the weight.
_DIAGONAL, _OFF_DIAGONAL = 5, 7
_BLOCK_CELLS = 2**17


def sensitivity(query: Clipped) -> int:
    """No row moves the release further than this, whatever the request holds."""
    if isinstance(query, SumRows):
        return math.isqrt(COUNT**2 + ROW**2) + 1
    return ROW * SCORE if isinstance(query, SumProducts) else _DIAGONAL * SQUARED**2


def exact_sum(table: Values, low: Array, high: Array, query: Clipped) -> Array:
    """A missing value takes the centre."""
    directions = None
    if isinstance(query, SumProducts | SumScores):
        directions = _clipped(query.directions.T, ROW).T
    squared = not isinstance(query, SumRows) and directions is None
    total: Array | float = 0.0
    with np.errstate(all="ignore"):
        for block in blocks(table, _BLOCK_CELLS * (16 if squared else 1)):
            rows = block.clip(low, high)
            rows -= query.centre
            rows /= query.scales
            total += _of_rows(rows, query, directions)
    if isinstance(query, SumRows | SumProducts):
        return np.ravel(total)
    square = np.asarray(total)
    return to_triangle(square * _weights(len(square)))


def _of_rows(rows: Array, query: Clipped, directions: Array | None) -> Array:
    if isinstance(query, SumRows):
        rows = _clipped(rows * rows if isinstance(query, SumSizes) and query.squared else rows, ROW)
        sums = (np.abs(rows) if isinstance(query, SumSizes) else rows).sum(axis=0)
        return np.concatenate([[COUNT * len(rows)], sums])
    if directions is None:
        rows = _clipped(np.hstack([np.full((len(rows), 1), CONSTANT), rows]), SQUARED)
        return rows.T @ rows
    rows = _clipped(rows, ROW)
    scores = rows @ directions
    if isinstance(query, SumScores):
        scores = _clipped(scores / ROW**2 * query.gain, SQUARED)
        return scores.T @ scores
    # Divided first, so that the squares of 200 scores still add up exactly.
    scores = np.trunc(scores / 2**11)
    return rows.T @ _shortened(scores, SCORE, _lengths(scores))


def _clipped(rows: Array, length: int) -> Array:
    """Whole numbers in place of `length` times the rows, no longer than `length`."""
    whole = rows.clip(-1, 1)
    whole[np.isnan(whole)] = 0
    whole *= length
    np.rint(whole, out=whole)
    return _shortened(whole, length, np.maximum(_lengths(whole), length))


def _lengths(whole: Array) -> Array:
    """A whole number above each row's length."""
    return np.asarray(np.floor(np.sqrt(np.einsum("ij,ij->i", whole, whole)))[:, None] + 1)


def _shortened(whole: Array, length: int, lengths: Array) -> Array:
    """In place. The product is exact, and the quotient never rounds up to a whole number."""
    whole *= length
    whole /= lengths
    return np.trunc(whole, out=whole)


def _weights(size: int) -> Array:
    return np.where(np.eye(size, dtype=bool), float(_DIAGONAL), _OFF_DIAGONAL)


def meaning(query: Clipped, values: Array) -> Array:
    """A release as a sum over rows of length at most one: a vector with the count in front, or
    a matrix."""
    if isinstance(query, SumRows):
        return np.concatenate([values[:1] / COUNT, values[1:] / ROW])
    if isinstance(query, SumProducts):
        return values.reshape(query.directions.shape) / (ROW * SCORE)
    square = from_triangle(values)
    return square / _weights(len(square)) / SQUARED**2
