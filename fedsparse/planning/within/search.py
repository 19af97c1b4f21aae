"""The narrowing strategy within sites, where no column's mean is needed and scales cost most.

A run that can afford to look at every column takes the differences' *signs*. Their mean product is
Kendall's tau, which needs no scale. If the columns are on about one scale, a weaker run takes the
differences themselves, since large ones say more than small ones. It so favours columns that vary
most. Either way, the finalists' deviations are measured last, as far as the budget allows.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.narrowing.columns import Columns
from fedsparse.planning.narrowing.knowledge import Knowledge
from fedsparse.planning.narrowing.plan import Plan, Spending
from fedsparse.planning.narrowing.scores import Scorer
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.planning.released import Released
from fedsparse.planning.within.spreads import Spreads
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Clipped, SumBuckets, SumEntries, SumSquares

# Signs are taken if the whole budget would give every column's covariance an error under this. So
# they are for as few columns as that, whose units are apt to differ.
_SIGNS_ERROR, _FEW_COLUMNS = 0.16, 60
# The most that goes to measuring the lists.
_MOST_RESERVED = 0.18
# A release of a few numbers is left out unless this share gives it an error under that.
_SMALL_SHARE, _SMALL_ERROR = 0.01, 0.15
# The seed's columns: a multiple of the strength, within limits.
_SEED_COLUMNS, _LEAST_SEED, _MOST_SEED, _SEED_PER_COMPONENT = 0.3, 16, 72, 4
# It takes the share that gives an average of its columns this error, within limits.
_SEED_ERROR, _SEED_SHARES = 0.1, (0.03, 0.3)
_SEED_RADIUS = 0.6
# No difference counts for more than this many common deviations.
_CAP = 2.0
_MOST_SHARED = 0.95


class _EvenColumns(Columns):
    """Their means are 0, and they share one variance, which is at most the `unit` squared."""

    def __init__(self, columns: int, unit: float) -> None:
        super().__init__(np.full(columns, -unit), np.full(columns, unit), scale=False)
        self._has_mean[:] = True
        self._set_usual(1)

    def revise(self, places: Places, explained: Array) -> None:
        pass

    def _set_usual(self, variance: float) -> None:
        super()._set_usual(min(variance, 1))


def _affords_small_releases(budget: Budget) -> bool:
    return budget.error(1, _SMALL_SHARE) < _SMALL_ERROR


class _WithinPlan(Plan):
    cap = _CAP

    def __init__(
        self, job: Job, known: Knowledge, budget: Budget, count: RowCount, spreads: Spreads
    ) -> None:
        super().__init__(job, known, budget, count)
        self._spreads = spreads
        self.over = "signs"

    def _begin(self, order: Places) -> Generator[Clipped, None, tuple[Places, int]]:
        width = min(_SEED_COLUMNS * self._budget.strength, _MOST_SEED)
        places = order[: round(max(width, _LEAST_SEED, _SEED_PER_COMPONENT * self._job.components))]
        share = np.clip((self._budget.error(len(places), 1) / _SEED_ERROR) ** 2, *_SEED_SHARES)
        yield SumSquares(**self._entries(places, share, _SEED_RADIUS * math.sqrt(len(places))))
        return order, len(places)

    def _kept_back(self, finalists: int, *, measured: bool) -> float:
        for_lists = min(super()._kept_back(finalists, measured=measured), _MOST_RESERVED)
        return for_lists + sum(self._spreads.shares(self._budget, finalists))

    def _means(self, places: Places, width: int, share: float, *, always: bool = False) -> Spending:
        yield from ()
        return 0.0

    def _variances(self, places: Places, share: float, most: float) -> Spending:
        yield from ()
        return 0.0

    def _corrected(
        self, scorer: Scorer, scored: Places, share: float
    ) -> Generator[Clipped, None, Scorer]:
        if not _affords_small_releases(self._budget):
            return scorer
        corrected = yield from super()._corrected(scorer, scored, min(share, _SMALL_SHARE))
        return replace(corrected, offsets=scorer.offsets)

    def _about(self, places: Places, share: float) -> dict[str, Any]:
        return super()._about(places, share) | {"over": self.over}


class WithinSearch:
    """Absorb each of `requests` before taking the next, and then take `released`."""

    def __init__(self, job: Job, columns: int, widths: Array | None, count: RowCount) -> None:
        """`widths` are those of the public ranges, if there are any."""
        self._job, self._count, self._columns = job, count, columns
        self._signs = self._known = Knowledge(job, _EvenColumns(columns, 1.0), count)
        self._spreads = Spreads(columns, widths, count)

    def requests(self, budget: Budget, usable: Places, leads: Places | None) -> Iterator[Clipped]:
        """The first is over signs, by which a reader of the ledger knows this strategy."""
        order = np.random.default_rng(self._job.seed).permutation(usable)
        plan = _WithinPlan(self._job, self._signs, budget, self._count, self._spreads)
        # This gives the share of pairs that are not tied.
        yield plan.levels(order, _SMALL_SHARE * _affords_small_releases(budget))
        yield self._spreads.common(budget, order)
        is_weak = budget.error(len(usable), 1) > _SIGNS_ERROR and len(usable) > _FEW_COLUMNS
        if is_weak and not self._spreads.are_uneven:
            plan = _WithinPlan(self._job, self._differences, budget, self._count, self._spreads)
            plan.over = "differences"
        yield from plan.requests(usable, leads, measured=True)
        yield from self._spreads.own(budget, self._known.finalists)

    @cached_property
    def _differences(self) -> Knowledge:
        unit = float(np.median(self._spreads.sds))
        return Knowledge(self._job, _EvenColumns(self._columns, unit), self._count)

    def absorb(self, reading: Reading) -> None:
        if isinstance(reading.query, SumBuckets | SumEntries):
            self._spreads.absorb(reading, untied=self._signs.columns.usual_variance)
        else:
            self._known = self._signs if reading.query.over == "signs" else self._differences
            self._known.absorb(reading)

    def released(self) -> Released:
        """On the finalists alone, since no other column has a scale of its own."""
        found, finalists = self._known.released(), np.sort(self._known.finalists)
        factor = found.factor[np.searchsorted(self._known.covariances.places, finalists)]
        shared = measured = np.maximum(np.sum(factor**2, axis=1, keepdims=True), TINY)
        if self._known is self._signs:
            # Two normal columns have the correlation sin(tau pi / 2).
            shared = np.sin(np.pi / 2 * np.minimum(measured, 1))
        shared = np.minimum(shared, _MOST_SHARED)
        left, lengths, _ = np.linalg.svd(factor * np.sqrt(shared / measured), full_matrices=False)
        scales = np.zeros(self._columns)
        scales[finalists] = self._spreads.sds[finalists]
        return replace(
            found,
            rule=found.rule.model_copy(update={"scales": scales}),
            factor=left * lengths,
            level=1 - float(shared.mean()),
            unseen_factor=found.unseen_factor * np.sum(found.factor**2) / measured.sum(),
            sds=self._spreads.sds,
            variance_errors=self._spreads.variance_errors,
        )
