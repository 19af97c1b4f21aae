"""What is known of each column's covariance with the scores, which have variance one.

If B holds them, one column a row, then BB' is the part of the covariance matrix that the components
explain. Each release measures B for better scores than the last, which is a step of the power
method. The units are those of `columns.py`.
"""

import math

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.geometry.stiefel import polar
from fedsparse.planning.narrowing.columns import Columns
from fedsparse.planning.narrowing.shrinking import shrink
from fedsparse.planning.reading import Places
from fedsparse.planning.reference.guide import Guide

# A first component is taken to have at least this variance, in units of one column's, and its
# direction to have at least this squared cosine with the true one.
_LEAST_FIRST_VARIANCE, _LEAST_COSINE = 1.2, 0.25
# Even with no noise, the first covariances are this uncertain, as so few columns gave the scores.
_FIRST_ERROR_VARIANCE = 0.1
# The error of a reference's predictions, until some have been measured.
_GUIDED_ERROR = 0.1
# The mean that is left in clipped scores, and a scale's relative error for each deviation by which
# the means were off.
_SCORE_MEAN, _SCALE_ERROR, _MOST_SCALE_ERROR = 0.2, 0.3, 0.5
# A pattern with less variance than this in a square counts as absent from it.
_FAINT = 0.3
# A pattern shows if the mean squared correlation with it is this, and so many errors more.
_LEAST_SHOWN, _ERRORS = 0.002, 2.5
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
        self.guide: Guide | None = None
        """With a reference that the sites bear out."""

    @property
    def scores(self) -> int:
        return self.estimates.shape[1]

    @property
    def places(self) -> Places:
        """Of the columns that have been measured, or that a reference predicts."""
        if self.guide:
            return np.flatnonzero(
                np.isfinite(self.noise) | self.guide.factor.any(axis=1) | self.estimates.any(axis=1)
            )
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

    def is_shown_in(self, places: Places, columns: Columns) -> bool:
        """Whether these columns, which did not shape the scores, go with them."""
        found = np.mean(self._measured[places] ** 2, axis=1) / columns.variances[places]
        noise = self.noise[places] / columns.variances[places]
        error = np.mean(noise) * math.sqrt(2 / self._measured[places].size)
        return bool(np.mean(found - noise) > _ERRORS * error + _LEAST_SHOWN)

    def follow(self, guide: Guide, sds: Array) -> None:
        """In place of a seed. `sds` are all columns' own."""
        self.guide, self.estimates = guide, guide.factor @ guide.expected * sds[:, None]
        self._measured = np.zeros_like(self.estimates)
        self._error_variances = _GUIDED_ERROR**2 * sds**2

    def extend(
        self, places: Places, correlations: Array, edge: float, wanted: int, sds: Array
    ) -> None:
        """By a score for each pattern that a square shows beyond the reference's, if it exceeds the
        `edge`, and in any case up to the number `wanted`."""
        assert self.guide is not None
        known = self.estimates[places] / sds[places, None]
        foreseen = np.hstack([known, self.guide.beside_the_scores()[places]])
        rest = correlations - foreseen @ foreseen.T
        np.fill_diagonal(rest, 0)
        # A pattern that is only stronger than was foreseen is not new.
        outside = (
            np.eye(len(places))
            - known @ np.linalg.inv(known.T @ known + _FAINT * np.eye(self.scores)) @ known.T
        )
        rest = outside @ rest @ outside
        values, vectors = (each[..., ::-1] for each in np.linalg.eigh(rest))
        count = max(min(int(np.count_nonzero(values > edge)), wanted), wanted - self.scores)
        further = np.zeros((len(sds), count))
        further[places] = vectors[:, :count] * np.sqrt(np.abs(values[:count])) * sds[places, None]
        self.estimates = np.hstack([self.estimates, further])
        self._measured = np.zeros_like(self.estimates)
        self.guide = self.guide.widened(self.scores)

    def absorb(self, places: Places, found: Array, noise: Array, columns: Columns) -> None:
        """`noise` is the variance in each row of `found`."""
        variances = columns.variances
        known = np.isfinite(self.noise[places])
        if known.any():
            self._align(places[known], found[known], noise[known], variances)
        weights = 1 / (1 + noise / self.noise[places])
        self._measured[places] += weights[:, None] * (found - self._measured[places])
        self.noise[places] = weights * noise
        everywhere = np.flatnonzero(np.isfinite(self.noise))
        if self.guide:
            sds = np.sqrt(variances)
            found, noise = self._measured / sds[:, None], self.noise / variances
            noise += _misjudged(columns, self.estimates / sds[:, None])
            refit = self.guide.refitted(everywhere, found[everywhere], noise[everywhere])
            self.guide, self.estimates = refit[0], refit[1] * sds[:, None]
            self._error_variances = refit[2] * variances
            return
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
        self.guide = self.guide and self.guide.turned(rotation)
        self._measured = growth * self._measured @ rotation
        self.noise = growth**2 * self.noise + max(float(change), 0) * variances


def _misjudged(columns: Columns, correlations: Array) -> Array:
    """The variance that wrong means and scales add to each measured correlation.

    It would pass for a real difference from the reference. Where the means differ from the
    reference's, the scales are taken to differ too.
    """
    from_means = _SCORE_MEAN**2 * columns.mean_error_variances / columns.variances
    scale_error = min(
        _SCALE_ERROR * math.sqrt(columns.between / columns.usual_variance), _MOST_SCALE_ERROR
    )
    return np.asarray(from_means + scale_error**2 * np.mean(correlations**2, axis=1))


def clipping_loss(radius: float) -> float:
    """About the factor by which clipping at this multiple of the usual length shortens a row."""
    return 1 / math.sqrt(1 + 0.7 / radius**2)
