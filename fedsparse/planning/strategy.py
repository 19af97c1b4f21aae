"""The server's half of `private`: count the rows, pick a strategy that suits them, and follow it.

- The *whole* strategy (`whole.py`) has every column in every release.
- The *narrowing* strategy (`narrowing/`) is for tables that are too wide for that. It starts from
  a public table if there is one (`reference/`), or else from a scan (`within/scan.py`).
- Within sites, the first works on differences, and the second has a form of its own (`within/`).

All of it is processing of what was released, so nothing here bears on the guarantee.
"""

from collections.abc import Callable, Generator, Iterator

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.planning.budget import Budget
from fedsparse.planning.lists import Ask, ListMeter
from fedsparse.planning.narrowing.plan import Plan
from fedsparse.planning.outlook import should_narrow, should_search_within
from fedsparse.planning.reading import Places, Reading
from fedsparse.planning.record import BEYOND_ALL, Record
from fedsparse.planning.reference import comparing
from fedsparse.planning.reference.plan import GuidedPlan
from fedsparse.planning.reference.summary import Summary
from fedsparse.planning.released import Released
from fedsparse.planning.verdict import Verdict
from fedsparse.planning.whole import WholeStrategy
from fedsparse.planning.within.scan import Leads, Scan
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import (
    Clipped,
    Noisy,
    SumLevels,
)
from fedsparse.trusted.differences import sensitivity_factor

# The share of the first release, which counts the rows.
_COUNT_SHARE = 0.003
# Within sites, few other releases count them well, so a second one aims for this error.
_COUNT_ERROR = 0.1
_TOO_FEW_TO_SCAN = 100
# The error with which the rows are held against a reference's means and deviations.
_MOMENTS_ERROR = 0.05


class Strategy(Record):
    """Absorb each of `requests` before taking the next, and then take `released`.

    `absorb` may be given another request than was planned, such as one from a ledger. If the lists
    are to be `measured`, the budget for that is left over, and `measure` then uses it.
    """

    def __init__(
        self,
        job: Job,
        columns: int,
        ranges: tuple[Array, Array] | None,
        *,
        measured: bool = False,
        reference: Summary | None = None,
    ) -> None:
        super().__init__(job, columns, ranges)
        self.measured, self._reference = measured, reference

    def requests(self) -> Iterator[Clipped]:
        job, usable = self._job, np.arange(len(self._locator.low))
        if self._reference and (yield from self._guided(self._reference)):
            self._has_ended = True
            return
        leads = yield from self._scanning(len(usable))
        if leads:
            yield self._counting(0)
            self._budget = self._budget.rest()
            usable = np.sort(leads.columns) if leads.suffice else usable
        first = leads.columns if leads else None
        if job.within_sites and should_search_within(job, self._budget.rows_left, len(usable)):
            yield from self._within_search().requests(self._budget, usable, first)
            self._has_ended = True
        else:
            yield from map(self._within_sites, self._requests_on_values(usable, first))

    def _guided(self, reference: Summary) -> Generator[Clipped, None, bool]:
        """Gives whether the run followed the reference."""
        job, columns = self._job, len(reference.sds)
        if not (reference.factor.size and self.measured):
            return False
        yield self._counting(_COUNT_SHARE)
        if not should_narrow(job, self._count.rows, columns):
            return False
        held = reference.sds != 0
        means, sds = (
            np.where(held, own, np.median(own[held])) for own in (reference.means, reference.sds)
        )
        parts = self._budget.parts(self._budget.share_for_error(_MOMENTS_ERROR))
        yield SumLevels(centre=means, scales=sds, parts=parts)
        usable = np.arange(columns)
        if self._known is None:
            usable = yield from self._locating(usable)
        plan = GuidedPlan(job, self._knowledge(), self._budget, self._count)
        order = np.random.default_rng(job.seed).permutation(usable)
        yield plan.levels(order, self._budget.share_for_error(_MOMENTS_ERROR))
        yield from plan.trial(reference, usable)
        if self._known is None:
            return False
        yield from plan.guided(usable)
        return True

    def _scanning(self, columns: int) -> Generator[Clipped, None, Leads | None]:
        """Genotypes are not scanned first. Their neighbours on a chromosome go together, and would
        hide ancestry, which lies mostly between sites. Their seed decides (`narrowing/plan.py`)."""
        job, low, high = self._job, self._locator.low, self._locator.high
        are_genotypes = (low == 0).all() and (high == 2).all()
        may_scan = self.measured and job.scale and columns > _TOO_FEW_TO_SCAN and not are_genotypes
        if (may_scan or job.within_sites) and not self._schedule.made:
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
        scales, parts = np.full(1, BEYOND_ALL), self._budget.parts(share)
        return SumLevels(places=(0,), centre=np.zeros(1), scales=scales, parts=parts)

    def _locating(self, among: Places) -> Generator[Clipped, None, Places]:
        """Gives those of these columns that have a range."""
        if self._must_locate and not self._locator.has_asked:
            yield from self._locator.requests(self._budget, self._job.seed, among)
        self._knowledge()
        job, usable = self._job, among[self._locator.located[among]]
        if len(usable) < job.components:
            raise InputError(
                f"Only {len(usable)} of the {len(self._locator.low)} columns could be located "
                "under the noise. Give --bounds from public knowledge, or use more rows or a "
                "larger --epsilon."
                + ("" if job.scale else " Sizes beyond 1e40 or under 1e-40 need --scale.")
            )
        return usable

    def _requests_on_values(self, among: Places, leads: Places | None) -> Iterator[Clipped]:
        job, usable = self._job, (yield from self._locating(among))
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

    def measure(
        self, released: Released, loadings: Array, ask: Callable[[Clipped], Noisy]
    ) -> Verdict:
        meter = ListMeter(self._job, released, self._budget, self._count, self._reader(ask))
        return meter.measure(loadings)

    def reference_alone(self, released: Released) -> Released | None:
        """None without a reference, or if it failed its trial."""
        is_rejected = released.is_narrowed and released.predicted is None
        if self._reference is None or is_rejected:
            return None
        found = comparing.alone(released, self._reference)
        return found if found and found.factor.shape[1] >= self._job.components else None

    def prefers(
        self, other: Array, own: Array, released: Released, ask: Callable[[Clipped], Noisy]
    ) -> bool:
        """Whether the `other` loadings are better than the run's `own`. It may spend a little."""
        rows, read = self._count.rows, self._reader(ask)
        return comparing.is_better(other, own, released, self._budget, rows, read)

    def _reader(self, ask: Callable[[Clipped], Noisy]) -> Ask:
        def read(query: Clipped) -> Reading:
            query = self._within_sites(query)
            return self.absorb(query, ask(query))

        return read
