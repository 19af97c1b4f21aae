"""A private run again, on made-up rows. NumPy draws the noise, since there is nobody to protect."""

import numpy as np

from fedsparse.algorithms.model import Model
from fedsparse.arrays import TINY, Array, to_triangle
from fedsparse.planning import single_release
from fedsparse.planning.estimation import Estimator
from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.planning.strategy import Strategy
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Noisy
from fedsparse.protocol.result import Result
from fedsparse.protocol.session import Moments
from fedsparse.tables.base import Mask
from fedsparse.trusted import ranges, releases
from fedsparse.trusted.measurements import selection_scale
from fedsparse.trusted.releases import moments
from fedsparse.trusted.transformations import Merits

# Where the run found its own ranges, they are taken to reach this many spreads from the mean.
_RANGE = 6
_SET_UP_AND_CLOSING_ROUNDS = 3


def run_again(rows: Array, result: Result, rng: np.random.Generator) -> tuple[Model, Mask]:
    """The matrix that the server would get, and the columns that it is about.

    `rows` are standardised, on the columns that the run measured. They stand for all of its rows.
    """
    job, used = result.job, ~np.isin(result.features, result.dropped_features)
    assert job.privacy is not None
    names = [name for name, is_used in zip(result.features, used, strict=True) if is_used]
    means = np.array(result.means)[used]
    table, weight = rows * np.array(result.scales)[used] + means, result.n_samples / len(rows)
    if not job.privacy.releases:
        return _released_once(table, weight, names, job, rng), np.ones(len(names), bool)
    spreads = np.maximum(table.std(axis=0), TINY)
    low, high = means - _RANGE * spreads, means + _RANGE * spreads
    if ranges.are_public(job.privacy, genotypes=False):
        low, high = ranges.ranges(job.privacy, names)
    # An adaptive run has a release for its count, so it has neither of the fixed runs' lengths.
    plan = job.privacy.releases
    fixed = len(plan.sums) + 1, len(plan.sums) + len(plan.products) + 1
    adaptive = result.rounds - _SET_UP_AND_CLOSING_ROUNDS not in fixed
    strategy: Strategy | Estimator = Estimator(job, low, high)
    if adaptive:
        measured = bool(result.explained_variance_interval)
        strategy = Strategy(job, len(names), (low, high), measured=measured)
    schedule, endless = (
        ReleaseSchedule(job.privacy, len(job.sites)),
        ranges.Ranges.endless(len(names)),
    )
    for query in strategy.requests():
        schedule.advance(query)
        statistic = releases.statistic(query, endless)
        if isinstance(statistic, Merits):
            parts = np.array_split(table, len(job.sites))
            merits = weight * np.array([statistic.function(part) for part in parts])
            scale = selection_scale(statistic.sensitivity, statistic.picks, schedule.latest_rho)
            picks = np.argsort(-rng.gumbel(merits, scale))[:, : statistic.picks]
            strategy.absorb(
                query,
                Noisy(values=np.bincount(picks.ravel(), minlength=query.length).astype(np.float64)),
            )
            continue
        exact = weight * statistic.function(table)
        scale = schedule.pooled_noise() * statistic.sensitivity
        strategy.absorb(query, Noisy(values=rng.normal(exact, scale)))
    released = strategy.released
    assert released is not None
    return released.model(job.components), released.rule.scales != 0


def _released_once(
    table: Array, weight: float, names: list[str], job: Job, rng: np.random.Generator
) -> Model:
    assert job.privacy is not None
    privacy, sites = ranges.listed(job.privacy, names), len(job.sites)
    rows = moments.on_grid(table, single_release.ranges_of(privacy))
    scale = single_release.pooled_scale(privacy, sites)
    total = Moments(moments=rng.normal(weight * to_triangle(rows.T @ rows), scale))
    matrix = single_release.interpret(total, privacy, sites, scale=job.scale)[1]
    return Model.from_matrix(matrix, job.components)
