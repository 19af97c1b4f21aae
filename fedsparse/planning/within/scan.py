"""Looking for components that lie in a few columns, before any mean or scale is known.

1. The sites nominate columns, and one square shows whether their picks go together.
2. If they do, a few random columns show whether that pattern runs through the whole table.
3. If it does not, all columns are multiplied by its scores, and then the likeliest ones again and
   again, as in a sequential test (Wald, doi:10.1214/aoms/1177731118).

It works on differences within sites, and but for the scores' columns on their signs. It only says
which columns to look at first.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.narrowing import nominations
from fedsparse.planning.narrowing.scores import Scorer
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.planning.within.spreads import Spreads
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Clipped, SumCovariances, SumSquares

# It is tried if the whole budget would give every column's covariance an error under this.
_AFFORDABLE_ERROR = 0.16
# The most of the run's rho for nominations, for each of the two tests, and for everything here.
_MOST_NOMINATED, _MOST_TESTED, _MOST_IN_ALL = 0.17, 0.025, 0.89
# The errors that the two tests aim for, in a tau.
_SQUARE_ERROR, _SAMPLE_ERROR = 0.05, 0.15
# A group must exceed the largest eigenvalue of the noise, and of chance, by this factor.
_EDGE_MARGIN = 1.3
# A pattern runs through the table if so many random columns have a mean squared tau beyond that.
_SAMPLE, _WIDESPREAD = 48, 0.02
# Each round's share of the columns, and its weight in the budget.
_ROUNDS = ((1, 4), *[(0.4, 1)] * 6, (0.15, 0.8))
# The scan spends no more than gives the average column this squared signal-to-noise ratio.
_ENOUGH = 16
# Beforehand, a group is taken to have so many columns. One with these log odds joins the scores.
_GROUP, _SURE = 20, 1.0
# Scores are clipped at this multiple of their usual length, so nearly all get one length.
_SCORE_RADIUS = 0.2
# Differences are capped at so many deviations. With the second scale, every one reaches that cap.
_CAP, _SIGNS_ONLY = 2.5, 1e-200
# A column's tau with a group's score, over its loading in the square.
_ATTENUATION = 0.8
# Columns for each entry of the lists. Within sites, the last steps cannot sort out as many.
_SHORTLIST, _SHORTLIST_WITHIN = 3.5, 1.6
# The other columns are looked at too, if some component is still to be found and this much is left.
_ENOUGH_LEFT = 0.4


@dataclass(frozen=True)
class Leads:
    columns: Places
    """The most promising first."""
    suffice: bool = False
    """Whether no other columns are to be looked at."""


class Scan:
    """`latest` gives the reading of the request that was made last."""

    def __init__(
        self, job: Job, budget: Budget, count: RowCount, latest: Callable[[], Reading]
    ) -> None:
        self._job, self._budget, self._count, self._latest = job, budget, count, latest

    def requests(self, columns: int) -> Generator[Clipped, None, Leads | None]:
        """Gives None if nothing was asked."""
        job, budget = self._job, self._budget
        order = np.random.default_rng(job.seed).permutation(columns)
        request = nominations.request(job, budget, self._count.rows, order, _MOST_NOMINATED)
        if request is None or budget.error(columns, 1) > _AFFORDABLE_ERROR:
            return None
        yield request
        picks = nominations.picked(self._latest())
        loadings = yield from self._groups_among(picks)
        if not loadings.size:
            return Leads(picks)
        scorer = np.zeros((columns, loadings.shape[1]))
        scorer[picks] = loadings
        yield from self._measure_scales(np.flatnonzero(scorer.any(axis=1)), columns)
        sample = order[~np.isin(order, picks)][:_SAMPLE]
        share = min((budget.error(len(sample), 1) / _SAMPLE_ERROR) ** 2, _MOST_TESTED)
        taus, error = yield from self._taus(sample, scorer, share)
        if np.any(np.mean(taus**2, axis=0) - error**2 > _WIDESPREAD):
            return Leads(picks)
        odds = yield from self._rounds(scorer)
        listed = sum(job.counts) or _GROUP * job.components
        members = np.count_nonzero(odds > 0)
        is_all = loadings.shape[1] == job.components and 2 * members >= sum(job.counts) > 0
        ranked = np.argsort(-odds, kind="stable")
        if is_all or budget.left < _ENOUGH_LEFT:
            per_entry = _SHORTLIST_WITHIN if job.within_sites else _SHORTLIST
            return Leads(ranked[: round(per_entry * listed)], suffice=True)
        return Leads(ranked[:members])

    def _groups_among(self, picks: Places) -> Generator[Clipped, None, Array]:
        """The picks' loadings on each group that stands clear, with 0 where they are faint."""
        size, budget = len(picks), self._budget
        share = min(size * (budget.error(size, 1) / _SQUARE_ERROR) ** 2 / 2, _MOST_TESTED)
        yield SumSquares(**self._about(picks, share, math.sqrt(size)))
        reading = self._latest()
        taus = reading.sums[1:, 1:] * size / self._count.rows
        np.fill_diagonal(taus, 0)
        # An entry off the diagonal has 1 / sqrt(2) of the noise.
        noise = reading.noise / math.sqrt(2) * size / self._count.rows
        error = math.hypot(noise, self._count.rows**-0.5)
        values, vectors = np.linalg.eigh(taus)
        clear = np.flatnonzero(values > _EDGE_MARGIN * 2 * math.sqrt(size) * error)
        clear = clear[::-1][: self._job.components]
        squares = vectors[:, clear] ** 2
        # Without its diagonal, a group's eigenvalue lacks one column's part.
        loadings = vectors[:, clear] * np.sqrt(values[clear] / (1 - np.sum(squares**2, axis=0)))
        return np.asarray(np.where(squares > squares.max(axis=0, initial=0) / 4, loadings, 0))

    def _measure_scales(self, members: Places, columns: int) -> Iterator[Clipped]:
        """Their differences then give better scores than their signs would."""
        spreads = Spreads(columns, None, self._count)
        for request in (spreads.common, spreads.rough):
            yield request(self._budget, members)
            spreads.absorb(self._latest(), untied=1)
        self._scales = np.full(columns, _SIGNS_ONLY)
        self._scales[members] = spreads.sds[members]

    def _rounds(self, scorer: Array) -> Generator[Clipped, None, Array]:
        """Gives each column's log odds of being in a group."""
        columns, groups = scorer.shape
        size = float(np.median(np.abs(scorer[scorer != 0])))
        tau = _ATTENUATION * size
        wanted = _ENOUGH * groups * (self._budget.error(columns, 1) / tau) ** 2
        share = min(wanted, self._budget.left - (1 - _MOST_IN_ALL))
        evidence, precisions = np.zeros_like(scorer), np.zeros(columns)
        odds = np.where(scorer.any(axis=1), np.inf, 0)
        for part, weight in _ROUNDS:
            # A column of the scores would only find itself there.
            unsettled = np.flatnonzero(~scorer.any(axis=1))
            ranked = unsettled[np.argsort(-odds[unsettled], kind="stable")]
            if not len(places := ranked[: math.ceil(part * columns)]):
                break
            own = share * weight / sum(each for _, each in _ROUNDS)
            taus, error = yield from self._taus(places, scorer, own)
            evidence[places] += taus / error**2
            precisions[places] += error**-2
            # Of the tau being that of a member, with either sign, against its being 0.
            pull = tau * np.abs(evidence[places]).max(axis=1)
            odds[places] = np.logaddexp(pull, -pull) - tau**2 * precisions[places] / 2
            odds[places] += math.log(_GROUP / columns / 2)
            joining = places[odds[places] > _SURE]
            group = np.abs(evidence[joining]).argmax(axis=1)
            scorer[joining, group] = size * np.sign(evidence[joining, group])
        return odds

    def _taus(
        self, places: Places, scorer: Array, share: float
    ) -> Generator[Clipped, None, tuple[Array, float]]:
        """Of these columns with the scores, and their error."""
        everywhere = np.concatenate([places, np.flatnonzero(scorer.any(axis=1))])
        scales, scores = self._scales[everywhere], Scorer.of(scorer[everywhere])
        weights = scores.weights / np.where(scales == _SIGNS_ONLY, _CAP, 1)[:, None]
        fields = self._about(everywhere, share, 1)
        fields.update(over="differences", scales=scales)
        yield SumCovariances(
            **fields,
            **Scorer(weights, scores.offsets).fields(_SCORE_RADIUS),
            cap=_CAP,
            measured=len(places),
            radius=_CAP,
        )
        reading = self._latest()
        unit = math.sqrt(reading.sums.size) / self._count.rows
        return reading.sums * unit, math.hypot(reading.noise * unit, self._count.rows**-0.5)

    def _about(self, places: Places, share: float, scale: float) -> dict[str, Any]:
        fields: dict[str, Any] = {"places": tuple(places.tolist()), "over": "signs"}
        fields |= {"centre": np.zeros(len(places)), "scales": np.full(len(places), float(scale))}
        return fields | {"parts": self._budget.parts(share)}
