"""The narrowing strategy with a reference.

1. *Try it.* One small square shows whether the sites' rows vary along its directions. If they do
   not, the run goes on as if it had no reference.
2. *Look for what it lacks,* as far as the budget allows: in a square of random columns, and among
   the columns that the sites nominate.
3. *Correct* the columns that could make a list. The worse its predictions prove, the more.
"""

import math
from collections.abc import Generator, Iterator

import numpy as np

from fedsparse.planning.narrowing.plan import Plan
from fedsparse.planning.narrowing.scores import Scorer
from fedsparse.planning.reading import Places
from fedsparse.planning.reference import guide
from fedsparse.planning.reference.summary import Summary
from fedsparse.protocol.private import Clipped, SumScoreSquares, SumSquares

# The trial aims for this error in a variance, relative to itself, and takes a share within these.
_TRIAL_ERROR, _TRIAL_SHARES = 0.12, (0.003, 0.07)
# The same for a second square, with so many more directions. It is left out beyond the last error.
_REFIT_ERROR, _REFIT_SHARES, _FURTHER, _USELESS_ERROR = 0.04, (0.003, 0.04), 2, 0.3
# It is left out too if all those further directions hold under this share of the first's variance.
_FAINT = 0.1
# The square of random columns has a multiple of the strength of them, within limits. Its share goes
# to the later steps if it would give their average an error over the last figure.
_SQUARE_COLUMNS, _LEAST_SQUARE, _MOST_SQUARE = 0.035, 12, 72
_SQUARE_SHARE, _USELESS_SQUARE = 0.04, 0.055
# The shares for those columns' first means, and the most for the scores' own moments in a step.
_FIRST_MEANS, _MOST_FOR_SCORES = 0.01, 0.01
# The most for nominations, and the error that the square of the picks aims for.
_MOST_NOMINATED, _PICKS_ERROR = 0.1, 0.06
# Each step of correction: its weight, and its columns for each loading that is not to be zero.
_STEPS = ((0.08, 3), (0.42, 3), (0.25, 2), (0.25, 1.5))
# A step also takes all the columns that it can measure with so many times the predictions' error.
# Before that is known, it takes the second figure.
_WORTH, _FIRST_ERROR = 2.2, 0.08
# The most of a step that goes to the columns' variances.
_VARIANCES = 0.08


class GuidedPlan(Plan):
    def trial(self, summary: Summary, usable: Places) -> Iterator[Clipped]:
        """Afterwards the knowledge has a `guide`, or the reference was of no use."""
        places, budget = np.intersect1d(summary.held, usable), self._budget
        most, components = summary.factor.shape[1], self._job.components
        sizes = np.sum(summary.factor**2, axis=0)
        is_plain = sizes[components:].sum() < _FAINT * sizes[0]
        bearable = int(_TRIAL_ERROR / 2 / budget.error(1, _TRIAL_SHARES[1]))
        for tried, error, shares in (
            (min(max(bearable, 1), components, most), _TRIAL_ERROR, _TRIAL_SHARES),
            (min(components + _FURTHER, most), _REFIT_ERROR, _REFIT_SHARES),
        ):
            share = np.clip((2 * tried * budget.error(1, 1) / error) ** 2, *shares)
            fields = guide.trial_fields(summary.factor[places], tried)
            yield SumScoreSquares(**self._scoring(places, share), **fields)
            is_useless = 2 * (tried + _FURTHER) * budget.error(1, _REFIT_SHARES[1]) > _USELESS_ERROR
            if is_useless or is_plain or not self._known.covariances.guide:
                return

    def guided(self, usable: Places) -> Iterator[Clipped]:
        known, order = self._known, np.random.default_rng(self._job.seed).permutation(usable)
        yield from self._what_it_lacks(order)
        entries = self._count_finalists() / 2 * known.covariances.scores / self._job.components
        self._reserve = self._kept_back(round(_STEPS[-1][1] * entries), measured=True)
        widest = math.inf
        for step, (_, per_entry) in enumerate(_STEPS):
            share = self._share_of([weight for weight, _ in _STEPS[step:]])
            width = per_entry * entries
            if step < len(_STEPS) - 1:
                assert known.covariances.guide is not None
                error = _WORTH * math.sqrt(known.covariances.guide.rest_variance) or _FIRST_ERROR
                bearable = (error / self._budget.error(known.covariances.scores, share)) ** 2
                # After the widest step, the widths fall to the last one's by equal factors.
                width = max(width, min(bearable, math.sqrt(widest * _STEPS[-1][1] * entries)))
                widest = min(width, len(usable)) if step else widest
            places = self._best(len(self._columns.means))
            places = places[np.isin(places, usable)][: round(width)]
            is_last = step == len(_STEPS) - 1
            share -= yield from self._means(places, len(places), share, always=is_last)
            share -= yield from self._variances(places, share, _VARIANCES)
            yield from self._covariances(places, share)

    def _what_it_lacks(self, order: Places) -> Iterator[Clipped]:
        width = np.clip(_SQUARE_COLUMNS * self._budget.strength, _LEAST_SQUARE, _MOST_SQUARE)
        # This also shows how far all columns' means are from where they were taken to be.
        yield self._sum_rows(order[: round(width)], _FIRST_MEANS)
        is_short = self._known.covariances.scores < self._job.components
        if is_short or self._budget.error(round(width), _SQUARE_SHARE) < _USELESS_SQUARE:
            yield from self._square(order[: round(width)], _SQUARE_SHARE)
        self._may_nominate = True
        picks = yield from self._nominations(order, _MOST_NOMINATED)
        if len(picks):
            share = (len(picks) * self._budget.error(1, 1) / _PICKS_ERROR) ** 2
            yield from self._square(picks, min(share, _SQUARE_SHARE))

    def _corrected(
        self, scorer: Scorer, scored: Places, share: float
    ) -> Generator[Clipped, None, Scorer]:
        """The trial has shown the scores' sizes, and they change little."""
        return super()._corrected(scorer, scored, min(share, _MOST_FOR_SCORES))

    def _square(self, places: Places, share: float) -> Generator[Clipped, None, None]:
        share -= yield from self._means(places, len(places), share)
        yield SumSquares(**self._entries(places, share, math.sqrt(len(places))))
