"""A statistical lower bound on epsilon, from a site's real code run with and without one row.

The site stands alone, so it adds all the noise itself, and the server sees its answers. The server
knows every other row, and so the exact sums with and without the planted one.
"""

from functools import partial

import numpy as np
from scipy import stats

from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.planning.strategy import Strategy
from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan
from fedsparse.protocol.private import (
    Begin,
    SumBuckets,
    SumCovariances,
    SumLevels,
    SumProducts,
    SumRows,
    SumScores,
    SumScoreSquares,
    SumSizes,
    SumSquares,
)
from fedsparse.tables.columns import numbered
from fedsparse.trusted import ranges, releases
from fedsparse.trusted.policy import Policy
from hostile import Puppets

COLUMNS, DELTA = 3, 1e-6
ROWS = np.random.default_rng(0).normal(size=(40, COLUMNS))
PLANTED = np.full((1, COLUMNS), 10.0)


def hostile(*, square):
    """Centres and scales that put the planted row far beyond the clipping length."""
    rule = {"centre": np.full(COLUMNS, -10.0), "scales": np.full(COLUMNS, 1e-3)}
    along = {"directions": np.full((COLUMNS, 1), 1e9)}
    sums = [SumRows(**rule), SumSizes(**rule, squared=False)] * 3
    products = [*[SumProducts(**rule, **along)] * 5, SumScores(**rule, **along, gain=1e9)]
    return [*sums, *([SumSquares(**rule)] if square else products)]


def adaptive(parts_left, evidence_so_far):
    """The next request of a server that stakes all that is left once the row seems to be there."""
    rule = {"centre": np.full(2, -10.0), "scales": np.full(2, 1e-3), "places": (2, 0)}
    scoring = {"directions": np.full((2, 1), 1e9), "gains": np.ones(1), "offsets": -np.ones(1)}
    kinds = [
        partial(SumLevels, **rule),
        partial(SumBuckets, **rule, lowest=0, highest=9, together=False),
        partial(SumBuckets, **rule, lowest=0, highest=9, together=True),
        partial(SumScoreSquares, **rule, **scoring),
        partial(SumCovariances, **rule, **scoring, measured=1, radius=1e-9),
    ]
    parts = parts_left if evidence_so_far > 0.1 else 1000
    return kinds[parts_left // 1000 % len(kinds)](parts=parts)


SERVERS = {
    "honest": None,
    "hostile square": hostile(square=True),
    "hostile products": hostile(square=False),
    "hostile adaptive": adaptive,
}


def evidence(table, epsilon, script):
    """The logarithm of the likelihood ratio, were the noise what the job says."""
    privacy = Privacy(
        epsilon=epsilon, colluders=0, common=Range(low=-10, high=10), releases=ReleasePlan()
    )
    policy = Policy(require_secure_aggregation=False, min_sites=1, epsilon_budget=epsilon)
    job = {"algorithm": "private", "components": 1, "secure_aggregation": False, "privacy": privacy}
    site = Puppets([table], lambda _: policy, **job)
    site.one(2, Begin(members=site.members, columns=site.columns))
    bounds = ranges.ranges(privacy, numbered(COLUMNS))
    server, schedule, total = (
        Strategy(site.invite.job, COLUMNS, bounds),
        ReleaseSchedule(privacy, 1),
        0.0,
    )
    planned = server.requests()
    while schedule.parts_left:
        if callable(script):
            query = script(schedule.parts_left, total)
        else:
            query = script[schedule.made] if script else next(planned)
        answer = site.one(3 + schedule.made, query)
        schedule.advance(query)
        if not script:
            server.absorb(query, answer)
        statistic = releases.statistic(query, bounds)
        without, shift = statistic.function(ROWS), statistic.function(PLANTED)
        noise = schedule.site_noise() * statistic.sensitivity
        total += shift @ (answer.values - without - shift / 2) / noise**2
    return total


def lower_bound(epsilon, server, trials, confidence=0.95):
    """Clopper and Pearson's intervals, shared among a fixed set of thresholds."""
    tables = ROWS, np.vstack([ROWS, PLANTED])
    out, inside = (
        np.array([evidence(table, epsilon, SERVERS[server]) for _ in range(trials)])
        for table in tables
    )
    privacy = Privacy(epsilon=epsilon, colluders=0, releases=ReleasePlan())
    spread = 1 / ReleaseSchedule(privacy, 1).site_noise(100)
    thresholds = np.arange(6) / 2 * spread
    risk, bounds = (1 - confidence) / (2 * len(thresholds)), [0.0]
    for threshold in thresholds:
        found, false = (np.count_nonzero(scores > threshold) for scores in (inside, out))
        least = stats.beta.ppf(risk, found, trials - found + 1) if found else 0
        most = stats.beta.ppf(1 - risk, false + 1, trials - false) if false < trials else 1
        bounds += [np.log((least - DELTA) / most)] if least > DELTA else []
    return float(max(bounds))
