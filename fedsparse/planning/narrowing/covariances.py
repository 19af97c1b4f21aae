"""What is known of each column's covariance with the scores, which have variance one.

If B holds them, one column a row, then BB' is the part of the covariance matrix that the components
explain. Each release measures B for better scores than the last, which is a step of the power
method. The units are those of `columns.py`.
"""

import math

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.geometry.stiefel import polar
from fedsparse.planning.narrowing.shrinking import shrink
from fedsparse.planning.reading import Places

# A first component is taken to have at least this variance, in units of one column's, and its
# direction to have at least this squared cosine with the true one.
_LEAST_FIRST_VARIANCE, _LEAST_COSINE = 1.2, 0.25
# Even with no noise, the first covariances are this uncertain, as so few columns gave the scores.
_FIRST_ERROR_VARIANCE = 0.1
# Better scores change all covariances by one factor. It is near 1, with the weight of this many
# clear measurements, and within these limits.
_GROWTH_WEIGHT, _GROWTH = 4, (0.3, 2)


class Covariances:
    def __init__(self, columns: int, components: int) -> None:
        self._measured = np.zeros((columns, components))
        self.noise = np.full(columns, np.inf)
        """The variance of the noise in each entry of a row of `_measured`."""
        self.estimates = np.zeros((columns, components))
        self._error_variances = np.zeros(columns)
        """The variance of the error in each entry of a row of `estimates`."""

    @property
    def places(self) -> Places:
        """Of the columns that have been measured."""
        return np.flatnonzero(np.isfinite(self.noise))

    @property
    def explained(self) -> Array:
        """For each of those, the variance that the scores can be expected to explain."""
        estimates = self.estimates[self.places]
        uncertain_part = estimates.shape[1] * self._error_variances[self.places]
        return np.asarray((estimates**2).sum(axis=1) + uncertain_part)

    def begin(self, places: Places, correlations: Array, noise: float, sds: Array) -> None:
        """From a noisy square, whose entries' noise has this standard deviation.

        Noise raises an eigenvalue t to t + e/t, and leaves its vector a squared cosine of 1 - e/t^2
        with the true one, where e is the noise's variance times the number of columns
        (Benaych-Georges and Nadakuditi, arXiv:0910.2120).
        """
        components = self.estimates.shape[1]
        # Those of an earlier seed were with other scores.
        self.noise[:], self._measured[:], self.estimates[:] = np.inf, 0, 0
        excess = noise**2 * len(places)
        values, vectors = np.linalg.eigh(correlations)
        values = values[::-1][:components]
        vectors = vectors[:, ::-1][:, :components]
        values = (values + np.sqrt(np.maximum(values**2 - 4 * excess, 0))) / 2
        values = np.maximum(values, _LEAST_FIRST_VARIANCE)
        cosines = np.maximum(1 - excess / values**2, _LEAST_COSINE)
        self._measured[places] = vectors * np.sqrt(values * cosines) * sds[:, None]
        error_variance = np.mean(values * (1 + _FIRST_ERROR_VARIANCE - cosines)) / len(places)
        self.noise[places] = error_variance * sds**2
        self.estimates[places] = self._measured[places] * np.sqrt(cosines)
        self._error_variances[places] = self.noise[places] * cosines.mean()

    def absorb(self, places: Places, found: Array, noise: Array, variances: Array) -> None:
        """`noise` is the variance in each row of `found`, and `variances` are all columns' own."""
        known = np.isfinite(self.noise[places])
        if known.any():
            self._align(places[known], found[known], noise[known], variances)
        weights = 1 / (1 + noise / self.noise[places])
        self._measured[places] += weights[:, None] * (found - self._measured[places])
        self.noise[places] = weights * noise
        everywhere = self.places
        self.estimates[everywhere], self._error_variances[everywhere] = shrink(
            self._measured[everywhere], self.noise[everywhere]
        )

    def _align(self, places: Places, found: Array, noise: Array, variances: Array) -> None:
        """Rotate and rescale the earlier measurements to fit the newest scores.

        The new figures are regressed on the earlier estimates. What that leaves, beyond the noise,
        is a real change of the scores, and makes the earlier measurements count for less.
        """
        before = self.estimates[places]
        error_variances = self._error_variances[places]
        weights = 1 / (noise + error_variances)
        overlap = (before.T * weights) @ found
        rotation = polar(overlap + TINY * np.eye(len(overlap)))
        size = np.sum(before.T**2 * weights)
        growth = (np.vdot(rotation, overlap) + _GROWTH_WEIGHT) / (size + _GROWTH_WEIGHT)
        growth = float(np.clip(growth, *_GROWTH))
        residuals = found - growth * before @ rotation
        misfits = (residuals**2).mean(axis=1) - noise - growth**2 * error_variances
        relative = weights * variances[places]
        change = np.average(misfits / variances[places], weights=(relative / relative.max()) ** 2)
        self._measured = growth * self._measured @ rotation
        self.noise = growth**2 * self.noise + max(float(change), 0) * variances


def inverse_root(matrix: Array, least: float) -> Array:
    """Of a symmetric matrix, whose eigenvalues are first raised to `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors / np.sqrt(np.maximum(values, least)) @ vectors.T)


def clipping_loss(radius: float) -> float:
    """About the factor by which clipping at this multiple of the usual length shortens a row."""
    return 1 / math.sqrt(1 + 0.7 / radius**2)
