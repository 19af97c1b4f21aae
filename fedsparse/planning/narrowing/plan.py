"""Which columns to ask about next, and for how much of the privacy loss.

The noise in each entry of a release grows with the root of the number of its columns. So each
release holds only as many as its share can bear:

1. *Seed.* A square of a few random columns gives the first scores. If it shows too few components,
   the sites nominate columns for a second one (`nominations.py`).
2. *Grow.* More and more random columns are multiplied by the scores, which improve with each step.
3. *Cut.* Only the best columns are measured again, twice, and so more exactly.
4. The finished lists are measured (`lists.py`). If some site cannot, one last release stands in.

The constants were chosen by simulation on nine cases together: genotypes, single cells, two kinds
of microarray, images and a made-up table. Halving or doubling one of them mostly costs under 0.02
of the variance. `benchmarks/private_wide.py` measures the result. None bears on the guarantee.
"""

import math
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from fedsparse.planning import lists
from fedsparse.planning.budget import Budget
from fedsparse.planning.narrowing import nominations
from fedsparse.planning.narrowing.knowledge import LAST_RADIUS, SCORE_RADIUS, Knowledge
from fedsparse.planning.narrowing.scores import Moments, Scorer
from fedsparse.planning.reading import Places, RowCount
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import (
    Clipped,
    SumCovariances,
    SumLevels,
    SumRows,
    SumScoreSquares,
    SumSizes,
    SumSquares,
)

Spending = Generator[Clipped, None, float]
"""Requests, and at their end the share that they took."""

# The seed's share, and its columns: a multiple of the strength, within limits.
_SEED_SHARE, _SEED_COLUMNS, _LEAST_SEED, _MOST_SEED = 0.13, 0.14, 16, 72
_SEED_PER_COMPONENT, _SEED_RADIUS = 4, 0.9
# Of the seed's share, this goes to its first means.
_FIRST_MEANS = 0.2
# The most for nominations, if the seed shows no component, and if it shows some but too few.
_NOMINATED, _TOO_FEW_TO_NOMINATE = (0.25, 0.05), 150
# Before the larger sum is spent, so many further columns are looked at, for this share.
_FURTHER_COLUMNS, _FURTHER_SHARE = 200, 0.03
# The seed that follows them: its error in a correlation, its least share, and the columns that it
# takes over for each component that the first one showed.
_SECOND_SEED_ERROR, _LEAST_SECOND_SEED, _CARRIED_OVER = 0.08, 0.02, 20
# Each step of growth: its weight among the steps, and the error that it allows in a covariance.
GROWTH = ((0.07, 0.07), (0.07, 0.10), (0.08, 0.14), (0.20, 0.33))
# A step that cannot widen the pool by this factor leaves its share to the later ones.
_LEAST_GROWTH = 1.2
# One that can, measures only the better half of the earlier columns again, but at least this many.
_LEAST_AGAIN = 200
# A step needs two releases for its covariances, and usually two more for means and variances.
_FEWEST_IN_A_STEP, _USUAL_IN_A_STEP = 2, 4
# The weights of the two cuts.
CUTS = (0.14, 0.20)
# The last cut keeps this many columns for each loading that is not to be zero.
_FINALISTS = 2
# Scores come from at most this many columns. More take longer, and gained nothing.
_MOST_SCORED = 1500
# Entries are clipped at this multiple of their usual length, and their squares at that.
_ROW_RADIUS, _SQUARES_RADIUS = 0.7, 3.0
# No entry counts for more than this many usual ones, or one odd column could drown all others.
_CAP = 6.0
# For their own mean and covariances, scores are clipped at this multiple of their usual length.
_MOMENTS_RADIUS = 1.5
# The errors that releases of a few numbers aim for. The last one has twice the usual limit.
_SMALL_ERROR, _LAST_ERROR = 1 / 30, 1 / 60
# The most that is kept for measuring the lists.
_MOST_SPARED = 0.1
# The shares of a step that may go to means.
_MEANS_SHARES = (0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
# Drawing noise takes time. So for each draw, the means must lower the noise's variance by this
# share, though never by more than that in all.
_COST_OF_A_DRAW, _MOST_COST = 3e-5, 0.25
# A step that only improves the scores asks for at most so many covariances. If that narrows it, it
# takes only this part of its share.
_MOST_DRAWS, _NARROWED_STEP = 30_000, 0.6
# If all columns have more covariances, and none is to be cut, they are measured in one last step.
# Of that, the means take the first share, and the variances at most the second.
_MEANS_AT_ONCE, _VARIANCES_AT_ONCE = 0.02, 0.1
# Variances are measured to within the first share of themselves. If a step can afford only an error
# over the second share, they are better guessed.
_VARIANCE_ERROR, _USELESS_VARIANCE_ERROR = 0.08, 0.3
# The most of a step that they may take.
_VARIANCES_IN_GROWTH, _VARIANCES_IN_CUTS = 0.15, 0.25
# The common centre and variance are measured on at most this many columns.
_LEVEL_COLUMNS = 2000


class Plan:
    """Each request must be absorbed into the knowledge before the next is asked for."""

    cap = _CAP

    def __init__(self, job: Job, known: Knowledge, budget: Budget, count: RowCount) -> None:
        self._job = job
        self._known = known
        self._budget = budget
        self._count = count
        self._columns = known.columns
        self._required_steps = 0
        """How many steps must still get their releases: the present one, the last step of growth
        and the cuts. The other steps of growth are skipped if releases run short."""

    def requests(
        self, usable: Places, leads: Places | None, *, measured: bool
    ) -> Iterator[Clipped]:
        """If the lists are to be `measured`, the budget for that is left over. The `leads` come
        first. Where there have been none, and all sites measure, they may be asked to nominate."""
        # Plain PCA's components are seldom in a few columns, and nominating takes time.
        self._may_nominate = measured and leads is None and self._job.mu != 0
        order = np.random.default_rng(self._job.seed).permutation(usable)
        if leads is not None:
            order = self._led_by(leads[np.isin(leads, usable)], order)
        order, pool = yield from self._begin(order)
        finalists = min(self._count_finalists(), len(order))
        self._reserve = self._kept_back(finalists, measured=measured)
        growth, cuts = list(GROWTH), list(CUTS)
        quick = max(_MOST_DRAWS // self._job.components, _MOST_SCORED)
        if finalists == len(order):
            # Nothing is to be cut, so the last step of growth is repeated, to measure variances.
            last_weight, last_error = growth[-1]
            growth[-1] = (last_weight + cuts[0], last_error)
            cuts = cuts[1:]
        weights = [weight for weight, _ in growth] + cuts
        for step, (_, error) in enumerate(growth):
            share = self._share_of(weights[step:])
            width = self._widest(pool, len(order), share, error)
            is_last = step == len(growth) - 1
            self._required_steps = len(cuts) + (1 if is_last else 2)
            is_cramped = not self._budget.spare_releases(_USUAL_IN_A_STEP * self._required_steps)
            if not is_last and (is_cramped or width < min(_LEAST_GROWTH * pool, len(order))):
                continue
            if not is_last and width > quick:
                width, share = max(quick, pool), _NARROWED_STEP * share
            elif finalists == len(order) == width > quick:
                yield from self._all_at_once(order)
                pool, cuts = width, []
                break
            if is_last and finalists < len(order):
                width = max(width, finalists)
            widens = width >= _LEAST_GROWTH * pool
            again = self._best(max(pool // 2, _LEAST_AGAIN) if widens else pool)
            places = np.concatenate([again, order[pool:width]])
            share -= yield from self._means(order[pool:width], len(places), share)
            share -= yield from self._variances(places, share, _VARIANCES_IN_GROWTH)
            yield from self._covariances(places, share)
            pool = width
        for step in range(len(cuts)):
            self._required_steps = len(cuts) - step
            # The widths fall from the pool's to the finalists' by equal factors.
            kept_share = min(finalists / pool, 1) ** ((step + 1) / len(cuts))
            best = self._best(round(pool * kept_share))
            share = self._share_of(cuts[step:])
            share -= yield from self._means(best, len(best), share, always=step == len(cuts) - 1)
            share -= yield from self._variances(best, share, _VARIANCES_IN_CUTS)
            yield from self._covariances(best, share)
        if not measured:
            yield self._last(self._best(min(finalists, pool)))

    def _all_at_once(self, places: Places) -> Iterator[Clipped]:
        share = self._budget.left - self._reserve
        yield self._sum_rows(places, _MEANS_AT_ONCE * share)
        share *= 1 - _MEANS_AT_ONCE
        share -= yield from self._variances(places, share, _VARIANCES_AT_ONCE)
        yield from self._covariances(places, share)

    def levels(self, order: Places, share: float) -> SumLevels:
        places = order[:_LEVEL_COLUMNS]
        return SumLevels(**self._entries(places, share, 1))

    def _begin(self, order: Places) -> Generator[Clipped, None, tuple[Places, int]]:
        """Gives the order in which to look at the columns, and how many the seed took."""
        for _ in range(2):
            yield self.levels(order, self._budget.share_for_error(_SMALL_ERROR))
        width = min(_SEED_COLUMNS * self._budget.strength, _MOST_SEED)
        width = round(max(width, _LEAST_SEED, _SEED_PER_COMPONENT * self._job.components))
        yield from self._seed(order[:width], _SEED_SHARE)
        clear, most = self._known.clear_in_the_seed, _NOMINATED[0]
        if clear >= self._job.components:
            return order, len(order[:width])
        if not clear and self._nomination(order, most):
            # A faint pattern shows more surely in further columns than in the seed.
            further = order[width : width + _FURTHER_COLUMNS]
            share = _FURTHER_SHARE - (yield from self._means(further, len(further), _FURTHER_SHARE))
            yield from self._covariances(further, share)
            clear, width = (
                self._known.covariances.is_shown_in(further, self._columns),
                width + len(further),
            )
        picks = yield from self._nominations(order, _NOMINATED[clear > 0])
        if not len(picks):
            return order, len(order[:width])
        # The best of the first seed keep what it found, if that is anything.
        leaders = self._led_by(picks, self._best(max(len(picks), _CARRIED_OVER * clear)))
        share = (len(leaders) * self._budget.error(1, 1) / _SECOND_SEED_ERROR) ** 2
        yield from self._seed(leaders, min(max(share, _LEAST_SECOND_SEED), _SEED_SHARE))
        return self._led_by(leaders, order), len(leaders)

    def _nomination(self, order: Places, most: float) -> Clipped | None:
        if not self._may_nominate or len(order) < _TOO_FEW_TO_NOMINATE:
            return None
        return nominations.request(self._job, self._budget, self._count.rows, order, most)

    def _nominations(self, order: Places, most: float) -> Generator[Clipped, None, Places]:
        if not (request := self._nomination(order, most)):
            return order[:0]
        yield request
        assert self._known.latest is not None
        return nominations.picked(self._known.latest)

    @staticmethod
    def _led_by(first: Places, order: Places) -> Places:
        return np.concatenate([first, order[~np.isin(order, first)]])

    def _seed(self, places: Places, share: float) -> Iterator[Clipped]:
        yield self._sum_rows(places, _FIRST_MEANS * share)
        share *= 1 - _FIRST_MEANS
        share -= yield from self._means(places, len(places), share)
        yield self.levels(places, self._budget.share_for_error(_SMALL_ERROR))
        yield SumSquares(**self._entries(places, share, math.sqrt(len(places)) * _SEED_RADIUS))

    def _kept_back(self, finalists: int, *, measured: bool) -> float:
        """For what follows the search."""
        if measured:
            return lists.reserve(self._budget, self._job.components, _MOST_SPARED)
        return 2 * self._budget.share_for_error(_LAST_ERROR)

    def _count_finalists(self) -> int:
        """With a penalty's weight, nothing says beforehand how many loadings will be zero."""
        job = self._job
        columns = len(self._columns.means)
        if job.nonzeros:
            return _FINALISTS * sum(job.counts)
        kept = math.ceil((1 - (job.sparsity or 0)) * columns)
        return _FINALISTS * kept * job.components

    def _share_of(self, weights: list[float]) -> float:
        """For the first of these steps, from what is left beside the reserve for the end."""
        return (self._budget.left - self._reserve) * weights[0] / sum(weights)

    def _widest(self, pool: int, usable: int, share: float, error: float) -> int:
        """How many columns a step can measure with this error, the means of new ones included."""
        # Each further component takes some of a score's length, and so adds to the error.
        error *= (2 / self._job.components) ** 0.25
        error_variance = self._columns.between / self._columns.usual_variance
        width = pool
        while width < usable:
            cost = self._divide(error_variance, width - pool, width, share)[0]
            if self._budget.error(width, share) * math.sqrt(cost) >= error:
                break
            width = math.ceil(1.1 * width)
        return min(width, usable)

    def _divide(
        self, error_variance: float, rough: int, width: int, share: float
    ) -> tuple[float, float, int]:
        """How much of a step to spend on the means of its `rough` columns, and in how many passes.

        An error in the means lengthens the rows, and so adds to the noise. Its `error_variance` is
        in units of a column's. Gives the least factor on the noise's variance, and its choice.
        """
        choices = []
        for part in _MEANS_SHARES:
            for passes in (1, 2):
                left = error_variance
                for _ in range(passes if part and rough else 0):
                    noise = (1 + left) * self._budget.error(rough, part * share / passes) ** 2
                    left = left * noise / (left + noise)
                cost = (1 + left * rough / width) / (1 - part)
                draws = rough * passes if part else 0
                cost *= 1 + min(draws * _COST_OF_A_DRAW, _MOST_COST)
                choices.append((cost, part, passes))
        return min(choices)

    def _means(self, places: Places, width: int, share: float, *, always: bool = False) -> Spending:
        """The last step `always` measures them, as the result states them."""
        if not len(places):
            return 0.0
        columns = self._columns
        error_variance = np.mean(columns.mean_error_variances[places] / columns.variances[places])
        _, part, passes = self._divide(float(error_variance), len(places), width, share)
        part = max(part, _MEANS_SHARES[1]) if always else part
        passes = min(passes, self._optional_releases(for_last_means=always))
        if not (part and passes):
            return 0.0
        for _ in range(passes):
            yield self._sum_rows(places, part * share / passes)
        return part * share

    def _optional_releases(self, *, for_last_means: bool = False) -> int:
        """How many may go to means and variances, which a step can do without."""
        covariances = _FEWEST_IN_A_STEP * self._required_steps
        last_means = 0 if for_last_means else 1
        return self._budget.spare_releases(reserved=covariances + last_means)

    def _sum_rows(self, places: Places, share: float) -> SumRows:
        return SumRows(**self._entries(places, share, math.sqrt(len(places))))

    def _variances(self, places: Places, share: float, most: float) -> Spending:
        error = _SQUARES_RADIUS * self._budget.error(len(places), share)
        part = min((error / _VARIANCE_ERROR) ** 2, most)
        if error / math.sqrt(part) > _USELESS_VARIANCE_ERROR or not self._optional_releases():
            return 0.0
        length = _SQUARES_RADIUS * math.sqrt(len(places))
        yield SumSizes(**self._entries(places, part * share, math.sqrt(length)), squared=True)
        return part * share

    def _covariances(self, measured: Places, share: float) -> Iterator[Clipped]:
        scored, left = self._best(_MOST_SCORED), self._budget.left
        scorer = Scorer.of(self._known.correlations(scored))
        small = min(self._budget.share_for_error(_SMALL_ERROR), share / 3)
        scorer = yield from self._corrected(scorer, scored, small)
        share -= left - self._budget.left
        places = np.concatenate([measured, np.setdiff1d(scored, measured)])
        weights = np.zeros((len(self._columns.means), self._known.covariances.scores))
        weights[scored] = scorer.weights
        entries = self._columns.usual_entries(measured) / self._columns.sds(measured)
        yield SumCovariances(
            **self._scoring(places, share),
            **Scorer(weights[places], scorer.offsets).fields(SCORE_RADIUS),
            measured=len(measured),
            radius=_ROW_RADIUS * math.sqrt(np.mean(entries**2)),
        )

    def _corrected(
        self, scorer: Scorer, scored: Places, share: float
    ) -> Generator[Clipped, None, Scorer]:
        """By the mean and the covariances that its scores prove to have."""
        yield SumScoreSquares(**self._scoring(scored, share), **scorer.fields(_MOMENTS_RADIUS))
        reading = self._known.latest
        if reading and isinstance(reading.query, SumScoreSquares):
            return scorer.corrected(Moments.of(reading, self._count.rows, _MOMENTS_RADIUS))
        return scorer

    def _best(self, count: int) -> Places:
        """The measured columns that count for most in any component, however weak that is."""
        places = self._known.covariances.places
        directions = np.linalg.svd(self._known.correlations(places), full_matrices=False)[0]
        return places[np.argsort(-np.sum(directions**2, axis=1), kind="stable")[:count]]

    def _last(self, places: Places) -> SumScoreSquares:
        directions, lengths, _ = np.linalg.svd(
            self._known.correlations(places), full_matrices=False
        )
        scorer = Scorer(directions / np.sqrt(1 + lengths**2), np.zeros(len(lengths)))
        fields = self._scoring(places, self._budget.left)
        fields["parts"] = self._budget.all_parts_left
        return SumScoreSquares(**fields, **scorer.fields(LAST_RADIUS))

    def _scoring(self, places: Places, share: float) -> dict[str, Any]:
        return self._about(places, share) | {"scales": self._columns.sds(places), "cap": self.cap}

    def _entries(self, places: Places, share: float, length: float) -> dict[str, Any]:
        """Of a request that divides each entry by `length` times its usual size."""
        scales = self._columns.usual_entries(places) * length
        return self._about(places, share) | {"scales": scales, "cap": self.cap / length}

    def _about(self, places: Places, share: float) -> dict[str, Any]:
        centre = self._columns.centre(places)
        parts = self._budget.parts(share)
        return {"places": tuple(places.tolist()), "centre": centre, "parts": parts}
