"""The schedule of `private`: which release may come next, and how much noise it gets."""

import math
from functools import cache
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import ProtocolError
from fedsparse.private import clipping, noise
from fedsparse.protocol import limits
from fedsparse.protocol.job import Privacy, ReleasePlan
from fedsparse.protocol.private import (
    Clipped,
    Noisy,
    SumProducts,
    SumRows,
    SumScores,
    SumSizes,
    SumSquares,
)
from fedsparse.tables.base import Values

Course = tuple[tuple[type[Clipped], int], ...]


def courses(plan: ReleasePlan) -> tuple[Course, Course]:
    """The two sequences that the plan allows: each release's kind, and its parts of the budget."""
    sums = tuple(((SumRows, SumSizes)[k % 2], parts) for k, parts in enumerate(plan.sums))
    products = tuple((SumProducts, parts) for parts in plan.products)
    square = (SumSquares, sum(plan.products) + plan.scores)
    return (*sums, square), (*sums, *products, (SumScores, plan.scores))


@cache
def _multiplier(epsilon: float, delta: float, plan: ReleasePlan) -> float:
    """The noise for a sensitivity of one and one part. For k parts it is 1/sqrt(k) of that."""
    from opendp import combinators

    def enough(multiplier: float) -> bool:
        for course in courses(plan):
            each = [noise.gaussian(multiplier / math.sqrt(parts)) for _, parts in course]
            whole: Any = combinators.make_zCDP_to_approxDP(combinators.make_composition(each))
            if whole.map(1.0).epsilon(delta) > epsilon:
                return False
        return True

    # Each trial takes OpenDP a while, so the search starts from a single release's answer. In
    # exact arithmetic that is enough, and OpenDP's upward rounding needs just a small margin.
    found = noise.multiplier(epsilon, delta) * math.sqrt(sum(k for _, k in courses(plan)[0]))
    margins = (10.0**power for power in range(-12, 1))
    return next(found * (1 + margin) for margin in margins if enough(found * (1 + margin)))


class ReleaseSchedule:
    """One party's place in it."""

    def __init__(self, privacy: Privacy, sites: int) -> None:
        assert privacy.releases is not None
        self._privacy, self._plan, self._sites = privacy, privacy.releases, sites
        self._open = list(courses(self._plan))
        self.made = 0
        self._parts = 0

    @property
    def allowed(self) -> tuple[type[Clipped], ...]:
        return tuple(course[self.made][0] for course in self._open if len(course) > self.made)

    @property
    def last_sum(self) -> bool:
        return self.made == len(self._plan.sums) - 1

    def advance(self, query: Clipped) -> None:
        if type(query) not in self.allowed:
            raise ProtocolError("that release is beyond the job's schedule")
        if isinstance(query, SumSquares) and len(query.centre) > limits.SQUARED_FEATURES:
            raise ProtocolError("the square asked for is beyond the size limit")
        self._open = [course for course in self._open if course[self.made][0] is type(query)]
        self._parts = self._open[0][self.made][1]
        self.made += 1

    def site_noise(self, parts: int | None = None) -> float:
        """One site's, over the sensitivity: for the latest release, or one of so many parts."""
        whole = _multiplier(self._privacy.epsilon, self._privacy.delta, self._plan)
        return noise.own_share(whole / math.sqrt(parts or self._parts), self._privacy, self._sites)

    def pooled_noise(self, parts: int | None = None) -> float:
        return self.site_noise(parts) * math.sqrt(self._sites)

    def release(self, table: Values, low: Array, high: Array, query: Clipped) -> Noisy:
        """For the request that the schedule has just advanced by."""
        exact = clipping.exact_sum(table, low, high, query).astype(np.int64)
        return Noisy(values=noise.added_to(exact, self.site_noise() * clipping.sensitivity(query)))
