"""A stand-in for the pooled matrix C that the server can multiply by without asking anyone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from fedsparse.arrays import TINY, Array, LinearMap, norm, times
from fedsparse.geometry.stiefel import symmetric

_SMALL_MATRIX = 1500
# Shares of the largest eigenvalue: below the first one is rounding, and the second is added to all.
_ROUNDING, _SHIFT = 1e-11, 1e-13


@dataclass(frozen=True)
class Model:
    multiply: LinearMap
    values: Array
    """The leading eigenvalues, falling."""
    vectors: Array
    """Their eigenvectors, as columns."""
    square: Callable[[NDArray[np.intp]], Array]
    """These features' rows and columns, without any part added for the diagonal."""

    @classmethod
    def from_matrix(cls, matrix: Array, components: int) -> Self:
        from scipy.linalg import eigh

        n = len(matrix)
        # SciPy brings a BLAS of its own, whose threads would fight NumPy's over a small matrix.
        with threadpool_limits(1 if n < _SMALL_MATRIX else None):
            values, vectors = eigh(matrix, subset_by_index=(n - components, n - 1))
        return cls(
            lambda z: matrix @ z, values[::-1], vectors[:, ::-1], lambda s: matrix[np.ix_(s, s)]
        )

    @classmethod
    def from_products(
        cls, basis: Array, image: Array, components: int, diagonal: Array | None = None
    ) -> Self:
        """Nystrom's B = CV (V'CV)^-1 (CV)' for an orthonormal V. B <= C, and BV = CV.

        Given C's `diagonal`, what B lacks of it is added outside span(V). That is no longer a
        bound, but a better guess at the variance of very sparse loadings.
        """
        factor = nystrom_factor(basis, image)
        bound = cls.from_factor(factor, factor.T @ factor, components)
        if diagonal is None:
            return bound
        values = bound.values
        lacking = (diagonal - np.einsum("ij,ij->i", factor, factor)).clip(0, values[-1])[:, None]

        def multiply(z: Array) -> Array:
            outside = lacking * (z - basis @ (basis.T @ z))
            return np.asarray(factor @ (factor.T @ z) + outside - basis @ (basis.T @ outside))

        return replace(bound, multiply=multiply)

    @classmethod
    def from_factor(cls, factor: Array, gram: Array, components: int) -> Self:
        """B = FF', given F and F'F."""
        values, rotation = np.linalg.eigh(gram)
        values, rotation = values[::-1][:components], rotation[:, ::-1][:, :components]
        vectors = np.linalg.qr(times(factor, rotation))[0]

        def square(features: NDArray[np.intp]) -> Array:
            return np.asarray(factor[features] @ factor[features].T)

        return cls(
            lambda z: np.ascontiguousarray(times(factor, factor.T @ z)), values, vectors, square
        )

    @property
    def rank(self) -> int:
        """How many of the leading eigenvalues stand clear of rounding error."""
        return int(np.count_nonzero(self.values > _ROUNDING * self.values[0]))


def nystrom_factor(basis: Array, image: Array) -> Array:
    """F with FF' = B, in the stable form of Tropp and others (arXiv:1706.05736)."""
    # Modelling C + shift I keeps the inverse finite where V reaches beyond C's range.
    shift = max(_SHIFT * norm(image), TINY)
    image = image + shift * basis
    core, rotation = np.linalg.eigh(symmetric(basis.T @ image))
    return np.asarray(image @ (rotation / np.sqrt(np.maximum(core, shift))))
