"""Matrices with orthonormal columns. Z and X are n x p; ' is the transpose."""

import numpy as np

from fedsparse.arrays import Array, norm

ORTHONORMAL = 1e-8
"""A block that was received counts as orthonormal if its error is below this."""
# Below this ratio of squared singular values, squaring would lose over two digits.
_WELL_CONDITIONED = 1e-2
_VARIMAX_SETTLED = 1e-6


def symmetric(square: Array) -> Array:
    return (square + square.T) / 2


def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal columns, or that of each in a stack."""
    values, vectors = np.linalg.eigh(matrix.mT @ matrix)
    # The small eigenproblem is much cheaper than an SVD, but squares the condition number.
    sound = values.T[0] > _WELL_CONDITIONED * values.T[-1]
    if sound.all() if sound.ndim else sound:
        return np.asarray(matrix @ ((vectors / np.sqrt(values)[..., None, :]) @ vectors.mT))
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left @ right)


def tangent(z: Array, direction: Array) -> Array:
    """Project onto the tangent space at Z."""
    return direction - z @ symmetric(z.T @ direction)


def random_frame(rng: np.random.Generator, n: int, p: int) -> Array:
    return polar(rng.standard_normal((n, p)))


def orthonormality_error(z: Array) -> float:
    return norm(z.T @ z - np.eye(z.shape[1]))


def subspace_distance(x: Array, z: Array) -> float:
    """|XX' - ZZ'|, without forming either and without cancellation near zero."""
    return 2**0.5 * norm(z - x @ (x.T @ z))


def varimax(z: Array, max_steps: int = 200) -> Array:
    """Rotate within span(Z) to maximise the sum of fourth powers, which favours sparsity.

    This is Kaiser's varimax (doi:10.1007/BF02289233), for columns of unit length.
    """
    rotated = z
    for _ in range(max_steps):
        previous, rotated = rotated, z @ polar(z.T @ (rotated * rotated * rotated))
        if norm(rotated - previous) < _VARIMAX_SETTLED:
            break
    return rotated
