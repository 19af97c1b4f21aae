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
"""The lengths to which rows, their scores, and whatever is to be squared are clipped. One row then
adds under 2^27 to any entry, so that the sums over `limits.PRIVATE_ROWS` rows stay exact."""
COUNT = ROW // 3
"""What each row adds to a count. A third lengthens the row by only a twentieth."""
CONSTANT = 0.15
"""The column in front of rows that are squared. It shows how far the centre is from the mean,
and takes only 2% of a row's squared length."""
# A product of two columns stands for two entries of the square, hence about sqrt(2) the weight.
_DIAGONAL, _OFF_DIAGONAL = 5, 7
# Scores are divided by this first, so that their squares add up exactly over 200 components.
_SCORE_STEP = 2**11
# Rows are taken in blocks that fit the processor's cache. A square pays for larger ones.
_BLOCK_CELLS, _SQUARED_BLOCK_CELLS = 2**17, 2**21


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
        for block in blocks(table, _SQUARED_BLOCK_CELLS if squared else _BLOCK_CELLS):
            rows = block.clip(low, high)
            rows -= query.centre
            rows /= query.scales
            total += _of_rows(rows, query, directions)
    if isinstance(query, SumRows | SumProducts):
        return np.ravel(total)
    square = np.asarray(total)
    return to_triangle(square * _weights(len(square)))


def _of_rows(rows: Array, query: Clipped, directions: Array | None) -> Array:
    """What these standardised rows add to the release: one line of the table in the proof each."""
    if isinstance(query, SumSizes):  # It is a kind of SumRows, so it comes first.
        sizes = np.abs(_clipped(rows * rows if query.squared else rows, ROW))
        return np.concatenate([[COUNT * len(rows)], sizes.sum(axis=0)])
    if isinstance(query, SumRows):
        return np.concatenate([[COUNT * len(rows)], _clipped(rows, ROW).sum(axis=0)])
    if directions is None:  # SumSquares
        rows = _clipped(np.hstack([np.full((len(rows), 1), CONSTANT), rows]), SQUARED)
        return rows.T @ rows
    rows = _clipped(rows, ROW)
    scores = rows @ directions
    if isinstance(query, SumScores):
        scores = _clipped(scores / ROW**2 * query.gain, SQUARED)
        return scores.T @ scores
    # Each row's scores get one length, so every row has the same say in the product.
    scores = np.trunc(scores / _SCORE_STEP)
    return rows.T @ _shortened(scores, SCORE, _lengths(scores))


def _clipped(rows: Array, length: int) -> Array:
    """Whole numbers in place of `length` times the rows, no longer than `length`."""
    # Each entry is capped first, so that the squared length is exact.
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
