"""The test problems of the DSSAL1 paper, section 5.2."""

import numpy as np

from fedsparse.arrays import Array, LinearMap
from fedsparse.geometry.stiefel import polar, tangent
from fedsparse.problems.sparse_pca import SparsePCA


def decaying_spectrum(
    rng: np.random.Generator, *, n_features: int, n_samples: int, decay: float = 1.1
) -> Array:
    """A table (samples x features) with singular values decay^0, decay^-1, ..., standardised."""
    left = np.linalg.qr(rng.uniform(-1, 1, (n_features, n_features)))[0]
    right = np.linalg.qr(rng.uniform(-1, 1, (n_samples, n_features)))[0]
    table: Array = right @ (left * decay ** -np.arange(n_features, dtype=np.float64)).T
    table -= table.mean(axis=0)
    table /= np.linalg.norm(table, axis=0)
    return table


def subgradient_start(problem: SparsePCA, multiply: LinearMap, z: Array) -> Array:
    """The paper's common start: 500 Riemannian subgradient steps on the pooled data."""
    for k in range(1, 501):
        direction = problem.mu * problem.penalty.subgradient(z) - multiply(z)
        z = polar(z - tangent(z, direction) / k**0.75)
    return z
