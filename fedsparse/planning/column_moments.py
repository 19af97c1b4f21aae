"""Each column's mean and standard deviation, also where it has gaps, rare values or a long tail.

It starts from the ranges. Sums of the entries' sizes bring the scales down quickly, but end too low
for flags and skewed columns. Sums of squares then put that right. The first is rough and clips next
to nothing, and so shows which columns have much of their variance in rare values. Those get more
room in the others, whose radius follows a histogram of the rows' lengths.

A figure's *error* is its standard error.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.radius import Lengths
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.protocol.private import SumEntries

MEAN_SIZE = math.sqrt(2 / math.pi)
"""A normal variable's mean distance from its centre, over its standard deviation."""
# The shares of the run's rho that the releases take.
_GAPS, _HISTOGRAM, _VALUES, _SIZES, _SQUARES = 0.015, 0.012, 0.05, 0.035, 0.08
# Vectors are clipped at no less than these multiples of the root of the number of columns.
_ROW_RADIUS, _SQUARES_RADIUS = 1.2, 3.0
# A radius grows for nothing but safety, as long as each average keeps an error under this.
_HARMLESS_ERROR = 0.02
# A figure counts as told from the noise at so many errors.
_LIKELY, _CERTAIN = 2, 3
# A variance that comes from the entries' sizes has this relative error, as few columns are normal.
_ERROR_FROM_SIZES = 0.5
# Clipping shortens a step of the means, or a variance, by about these shares.
_CLIPPED_STEP, _CLIPPED_VARIANCE = 0.1, 0.03
# The squares are measured again, up to so many times, while a variance grows by this factor.
_MOST_PASSES, _GROWN = 3, 1.5
# The first sum of squares takes this share, and has this error relative to the variances so far. It
# is left out unless its radius is then so many times the usual one.
_PROBE, _PROBE_ERROR, _PROBE_GAIN = 0.15, 0.45, 10
# So many errors above its variance so far, a column has a tail. It is then measured this exactly.
_TAIL_ERRORS, _TAIL_ERROR = 1.5, 0.18
# A variance under this share of what the sizes imply has lost a tail to clipping.
_COLLAPSED = 0.5
# Where a column seems under this share of a guessed range, two cheap releases come further down.
_FAR_NARROWER, _DESCENT = 0.035, 0.02
# No histogram is asked for if a bucket's error would be this share of the rows.
_USELESS_BUCKET_ERROR = 0.04
# A run is weak if its squares would have this relative error. It clips more on its way down, since
# its noise is the greater harm. Last sizes stand in for the squares, and the matrix corrects them.
_USELESS_SQUARES_ERROR, _WEAK_ROW_RADIUS, _LAST_SIZES = 0.3, 0.75, 0.06
# Sizes only set the scales roughly, so they can bear this error and a radius to match.
_SIZES_ERROR = 0.1
# The means are measured once more if that makes one so many times more exact.
_IMPROVABLE = 1.5
# No release is repeated once less than this share of the run's rho is left.
_LEAST_LEFT = 0.3
_LEAST_PRESENT, _LEAST_SD = 0.05, 1e-9


class ColumnMoments:
    """Its state follows from the readings alone, so the audit reads a ledger as the server did."""

    def __init__(self, places: Places, low: Array, high: Array, count: RowCount) -> None:
        self._places, self._low, self._high, self._count = places, low, high, count
        self._half_range = (high - low) / 2
        self.present = np.ones_like(low)
        """The share of each column's values that are no gaps."""
        self._present_error = 0.0
        self.means = (low + high) / 2
        self.mean_errors = np.inf * self._half_range
        self.sds = self._half_range
        """With each gap filled by the mean, as in an exact run."""
        self.variance_errors = np.full_like(low, _ERROR_FROM_SIZES)
        """Relative to each variance."""
        self.room = np.ones_like(low)
        """How many times the usual room each column's squares need, so as not to be clipped."""
        self._lengths, self._may_probe = Lengths.unknown(1), True
        self._tail_room, self._squares_radius = 1.0, _SQUARES_RADIUS * math.sqrt(len(low))
        self._is_settled, self._least_sds = False, _LEAST_SD * self._half_range

    def requests(self, budget: Budget, *, guessed: bool) -> Iterator[SumEntries]:
        """Absorb each before taking the next. The ranges are `guessed` if they are not public."""
        columns = len(self.means)
        root = math.sqrt(columns)
        is_weak = self._squares_radius * budget.error(1, _SQUARES) > _USELESS_SQUARES_ERROR
        least = root * (_WEAK_ROW_RADIUS if is_weak else _ROW_RADIUS)
        # No entry exceeds half its range, so these two clip nothing.
        yield self._request(budget, "gaps", _GAPS, root)
        yield self._request(budget, "values", _VALUES, root)
        wide = max(least, budget.radius_for_error(_SIZES_ERROR, _SIZES, columns))
        yield self._request(budget, "sizes", _SIZES, min(wide, 2 * root))
        yield from self._unclipped(budget, "values", _VALUES, least)
        # A column of mostly zeros is given the other columns' range, which may be far too wide.
        if guessed and (self.sds < _FAR_NARROWER * self._half_range).any():
            yield self._request(budget, "sizes", _DESCENT, 2 * root)
            yield self._request(budget, "values", _DESCENT, 2 * root)
        yield self._request(budget, "sizes", _SIZES, self._radius(budget, _SIZES, wide))
        yield from self._unclipped(budget, "values", _VALUES, least)
        usual = self._squares_radius
        widest = budget.radius_for_error(_PROBE_ERROR, _PROBE, columns)
        if is_weak:
            yield self._request(budget, "sizes", _LAST_SIZES, _ROW_RADIUS * root)
            return
        if widest > _PROBE_GAIN * usual:
            yield self._request(budget, "squares", _PROBE, widest)
        for _ in range(_MOST_PASSES):
            yield from self._unclipped(budget, "squares", _SQUARES, usual)
            if self._is_settled or budget.left < _LEAST_LEFT:
                break
        # Scales that were still far too large have left the means less exact than they can be.
        errors = self.mean_errors * np.sqrt(self.present) / self.sds
        radius = max(wide / 2, least)
        is_poor = errors.max() > _IMPROVABLE * radius * budget.error(1, _VALUES)
        if is_poor and budget.left > _LEAST_LEFT:
            yield self._request(budget, "values", _VALUES, radius)

    @property
    def has_squares(self) -> bool:
        return not self._may_probe

    def _unclipped(
        self, budget: Budget, of: str, share: float, least: float
    ) -> Iterator[SumEntries]:
        if budget.error(1, _HISTOGRAM) < _USELESS_BUCKET_ERROR:
            yield self._request(budget, of, _HISTOGRAM, least, histogram=True)
        yield self._request(budget, of, share, self._radius(budget, share, least))

    def _radius(self, budget: Budget, share: float, least: float) -> float:
        columns = len(self.means)
        best = self._lengths.best_radius(budget.error(1, share) * self._count.rows, columns)
        return max(least, best, budget.radius_for_error(_HARMLESS_ERROR, share, columns))

    def _request(
        self, budget: Budget, of: Any, share: float, radius: float, *, histogram: bool = False
    ) -> SumEntries:
        # An entry lies this far from the estimated mean, which has an error of its own.
        usual = np.hypot(self.sds, self.mean_errors * np.sqrt(self.present))
        return SumEntries(
            places=tuple(self._places.tolist()),
            centre=self.means,
            scales=np.where(np.isfinite(usual), usual * np.sqrt(self.room), self._half_range),
            parts=budget.parts(share),
            of=of,
            radius=radius,
            histogram=histogram,
        )

    def absorb(self, reading: Reading) -> None:
        query = reading.query
        assert isinstance(query, SumEntries)
        is_probe = self._may_probe and query.radius > _PROBE_GAIN * self._squares_radius
        self._may_probe &= query.of != "squares"
        if query.histogram:
            self._lengths = Lengths.of(reading)
            return
        averages = reading.sums[1:] * query.radius / self._count.rows
        error = reading.noise * query.radius / self._count.rows
        match query.of:
            case "gaps":
                gaps = np.where(averages > _CERTAIN * error, averages, 0)
                self.present, self._present_error = np.maximum(1 - gaps, _LEAST_PRESENT), error
            case "values":
                self._absorb_values(query, averages * query.scales, error * query.scales)
            case "sizes":
                # A size below the noise cannot be told from zero, and must not be divided by.
                sizes = np.maximum(averages, error) * query.scales
                # No standard deviation is less than the mean distance from the mean.
                least = sizes - _LIKELY * (error * query.scales + self.mean_errors * self.present)
                self._least_sds = np.maximum(least, _LEAST_SD * self._half_range)
                self._set_sds(sizes / (MEAN_SIZE * np.sqrt(self.present)))
            case "squares" if is_probe:
                self._absorb_probe(query, averages, error)
            case "squares":
                self._absorb_squares(query, averages, error)

    def _absorb_values(self, query: SumEntries, averages: Array, errors: Array) -> None:
        """A gap adds nothing to the sum, so only the values that are present move it."""
        steps, errors = averages / self.present, errors / self.present
        # Old and new are weighted by precision. A step far beyond the old error disproves that.
        old_errors = np.maximum(self.mean_errors, np.abs(steps) - _LIKELY * errors)
        weights = 1 / (1 + (errors / old_errors) ** 2)
        self.means = (query.centre + weights * steps).clip(self._low, self._high)
        misjudged = np.minimum(self._present_error / self.present, 1) * (self.present < 1)
        if np.isfinite(self.mean_errors).all():
            misjudged = np.hypot(misjudged, _CLIPPED_STEP)
        self.mean_errors = np.hypot(errors * np.sqrt(weights), misjudged * weights * steps)

    def _absorb_probe(self, query: SumEntries, averages: Array, error: float) -> None:
        tailed = averages > 1 + _TAIL_ERRORS * error
        # Clipping only lowers a sum of squares, so no later one may undercut this one by much.
        least = np.sqrt(np.maximum(averages - _LIKELY * error, 0)) * query.scales
        self._least_sds = np.where(tailed, least, self._least_sds)
        self._set_sds(np.where(tailed, np.sqrt(np.abs(averages)) * query.scales, self.sds))
        # Where that error is harmless the radius grows too, and the room must not widen it twice.
        usual_error = max(error / query.radius * self._squares_radius, _HARMLESS_ERROR)
        self.room[tailed] = self._tail_room = max(_TAIL_ERROR / usual_error, 1)

    def _absorb_squares(self, query: SumEntries, averages: Array, error: float) -> None:
        """In units of the request's scales, squared."""
        before = (self.sds / query.scales) ** 2
        found = averages - self.present * (self.mean_errors / query.scales) ** 2
        old_errors = np.maximum(
            self.variance_errors * before, abs(found - before) - _LIKELY * error
        )
        # Each pass clips less of a tail than the one before, which may thus have been far too low.
        old_errors = np.where((self.room > 1) & (found > before + error), np.inf, old_errors)
        weights = 1 / (1 + (error / old_errors) ** 2)
        errors = error * np.sqrt(weights)
        variances = np.maximum(before + weights * (found - before), errors)
        missed = (found < _COLLAPSED * before) & (self.room < self._tail_room)
        self.room[missed] = self._tail_room
        variances = np.where(missed, np.maximum(variances, _COLLAPSED**2 * before), variances)
        self._is_settled = not (missed | (variances > _GROWN * before)).any()
        # Nothing says which columns the clipped rows stood out in, so each gets a part.
        lost = self._lengths.excess(query.radius) + self._lengths.unseen(query.radius)
        errors = np.hypot(errors, lost / self._count.rows / math.sqrt(len(errors)))
        self.variance_errors = np.hypot(errors / variances, _CLIPPED_VARIANCE)
        self._set_sds(np.sqrt(variances) * query.scales)

    def _set_sds(self, sds: Array) -> None:
        self.sds = sds.clip(self._least_sds, self._half_range)
