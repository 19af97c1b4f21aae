"""The standard deviations within sites of a few columns, of which no range need be known.

A histogram of the differences' sizes is matched with that of a normal variable of each deviation,
which finds the deviation even where no single bucket stands clear of the noise. First all columns
fill one histogram. If the run is strong enough, each then gets its own, and its squares are summed.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.protocol.private import HIGHEST_POWER, LOWEST_POWER, Clipped, SumBuckets, SumEntries

# Deviations are tried at steps of this many octaves.
_STEP = 0.125
# Before any release, a deviation lies about so many octaves from 1, or that many from a part of the
# public range.
_ANY_SCALE, _WITHIN_RANGE, _PART_OF_RANGE = 8.0, 2.0, 1 / 12
# The columns' deviations differ from the common one by one of these, in octaves.
_SCATTERS = (0.4, 0.8, 1.6, 3.2, 6.4, 12.8)
# They are uneven if they seem to scatter by so many octaves, by this log-likelihood ratio.
_UNEVEN, _SURELY = 2.0, 2.0
# Their own histograms reach so many powers of four to either side of it.
_REACH = 12
_MOST_IN_COMMON = 2000
# As shares of the rows, the errors that the histograms aim for, and that at which one is useless.
_COMMON_ERROR, _OWN_ERROR, _USELESS_OWN_ERROR = 0.04, 0.035, 0.08
# The same for a variance, relative to itself.
_SQUARES_ERROR, _USELESS_SQUARES_ERROR = 0.06, 0.3
# The most of the run's rho that each of the three releases takes.
_MOST_COMMON, _MOST_OWN, _MOST_SQUARES = 0.07, 0.08, 0.05
_SQUARES_RADIUS = 3.0
# Uneven columns are worth more, and a larger error.
_MOST_OWN_IF_UNEVEN, _UNEVEN_ERROR = 0.35, 0.14
# Few columns are normal, so a variance from a histogram has at least this relative error.
_SHAPE_ERROR = 0.3
_CLIPPED_ERROR = 0.1


class Spreads:
    """Its state follows from the readings alone."""

    def __init__(self, columns: int, widths: Array | None, count: RowCount) -> None:
        """`widths` are those of the public ranges, if there are any."""
        self._count, self._doubt = count, _ANY_SCALE if widths is None else _WITHIN_RANGE
        self.sds = np.ones(columns) if widths is None else widths * _PART_OF_RANGE
        self.variance_errors = np.ones(columns)
        """Relative to each variance."""
        self.are_uneven = False
        """Whether the columns' deviations differ widely."""

    def common(self, budget: Budget, places: Places) -> SumBuckets:
        """From the first of these columns. What it finds is taken for all."""
        share = min((budget.error(1, 1) / _COMMON_ERROR) ** 2, _MOST_COMMON)
        fields = self._about(budget, places[:_MOST_IN_COMMON], share)
        return SumBuckets(**fields, lowest=LOWEST_POWER, highest=HIGHEST_POWER, together=True)

    def shares(self, budget: Budget, columns: int) -> tuple[float, float]:
        """Of the columns' own histograms and of their squares, or 0 where they would be useless."""

        def share(error: float, aimed: float, useless: float, most: float) -> float:
            return min((error / aimed) ** 2, most) if error < useless * math.sqrt(most) else 0.0

        error = budget.error(columns, 1)
        own = share(error, _OWN_ERROR, _USELESS_OWN_ERROR, _MOST_OWN)
        if self.are_uneven:
            own = max(own, share(error, _USELESS_OWN_ERROR, _UNEVEN_ERROR, _MOST_OWN_IF_UNEVEN))
        aims = _SQUARES_ERROR, _USELESS_SQUARES_ERROR, _MOST_SQUARES
        return own, share(_SQUARES_RADIUS * error, *aims)

    def rough(self, budget: Budget, places: Places) -> SumBuckets:
        """Each column's own histogram, at the least share that is of use."""
        share = min((budget.error(len(places), 1) / _USELESS_OWN_ERROR) ** 2, _MOST_SQUARES)
        return self._each(budget, places, share)

    def _each(self, budget: Budget, places: Places, share: float) -> SumBuckets:
        fields = self._about(budget, places, share)
        return SumBuckets(**fields, lowest=-_REACH, highest=_REACH, together=False)

    def own(self, budget: Budget, places: Places) -> Iterator[Clipped]:
        histograms, squares = self.shares(budget, len(places))
        if histograms:
            yield self._each(budget, places, histograms)
        if squares:
            fields = self._about(budget, places, squares)
            radius = _SQUARES_RADIUS * math.sqrt(len(places))
            yield SumEntries(**fields, of="squares", radius=radius, histogram=False)

    def _about(self, budget: Budget, places: Places, share: float) -> dict[str, Any]:
        fields: dict[str, Any] = {"places": tuple(places.tolist()), "parts": budget.parts(share)}
        fields |= {"centre": np.zeros(len(places)), "scales": self.sds[places]}
        return fields | {"over": "differences"}

    def absorb(self, reading: Reading, untied: float) -> None:
        """`untied` is the share of the differences that are not 0."""
        query, places = reading.query, reading.places
        if isinstance(query, SumEntries):
            per_row = query.radius / self._count.rows
            found, error = reading.sums[1:] * per_row, reading.noise * per_row
            ratios, errors = _from_squares(found, error, self.variance_errors[places])
        else:
            assert isinstance(query, SumBuckets)
            octaves, doubts = self._from_histograms(query, reading)
            ratios, errors = untied * 4**octaves, np.hypot(math.log(4) * doubts, _SHAPE_ERROR)
            if query.together:
                self.sds, self.variance_errors[:] = self.sds * np.sqrt(ratios), errors
                return
        self.sds[places], self.variance_errors[places] = query.scales * np.sqrt(ratios), errors

    def _from_histograms(self, query: SumBuckets, reading: Reading) -> tuple[Array, Array]:
        """Each deviation's most likely logarithm, in octaves, and its error."""
        octaves = _octaves(query.lowest, query.highest)
        fits = _log_likelihoods(query, reading)
        scatter = _SCATTERS[0]
        if query.together:
            mixed = _log_likelihoods(query, reading, _UNEVEN)
            if mixed.max() > fits.max() + _SURELY:
                self.are_uneven, fits, scatter = True, mixed, _UNEVEN
        widths = (self._doubt,) if query.together else _SCATTERS
        # Cauchy priors, so that a column on quite another scale is still found.
        priors = [-np.log(width + octaves**2 / width) for width in widths]
        evidence = [np.logaddexp.reduce(fits + prior, axis=1).sum() for prior in priors]
        posterior = fits + priors[int(np.argmax(evidence))]
        best = octaves[posterior.argmax(axis=1)]
        chances = np.exp(posterior - posterior.max(axis=1, keepdims=True))
        distances = np.minimum(np.abs(octaves - best[:, None]), 1)
        errors = np.sqrt(np.average(distances**2, axis=1, weights=chances))
        return best, np.hypot(errors, scatter) if query.together else errors


def _from_squares(found: Array, error: float, errors_so_far: Array) -> tuple[Array, Array]:
    """Weighted by precision with the estimates so far, which are 1 in these units."""
    before = np.maximum(errors_so_far, np.abs(found - 1) - 2 * error)
    weights = before**2 / (before**2 + error**2)
    ratios = np.maximum(1 + weights * (found - 1), error)
    return ratios, np.hypot(error * np.sqrt(weights) / ratios, _CLIPPED_ERROR)


def _log_likelihoods(query: SumBuckets, reading: Reading, scatter: float = 0) -> Array:
    """Of each histogram at each deviation, by a matched filter."""
    counts, zero = reading.sums[1:].reshape(-1, query.buckets), query.buckets // 2
    by_size = (counts[:, zero + 1 :] + counts[:, zero - 1 :: -1]) / (math.sqrt(2) * reading.noise)
    matches = by_size @ _templates(query.lowest, query.highest, scatter)
    return np.asarray(np.maximum(matches, 0) ** 2 / 2)


def _octaves(lowest: int, highest: int) -> Array:
    return np.arange(2 * lowest, 2 * highest - 2, _STEP)


@cache
def _templates(lowest: int, highest: int, scatter: float) -> Array:
    """For each deviation, the histogram of normal columns that `scatter` by so many octaves about
    it, at the length one."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.special import erf

    ends = 2.0 * np.arange(lowest, highest)
    below = erf(2.0 ** (ends[:, None] - _octaves(lowest, highest)) / math.sqrt(2))
    templates = np.diff(below, axis=0, prepend=0, append=1)
    if scatter:
        templates = gaussian_filter1d(templates, scatter / _STEP, axis=1)
    return np.asarray(templates / np.linalg.norm(templates, axis=0))
