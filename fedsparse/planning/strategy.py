"""The server's half of `private`: count the rows, pick a strategy that suits them, and follow it.

The *whole* strategy (`whole.py`) has every column in every release. The *narrowing* strategy
(`narrowing/`) is for tables that are too wide for that. Within sites, either works on
differences, and narrowing has a form of its own (`within/`). All of it is processing of what was
released, so nothing here bears on the guarantee.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.planning.budget import Budget
from fedsparse.planning.estimation import Estimator
from fedsparse.planning.lists import ListMeter
from fedsparse.planning.locating import Locator
from fedsparse.planning.narrowing.columns import Columns
from fedsparse.planning.narrowing.knowledge import Knowledge
from fedsparse.planning.narrowing.plan import Plan
from fedsparse.planning.outlook import handicap, should_narrow, should_search_within
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.planning.released import Released, sampling_edge
from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.planning.verdict import Verdict
from fedsparse.planning.whole import WholeStrategy
from fedsparse.planning.within.scan import Leads, Scan
from fedsparse.planning.within.search import WithinSearch
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import (
    Clipped,
    Noisy,
    SumBuckets,
    SumCovariances,
    SumEntries,
    SumHalves,
    SumLevels,
    SumRows,
    SumVariances,
)
from fedsparse.protocol.session import Standardise
from fedsparse.trusted.differences import sensitivity_factor

# The share of the first release, which counts the rows.
_COUNT_SHARE = 0.003
# Within sites, few other releases count them well, so a second one aims for this error.
_COUNT_ERROR = 0.1
_TOO_FEW_TO_SCAN = 100
# A scale that turns any value into next to nothing.
_BEYOND_ALL = 1e200


class Strategy:
    """Absorb each of `requests` before taking the next, and then take `released`.

    `absorb` may be given another request than was planned, such as one from a ledger. If the lists
    are to be `measured`, the budget for that is left over, and `measure` then uses it.
    """

    def __init__(
        self, job: Job, columns: int, ranges: tuple[Array, Array] | None, *, measured: bool = False
    ) -> None:
        assert job.privacy is not None
        self._job, self.measured = job, measured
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
        self._has_ended = self._has_scanned = False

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
        if isinstance(query, SumHalves | SumVariances):
            self._has_ended = True
        elif self._within or (query.over == "signs" and isinstance(query, SumLevels)):
            self._within_search().absorb(reading)
        elif query.scales[0] == _BEYOND_ALL or (query.over == "signs" and not self._known):
            # These only count the rows, or say which columns to look at.
            self._has_scanned |= isinstance(query, SumCovariances)
        elif isinstance(query, SumBuckets):
            self._locator.absorb(reading)
        elif self._whole is None and not self._begins_the_whole_strategy(query):
            self._knowledge().absorb(reading)
        else:
            measured = isinstance(query, SumEntries)
            whole = self._whole or self._begin_whole(reading.places, budget_share, measured)
            if isinstance(whole, WholeStrategy):
                whole.absorb(reading)
            else:
                whole.absorb(query.model_copy(update={"parts": 0}), total)
        return reading

    def measure(
        self, released: Released, loadings: Array, ask: Callable[[Clipped], Noisy]
    ) -> Verdict:
        def read(query: Clipped) -> Reading:
            query = self._within_sites(query)
            return self.absorb(query, ask(query))

        return ListMeter(self._job, released, self._budget, self._count, read).measure(loadings)

    def _begins_the_whole_strategy(self, query: Clipped) -> bool:
        """The narrowing strategy has several releases of levels before its first sum of rows."""
        return isinstance(query, SumRows | SumEntries) and self._knowledge().releases <= 1

    def requests(self) -> Iterator[Clipped]:
        job, usable = self._job, np.arange(len(self._locator.low))
        leads = yield from self._scanning(len(usable))
        if leads:
            self._budget = self._budget.rest()
            usable = np.sort(leads.columns) if leads.suffice else usable
        first = leads.columns if leads else None
        if job.within_sites and should_search_within(job, self._budget.rows_left, len(usable)):
            yield from self._within_search().requests(self._budget, usable, first)
            self._has_ended = True
        else:
            yield from map(self._within_sites, self._requests_on_values(usable, first))

    def _scanning(self, columns: int) -> Generator[Clipped, None, Leads | None]:
        """Genotypes are not scanned first. Their neighbours on a chromosome go together, and would
        hide ancestry, which lies mostly between sites. Their seed decides (`narrowing/plan.py`)."""
        job, low, high = self._job, self._locator.low, self._locator.high
        are_genotypes = (low == 0).all() and (high == 2).all()
        may_scan = self.measured and job.scale and columns > _TOO_FEW_TO_SCAN and not are_genotypes
        if may_scan or job.within_sites:
            yield self._counting(_COUNT_SHARE)
        if (
            job.within_sites
            and (share := self._budget.share_for_error(_COUNT_ERROR)) > _COUNT_SHARE
        ):
            yield self._counting(share)
        if not (may_scan and should_narrow(job, self._count.rows, columns)):
            return None
        on_signs = Budget(self._schedule, self._count, sensitivity_factor(acute=False))
        return (yield from Scan(job, on_signs, self._count, lambda: self._latest).requests(columns))

    def _within_sites(self, query: Clipped) -> Clipped:
        is_over_rows = self._job.within_sites and query.over == "rows"
        return query.model_copy(update={"over": "differences"}) if is_over_rows else query

    def _counting(self, share: float) -> SumLevels:
        """It needs no range, and only its count is used."""
        scales, parts = np.full(1, _BEYOND_ALL), self._budget.parts(share)
        return SumLevels(places=(0,), centre=np.zeros(1), scales=scales, parts=parts)

    def _within_search(self) -> WithinSearch:
        if self._within is None:
            self._within = WithinSearch(
                self._job, len(self._locator.low), self._widths, self._count
            )
        return self._within

    def _requests_on_values(self, among: Places, leads: Places | None) -> Iterator[Clipped]:
        job = self._job
        if self._must_locate:
            yield from self._locator.requests(self._budget, job.seed, among)
        self._knowledge()
        usable = among[self._locator.located[among]]
        if len(usable) < job.components:
            raise InputError(
                f"Only {len(usable)} of the {len(self._locator.low)} columns could be located "
                "under the noise. Give --bounds from public knowledge, or use more rows or a "
                "larger --epsilon."
                + ("" if job.scale else " Sizes beyond 1e40 or under 1e-40 need --scale.")
            )
        plan = Plan(job, self._knowledge(), self._budget, self._count)
        shuffled = np.random.default_rng(job.seed).permutation(usable)
        yield plan.levels(shuffled, _COUNT_SHARE)
        if should_narrow(job, self._budget.rows_left, len(usable)):
            yield from plan.requests(usable, leads, measured=self.measured)
            self._has_ended = True
            return
        whole = self._begin_whole(usable, self._budget.left, self.measured)
        if isinstance(whole, WholeStrategy):
            yield from whole.requests(guessed=self._must_locate)
            return
        # In the proportions of the fixed schedule.
        places = tuple(usable.tolist()) if len(usable) < len(self._locator.low) else ()
        for query in whole.requests():
            parts = max(round(whole.share_of_the_rest(query) * self._schedule.parts_left), 1)
            yield query.model_copy(update={"parts": parts, "places": places})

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
            found = replace(found, mean_errors=rule.means)
        return replace(found, rule=rule, unlocated=tuple(unlocated.tolist()))
