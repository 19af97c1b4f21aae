"""Array types shared by all modules."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
LinearMap: TypeAlias = Callable[[Array], Array]
TINY = 1e-300
"""The least that a divisor is allowed to be, where it may be zero."""


def norm(array: Array) -> float:
    """The Frobenius norm: np.linalg.norm's own steps, whose checks outweigh a small array."""
    flat = array.ravel("K")
    return float(np.sqrt(flat.dot(flat)))


def inner(left: Array, right: Array) -> float:
    """The Frobenius inner product."""
    return float(np.vdot(left, right))


def times(tall: Array, small: Array) -> Array:
    """Where `tall` is stored column by column, OpenBLAS is three times as fast this way round."""
    return (small.T @ tall.T).T if tall.flags.f_contiguous else tall @ small


def nonzero_by_size(vector: Array) -> NDArray[np.intp]:
    """The positions of the entries that are not zero, largest first."""
    return np.argsort(-np.abs(vector), kind="stable")[: np.count_nonzero(vector)]


def to_triangle(matrix: Array) -> Array:
    """A symmetric matrix's upper triangle, row by row."""
    return np.asarray(matrix[~np.tri(len(matrix), k=-1, dtype=bool)])


def from_triangle(triangle: Array) -> Array:
    n = int(np.sqrt(2 * len(triangle)))
    matrix = np.empty((n, n))
    upper = ~np.tri(n, k=-1, dtype=bool)
    matrix[upper] = matrix.T[upper] = triangle
    return matrix
