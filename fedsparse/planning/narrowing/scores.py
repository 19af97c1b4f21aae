"""How the sites are to score their rows, and what a release of the scores' squares says."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.planning.reading import Reading
from fedsparse.protocol.private import Scoring
from fedsparse.trusted.releases.scores import CONSTANT

# A column counts for more the less of it is left unexplained, but for at most twice as much.
_MOST_EXPLAINED = 0.5
# The least share of a column's variance that the scores are taken to leave unexplained.
_LEAST_UNIQUENESS = 0.1
# The prior standard deviation of the scores' mean and covariances, about the intended 0 and 1.
_PRIOR_SD = 0.4
# No score is taken to have less than this share of the variance that it was meant to have.
_LEAST_VARIANCE = 0.15
_ROUNDING = 1e-6


def inverse_root(matrix: Array, least: float) -> Array:
    """Of a symmetric matrix, whose eigenvalues are first raised to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors / np.sqrt(np.maximum(values, least)) @ vectors.T)


@dataclass(frozen=True)
class Scorer:
    """The scores of a standardised row x are x @ weights - offsets."""

    weights: Array
    offsets: Array

    @classmethod
    def of(cls, correlations: Array) -> Self:
        """The regression scores of factor analysis, scaled to be uncorrelated with variance one."""
        explained = (correlations**2).sum(axis=1)
        weights = correlations / (1 - np.minimum(explained, _MOST_EXPLAINED))[:, None]
        shared = weights.T @ correlations
        uniquenesses = np.maximum(1 - explained, _LEAST_UNIQUENESS)
        covariance = shared @ shared.T + (weights.T * uniquenesses) @ weights
        whitening = inverse_root(covariance, max(_ROUNDING * np.trace(covariance), TINY))
        return cls(weights @ whitening, np.zeros(weights.shape[1]))

    def corrected(self, moments: "Moments") -> Self:
        """By the mean and the covariances that these scores proved to have."""
        identity = np.eye(len(self.offsets))
        mean = moments.mean / (1 + (moments.error / _PRIOR_SD) ** 2 / 2)
        whitening = inverse_root(moments.shrunk_to(identity), _LEAST_VARIANCE)
        return replace(
            self, weights=self.weights @ whitening, offsets=(self.offsets + mean) @ whitening
        )

    def fields(self, radius: float) -> dict[str, Any]:
        """Of a request in which the scores are clipped at this multiple of their usual length."""
        length = radius * math.sqrt(len(self.offsets))
        sizes = np.maximum(np.linalg.norm(self.weights, axis=0), TINY)
        return {
            "directions": self.weights / sizes,
            "gains": sizes / length,
            "offsets": self.offsets / length,
        }


@dataclass(frozen=True)
class Moments:
    """Of scores, in the units in which a `Scorer` gave them."""

    mean: Array
    covariance: Array
    error: float
    """The standard deviation of the noise in a variance."""

    @classmethod
    def of(cls, reading: Reading, rows: float, radius: float) -> Self:
        assert isinstance(reading.query, Scoring)
        square = reading.sums
        constant = CONSTANT
        length = radius * math.sqrt(len(square) - 1)
        # Clipping gave each row a weight, and the constant's square shows what they add up to.
        weight = float(np.clip(square[0, 0] / constant**2, rows / 3, rows))
        mean = square[0, 1:] / constant / weight * length
        scatter = square[1:, 1:] * length**2 - weight * np.outer(mean, mean)
        error = reading.noise * length**2
        return cls(mean, scatter / weight, error / weight)

    def shrunk_to(self, expected: Array) -> Array:
        """The covariance, as far as the noise lets it be told from what was expected."""
        return expected + (self.covariance - expected) / (1 + (self.error / _PRIOR_SD) ** 2)
