"""Finding the columns' ranges privately, where no public ones are given.

Each value is counted in a bucket of its sign and its power of four, and the counts are released
with noise. A range runs from zero to twice the end of the furthest bucket that stands clear of
the noise. It only tells the server where to start, and the guarantee does not rest on it.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.reading import Places, Reading
from fedsparse.protocol.private import HIGHEST_POWER, LOWEST_POWER, Clipped, SumBuckets

# The first look at all columns together, which also counts the rows, and the most for a second.
_FIRST_SHARE, _MOST_TOGETHER = 0.005, 0.04
# The most for the columns' own histograms, and for a second try at those that they missed.
_MOST_APART, _MOST_AGAIN = 0.25, 0.05
# Even columns on one scale get their own histograms where that takes under this share.
_CHEAP = 0.05
# The errors that histograms aim for, as a share of the rows; that with which nearly every column is
# located; and that with which most are, which will do if a second try can catch the rest.
_AIMED_ERROR, _SURE_ERROR, _MOST_ERROR = 0.025, 0.08, 0.12
# The columns' own histograms first cover sizes from about 1e-6 to 1e10, since each bucket needs a
# draw of noise, and is a chance for a false count.
_USUAL_POWERS = (-10, 17)
# The chance that noise alone makes some bucket of a histogram stand out.
_FALSE_CHANCE = 0.002
# A bucket of about the size of one that stands out needs only this many errors. One that lies far
# from the fullest needs that many, since a false one would make the range useless.
_NEIGHBOUR_ERRORS, _FAR_ERRORS = 3, 6
# Without scaling, the server's estimates hold fourth powers of a range, which must stay finite.
_WIDEST_UNSCALED = 1e40
# Columns are on one scale if these two quantiles of all sizes lie at most so many buckets apart.
_QUANTILES, _ONE_SCALE = (0.15, 0.97), 2
# Beyond this many, columns on one scale share a range however strong the run is, and others are
# located only in part. It keeps the draws of noise within seconds.
_MOST_COLUMNS, _MOST_RETRIED = 2000, 50


class Locator:
    def __init__(self, columns: int) -> None:
        self.low = np.full(columns, -1.0)
        self.high = np.full(columns, 1.0)
        self.located = np.zeros(columns, bool)
        self.sought = np.zeros(columns, bool)
        self._common: tuple[float, float] | None = None
        """The range of all columns, if they are on one scale."""
        self._of_all: tuple[float, float] | None = None
        """The same, whatever their scales."""

    def requests(self, budget: Budget, seed: int, among: Places) -> Iterator[Clipped]:
        widest = (LOWEST_POWER, HIGHEST_POWER)
        order = np.random.default_rng(seed).permutation(among)
        sample = order[:_MOST_COLUMNS]
        yield _request(sample, widest, budget.parts(_FIRST_SHARE), together=True)
        if _share_for(budget, len(order)) > _CHEAP or len(order) > _MOST_COLUMNS:
            share = min(_share_for(budget, 1), _MOST_TOGETHER)
            yield _request(sample, widest, budget.parts(share), together=True)
            if self._common:
                return
        places = order[: max(bearable(budget.strength), 1)]
        share = min(_share_for(budget, len(places)), _MOST_APART)
        yield _request(places, _USUAL_POWERS, budget.parts(share), together=False)
        missed = places[~self.located[places]][:_MOST_RETRIED]
        if len(missed):
            share = min(_share_for(budget, len(missed)), _MOST_AGAIN)
            yield _request(missed, widest, budget.parts(share), together=False)

    def settle(self, components: int, *, scale: bool) -> None:
        """Once all requests are answered. A poor range for all is better than too few columns."""
        if np.count_nonzero(self.located) < components and self._of_all:
            unlocated = ~self.located
            self.low[unlocated], self.high[unlocated] = self._of_all
            self.located[:] = True
        if not scale:
            widths = self.high - self.low
            extreme = (widths > _WIDEST_UNSCALED) | (widths < 1 / _WIDEST_UNSCALED)
            self.sought |= extreme
            self.located &= ~extreme
            self.low[extreme], self.high[extreme] = -1, 1

    def centre_on_zero(self) -> None:
        """For differences, which are as often negative as positive."""
        self.high = np.maximum(self.high, -self.low)
        self.low = -self.high

    def absorb(self, reading: Reading) -> None:
        query = reading.query
        assert isinstance(query, SumBuckets)
        counts = reading.sums[1:].reshape(-1, query.buckets) / reading.noise
        if query.together:
            self._absorb_common(counts[0], query)
            return
        # A column's own histogram overrules the common one, for all columns.
        self.located &= self.sought
        for place, histogram in zip(reading.places, counts, strict=True):
            self.sought[place] = True
            filled = _filled(histogram)
            # A column of mostly zeros shows no size of its own.
            mostly_zeros = filled[query.buckets // 2] and filled.sum() == 1
            found = self._common if mostly_zeros else _range(filled, query)
            if found:
                self.low[place], self.high[place] = found
                self.located[place] = True

    def _absorb_common(self, histogram: Array, query: SumBuckets) -> None:
        filled = _filled(histogram)
        found = _range(filled, query)
        if not found:
            return
        zero = query.buckets // 2
        counts = np.where(filled, histogram, 0).clip(0)
        by_size = np.cumsum(counts[zero + 1 :] + counts[zero - 1 :: -1])
        small, large = np.searchsorted(by_size, np.array(_QUANTILES) * by_size[-1])
        self._of_all = found
        self._common = found if large - small <= _ONE_SCALE else None
        self.low[:], self.high[:] = found
        self.located[:] = bool(self._common)


def bearable(strength: float) -> int:
    """How many columns a run of this strength can give histograms of their own."""
    without_retry = _MOST_APART * (_SURE_ERROR * strength) ** 2
    with_retry = min(_MOST_APART * (_MOST_ERROR * strength) ** 2, _MOST_RETRIED)
    return int(min(max(without_retry, with_retry), _MOST_COLUMNS))


def _share_for(budget: Budget, columns: int) -> float:
    return (budget.error(columns, 1) / _AIMED_ERROR) ** 2


def _request(places: Places, powers: tuple[int, int], parts: int, *, together: bool) -> SumBuckets:
    return SumBuckets(
        places=tuple(places.tolist()),
        centre=np.zeros(len(places)),
        scales=np.ones(len(places)),
        parts=parts,
        lowest=powers[0],
        highest=powers[1],
        together=together,
    )


def _filled(histogram: Array) -> np.ndarray:
    """Which buckets hold values. The counts are in units of their noise."""
    threshold = NormalDist().inv_cdf(1 - _FALSE_CHANCE / (2 * len(histogram)))
    zero = len(histogram) // 2
    filled = histogram > max(threshold, _FAR_ERRORS)
    # The fullest bucket but that for zero. A column's values often lie on both sides of a power of
    # four, so two neighbours may stand out together.
    sizes = np.where(np.arange(len(histogram)) == zero, 0, histogram)
    pairs = (sizes[:-1] + sizes[1:]) / math.sqrt(2)
    if sizes.max() > threshold:
        filled[sizes.argmax()] = True
    elif pairs.max() > threshold:
        filled[pairs.argmax() : pairs.argmax() + 2] = True
    filled[zero] = histogram[zero] > threshold
    while True:
        # Values of the other sign have their buckets in the mirror image.
        near = np.convolve(filled | filled[::-1], [1, 1, 1], "same") > 0
        more = near & ~filled & (sizes > _NEIGHBOUR_ERRORS)
        if not more.any():
            return filled
        filled |= more


def _range(filled: np.ndarray, query: SumBuckets) -> tuple[float, float] | None:
    """None if no value but zero was seen, or the largest may lie anywhere in an open bucket."""
    zero = query.buckets // 2
    steps = np.flatnonzero(filled) - zero
    furthest = np.abs(steps).max(initial=0)
    if furthest <= 1 or furthest == zero:
        return None
    low, high = (2 * 4.0 ** (query.lowest + abs(step) - 1) for step in (steps[0], steps[-1]))
    return (-low if steps[0] < 0 else 0.0), (high if steps[-1] > 0 else 0.0)
