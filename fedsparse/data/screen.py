"""Columns in which one row stands so far out that the matrix gives that row away."""

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.data import standardise
from fedsparse.errors import InputError, ProtocolError
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Dominance, Screen, Spread, Standardise, Totals
from fedsparse.tables import base
from fedsparse.tables.base import Values

SHARE = 0.2


def exposed(table: Values, rule: Standardise | None, *, scaled: bool) -> NDArray[np.intp]:
    """The columns that one of these rows dominates, the worst first.

    Where the pooled spread is not known, these rows' own stands in. Among a few dozen rows one
    often holds a fifth of that by chance, so the bar is then higher.
    """
    means = rule.means if rule else standardise.pooled_means(standardise.totals(table))
    if rule and scaled:
        squares, bar = rule.scales**2 * (rule.rows - 1), SHARE
    else:
        squares = standardise.spread(table, means).squares * (rule.scales != 0 if rule else 1)
        squares[squares <= len(table) * (1e-14 * means) ** 2] = 0
        bar = float(np.clip(20 / len(table), SHARE, 0.45))
    least, greatest = base.extremes(table)
    furthest = np.fmax(greatest - means, means - least)
    shares = np.nan_to_num(furthest) ** 2 / np.where(squares > 0, squares, np.inf)
    return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > bar)]


def request(totals: Totals, spread: Spread) -> Screen:
    rows = round(float(totals.rows))
    return Screen(
        rows=rows, counts=totals.counts, deviations=spread.deviations, squares=spread.squares
    )


def pooled(query: Screen, centre: Array) -> tuple[Array, Array]:
    """The means, and the sums of squares about them, that follow from the request."""
    sums = np.abs(query.deviations).max(), query.squares.max()
    counted = 0 <= query.counts.min() <= query.counts.max() <= query.rows
    if not (counted and query.squares.min() >= 0 and max(sums) < 1e20 * limits.MAGNITUDE**2):
        raise ProtocolError("no table has these counts and sums")
    scatter = Spread(deviations=query.deviations, squares=query.squares)
    return standardise.corrected(centre, query.counts, scatter)


def share(table: Values, query: Screen, centre: Array) -> Dominance:
    means, squares = pooled(query, centre)
    limit = np.sqrt(SHARE * np.where(squares > 0, squares, np.inf))
    counts = base.total(table, lambda x, j: np.abs(x - means[j]) > limit[j])
    return Dominance(checks=np.zeros(limits.CHECKS), counts=counts)


def scaling(
    query: Screen, centre: Array, left_out: NDArray[np.intp], job: Job
) -> tuple[Standardise, Array]:
    """The rule without these columns. Their means go too, as a mean can show a rare value."""
    means, squares = pooled(query, centre)
    means[left_out] = squares[left_out] = 0
    if len(left_out) and np.count_nonzero(squares) < job.components:
        raise InputError(
            f"--screen leaves {np.count_nonzero(squares)} column(s) for {job.components} "
            f"component(s): in {len(left_out)}, one of the {query.rows} rows stands out. Add rows, "
            "or ask for fewer --components."
        )
    rule, variances = standardise.scaling(query.rows, means, squares, scale=job.scale)
    return rule.model_copy(update={"screened": tuple(left_out.tolist())}), variances


def require_follows(rule: Standardise, query: Screen, centre: Array, job: Job) -> None:
    """By what is public alone."""
    left_out = np.array(rule.screened, np.intp)
    try:
        due = scaling(query, centre, left_out, job)[0]
    except (InputError, IndexError):
        raise ProtocolError("the screen leaves out columns that it cannot") from None
    ours, theirs = (np.r_[r.rows, r.total_variance, r.means, r.scales] for r in (due, rule))
    if not np.allclose(ours, theirs, rtol=1e-9, atol=0):
        raise ProtocolError("the means and scales are not those that were screened")
    # About a far centre, the sums that the sites check would say little of the true spread.
    far = query.deviations**2 / np.maximum(query.counts, 1) > query.squares / 2
    if job.secure_aggregation and far[rule.scales != 0].any():
        raise ProtocolError("the means that were sent first were not the pooled ones")
