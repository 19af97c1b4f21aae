"""What the releases of an adaptive run have shown so far.

The requests themselves say which strategy they belong to. So a resumed server, a refit and the
audit all read a ledger as the server did, whatever this release would have planned.
"""

import math
from dataclasses import replace

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.estimation import Estimator
from fedsparse.planning.locating import Locator
from fedsparse.planning.narrowing.columns import Columns
from fedsparse.planning.narrowing.knowledge import Knowledge
from fedsparse.planning.outlook import handicap
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.planning.released import Released, sampling_edge
from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.planning.whole import WholeStrategy
from fedsparse.planning.within.search import WithinSearch
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import (
    Clipped,
    Noisy,
    Nominate,
    SumBuckets,
    SumCovariances,
    SumEntries,
    SumHalves,
    SumLevels,
    SumRows,
    SumScoreSquares,
    SumVariances,
)
from fedsparse.protocol.session import Standardise
from fedsparse.trusted.releases.levels import LOG_RANGE

BEYOND_ALL = 1e200
"""The scale of a request that only counts the rows. It turns any value into next to nothing."""
# A reference's means and deviations are used if the rows' length is within so many octaves of what
# they imply.
_MOST_OCTAVES = 2.2


class Record:
    def __init__(
        self,
        job: Job,
        columns: int,
        ranges: tuple[Array, Array] | None,
    ) -> None:
        assert job.privacy is not None
        self._job = job
        self._schedule = ReleaseSchedule(job.privacy, len(job.sites))
        self._count = RowCount()
        self._locator = Locator(columns)
        self._budget = Budget(self._schedule, self._count, handicap(job))
        self._must_locate = ranges is None
        self._widths = ranges[1] - ranges[0] if ranges else None
        if job.within_sites and self._widths is not None:
            ranges = -self._widths / math.sqrt(2), self._widths / math.sqrt(2)
        if ranges:
            self._locator.low, self._locator.high = ranges
            self._locator.located[:] = True
        self._known: Knowledge | None = None
        self._within: WithinSearch | None = None
        self._whole: WholeStrategy | Estimator | None = None
        self._whole_places = np.arange(columns)
        self._has_ended = self._is_scanning = self._has_scanned = False

    @property
    def rule(self) -> Standardise | None:
        return self.released.rule if self.released else None

    @property
    def released(self) -> Released | None:
        """None until all requests have been absorbed."""
        if self._whole:
            found = self._whole.released
            columns = len(self._locator.low)
            return found and self._concluded(found.among(self._whole_places, columns))
        has_ended = self._has_ended or not self._schedule.parts_left
        return (
            self._concluded((self._within or self._knowledge()).released()) if has_ended else None
        )

    def absorb(self, query: Clipped, total: Noisy) -> Reading:
        budget_share = self._budget.left
        self._schedule.advance(query)
        self._latest = reading = Reading.of(query, total, self._schedule.pooled_noise())
        self._count.absorb(reading)
        self._is_scanning |= isinstance(query, Nominate) and not self._known
        if isinstance(query, SumHalves | SumVariances):
            self._has_ended = True
        elif query.scales[0] == BEYOND_ALL:
            self._is_scanning = False  # A count also ends a scan.
        elif self._is_scanning:
            # It only says which columns to look at.
            self._has_scanned |= isinstance(query, SumCovariances)
        elif self._within or (query.over == "signs" and isinstance(query, SumLevels)):
            self._within_search().absorb(reading)
        elif self._job.reference and isinstance(query, SumLevels) and not query.places:
            self._absorb_moments(reading)
        elif isinstance(query, SumBuckets):
            self._locator.absorb(reading)
        elif self._whole is None and not self._begins_the_whole_strategy(query):
            known = self._knowledge()
            known.absorb(reading)
            if isinstance(query, SumScoreSquares) and not len(known.covariances.places):
                self._known = None  # The reference failed its trial, so nothing of it is kept.
        else:
            measured = isinstance(query, SumEntries)
            whole = self._whole or self._begin_whole(reading.places, budget_share, measured)
            if isinstance(whole, WholeStrategy):
                whole.absorb(reading)
            else:
                whole.absorb(query.model_copy(update={"parts": 0}), total)
        return reading

    def _begins_the_whole_strategy(self, query: Clipped) -> bool:
        """The narrowing strategy has several releases of levels before its first sum of rows."""
        return isinstance(query, SumRows | SumEntries) and self._knowledge().releases <= 1

    def _absorb_moments(self, reading: Reading) -> None:
        """The reference's means and deviations are used, if the rows are not far from them."""
        if abs(LOG_RANGE * reading.sums[2] / self._count.rows) < _MOST_OCTAVES:
            columns = Columns.like(reading.query.centre, reading.query.scales)
            self._known = Knowledge(self._job, columns, self._count)
            self._known.absorb(reading)

    def _within_search(self) -> WithinSearch:
        if self._within is None:
            self._within = WithinSearch(
                self._job, len(self._locator.low), self._widths, self._count
            )
        return self._within

    def _begin_whole(
        self, places: Places, budget_share: float, measured: bool
    ) -> WholeStrategy | Estimator:
        low, high = self._locator.low[places], self._locator.high[places]
        self._whole_places = places
        self._whole = (
            WholeStrategy(self._job, places, low, high, self._budget, self._count)
            if measured
            else Estimator(self._job, low, high, budget_share)
        )
        return self._whole

    def _knowledge(self) -> Knowledge:
        """The first call ends the search for ranges."""
        if self._known is None:
            if self._must_locate:
                self._locator.settle(self._job.components, scale=self._job.scale)
            if self._job.within_sites:
                self._locator.centre_on_zero()
            columns = Columns(self._locator.low, self._locator.high, scale=self._job.scale)
            self._known = Knowledge(self._job, columns, self._count)
        return self._known

    def _concluded(self, found: Released) -> Released:
        unlocated = np.flatnonzero(self._locator.sought & ~self._locator.located)
        unmeasured = tuple(np.flatnonzero(found.rule.scales == 0).tolist())
        rule = found.rule.model_copy(update={"unmeasured": unmeasured})
        if self._has_scanned:
            # The columns were chosen from all, on the same rows.
            edge = sampling_edge(rule.rows, len(rule.means), rule.features)
            found = replace(found, chance=max(found.chance, edge))
        if self._job.within_sites:
            rule = rule.model_copy(update={"means": np.zeros_like(rule.means)})
            found = replace(found, mean_errors=rule.means, estimates={})
        return replace(found, rule=rule, unlocated=tuple(unlocated.tolist()))
