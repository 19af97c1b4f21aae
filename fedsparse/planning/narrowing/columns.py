"""What is known of each column's mean and variance, when most were measured roughly or not at all.

All figures are in units of half the column's range, from the middle of that range. An estimate is
shrunk towards what is usual among the columns, the more so the noisier it is (empirical Bayes).
"""

import math
from typing import Self

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.reading import Places, Reading
from fedsparse.planning.released import Estimate
from fedsparse.trusted.releases.levels import LOG_RANGE

# Before any release, an entry is taken to lie half way from the middle of its range to an end.
_FIRST_SQUARE = 0.25
# The prior standard deviations of the rows' mean, and of the base-two logarithm of their length.
_LEVEL_PRIOR_SD, _LOG_PRIOR_SD = 0.5, 0.7
# The columns' means account for at least and at most these shares of all variation.
_BETWEEN = (0.05, 0.9)
# Where one variance is found as the difference of two, it keeps at least this share of the larger.
_LEAST_LEFT = 0.3
# Clipping shortens a step of the means by up to about this share.
_CLIPPING_ERROR = 0.1
# Variances differ from their priors by at least a tenth, and none is under a hundredth of it.
_LEAST_SCATTER, _LEAST_OF_PRIOR = 0.1**2, 0.01
# So that a few precise variances do not decide alone what is usual.
_EVEN_WEIGHTS = 0.05
# The relative error of a variance that is only guessed from the others, and what clipping adds.
_GUESSED_ERROR, _CLIPPED_ERROR = 0.5, 0.25
_LEAST_VARIANCE = 1e-18
# A mean may lie this many times further from a reference's than a range would allow.
_REACH = 4
# On the errors in Table 1, as the columns that were picked are unusual ones. Set by its benchmark.
_STATED_MARGIN = 1.5


class Columns:
    def __init__(self, low: Array, high: Array, *, scale: bool) -> None:
        self._middle = (low + high) / 2
        self._half_range = (high - low) / 2
        self._scale = scale
        # Without scaling, columns must stay comparable, so they share one unit.
        self.units = self._half_range.copy() if scale else np.full_like(low, self._half_range.max())
        self.means = np.zeros_like(low)
        self.mean_error_variances = np.zeros_like(low)
        """The variance of each mean's error."""
        self.usual_variance = _FIRST_SQUARE
        """Within a column. Until the first means are measured, it includes `between`."""
        self.between = 0.0
        """The variance of the columns' means."""
        self.variances = np.full_like(low, _FIRST_SQUARE)
        self._has_mean = np.zeros(len(low), bool)
        self._measured_variances = np.zeros_like(low)
        self._variance_noise = np.full_like(low, np.inf)
        """The error variance of each measured variance."""

    @classmethod
    def like(cls, means: Array, sds: Array) -> Self:
        """That are taken to have about these, as a reference gives them."""
        half_ranges = sds / math.sqrt(_FIRST_SQUARE)
        columns = cls(means - half_ranges, means + half_ranges, scale=True)
        columns._half_range *= _REACH
        return columns

    def centre(self, places: Places) -> Array:
        """In the table's own units, as is what the next three give."""
        return self._middle[places] + self.means[places] * self.units[places]

    def sds(self, places: Places) -> Array:
        """The standard deviations by which the rows are standardised."""
        variances = self.variances[places] if self._scale else self.usual_variance
        return np.asarray(np.sqrt(variances) * self.units[places])

    def usual_entries(self, places: Places) -> Array:
        """How far an entry lies from the estimated mean, which has an error of its own."""
        mean_squares = self.variances[places] + self.mean_error_variances[places]
        return np.asarray(np.sqrt(mean_squares) * self.units[places])

    @property
    def variance_errors(self) -> Array:
        """Relative to each variance."""
        precisions = self.variances**2 / self._variance_noise + _GUESSED_ERROR**-2
        return np.asarray(np.hypot(precisions**-0.5, _CLIPPED_ERROR))

    def estimates(self) -> dict[str, Estimate]:
        """The means that owe more to their own releases than to what is usual among the columns.
        No variance is measured so well, and no share of gaps at all."""
        places = np.flatnonzero(self._has_mean & (self.mean_error_variances < self.between / 2))
        errors = _STATED_MARGIN * np.sqrt(self.mean_error_variances[places]) * self.units[places]
        middle, half = self._middle[places], self._half_range[places]
        return {"mean": Estimate(places, self.centre(places), errors, middle - half, middle + half)}

    def scales(self, reading: Reading) -> Array:
        """A request's scales, in the units used here."""
        return np.asarray(reading.query.scales / self.units[reading.places])

    def absorb_levels(self, reading: Reading, rows: float) -> None:
        """Correct the centre and the variance that all columns share."""
        level, logarithm = reading.sums[1:] / rows
        error = reading.noise / rows
        shrinkage = 1 / (1 + (LOG_RANGE * error / _LOG_PRIOR_SD) ** 2)
        length = 2 ** (LOG_RANGE * np.clip(logarithm, -1, 1) * shrinkage)
        unit = math.sqrt(np.mean(self.scales(reading) ** 2))
        square = (length * unit) ** 2
        if self._has_mean.any():
            explained = float(self.mean_error_variances[reading.places].mean())
            total = self.between + self.usual_variance
            self._set_usual(max(square - explained, _LEAST_LEFT * square))
            self.between = max(self.between, total - self.usual_variance)
            self.mean_error_variances[~self._has_mean] = self.between
        else:
            step = np.clip(level, -length, length) * unit / (1 + (error / _LEVEL_PRIOR_SD) ** 2)
            self._move(np.arange(len(self.means)), step)
            self._set_usual(max(square - step**2, _LEAST_LEFT * square))

    def absorb_means(self, reading: Reading, rows: float) -> None:
        scales = self.scales(reading)
        steps = reading.sums[1:] * scales / rows
        noise = (reading.noise * scales / rows) ** 2
        if not self._has_mean.any():
            total = self.usual_variance
            share_between = np.mean(steps**2 - noise) / total
            self.between = total * float(np.clip(share_between, *_BETWEEN))
            self.mean_error_variances[:] = self.between
            self._set_usual(total - self.between)
        self.correct_means(reading.places, steps, noise)

    def correct_means(self, places: Places, steps: Array, noise: Array) -> Array:
        """By `steps` that were measured with the variances `noise`. Gives the weight of each."""
        prior = self.mean_error_variances[places]
        weights = prior / (prior + noise)
        self._move(places, weights * steps)
        self.mean_error_variances[places] = (
            weights * noise + (_CLIPPING_ERROR * weights * steps) ** 2
        )
        self._has_mean[places] = True
        return np.asarray(weights)

    def absorb_variances(self, reading: Reading, rows: float) -> None:
        """From a sum of squared entries. `revise` then takes them into account."""
        places = reading.places
        squares = self.scales(reading) ** 2
        found = reading.sums[1:] * squares / rows - self.mean_error_variances[places]
        noise = (reading.noise * squares / rows) ** 2
        weights = 1 / (1 + noise / self._variance_noise[places])
        self._measured_variances[places] += weights * (found - self._measured_variances[places])
        self._variance_noise[places] = weights * noise

    def revise(self, places: Places, explained: Array) -> None:
        """Work out these columns' variances anew, given how much of each the scores explain."""
        usual = self.usual_variance
        estimates = explained + max(usual - float(explained.mean()), _LEAST_LEFT * usual)
        known = np.isfinite(self._variance_noise[places])
        if known.any():
            ratios = self._measured_variances[places][known] / estimates[known]
            noise = self._variance_noise[places][known] / estimates[known] ** 2
            estimates[known] *= _shrunk_to_average(ratios, noise)
        self.variances[places] = np.maximum(estimates, explained)

    def _move(self, places: Places, steps: Array | float) -> None:
        limit = self._half_range[places] / self.units[places]
        self.means[places] = (self.means[places] + steps).clip(-limit, limit)

    def _set_usual(self, variance: float) -> None:
        self.usual_variance = max(variance, _LEAST_VARIANCE)
        self.variances[:] = self.usual_variance


def _shrunk_to_average(ratios: Array, noise: Array) -> Array:
    """Noisy ratios, shrunk towards their average and divided by it.

    Clipping lowers all measured variances alike, so the average itself says little.
    """
    weights = 1 / (noise + _EVEN_WEIGHTS)
    average = max(float(np.average(ratios, weights=weights)), _LEAST_LEFT)
    scatter = float(np.average((ratios - average) ** 2 - noise, weights=weights**2))
    scatter = max(scatter, _LEAST_SCATTER, float(np.median(noise)) / math.sqrt(len(noise)))
    shrunk = average + (ratios - average) * scatter / (scatter + noise)
    # A variance below its noise cannot be told from zero, and must not be divided by.
    least = np.clip(np.sqrt(noise), _LEAST_OF_PRIOR, 1 / 2)
    return np.asarray(np.maximum(shrunk, least) / average)
