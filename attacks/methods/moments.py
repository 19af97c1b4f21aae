"""What the set-up rounds disclose: counts, means and variances."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fedsparse.arrays import TINY, Array, norm
from fedsparse.attacks.outcomes import NotApplicableError
from fedsparse.attacks.views.view import Public, View
from fedsparse.preparation import standardise
from fedsparse.protocol.regressing import Adjust
from fedsparse.protocol.session import Centre, Count, Spread, Totals
from fedsparse.tables.base import Values


@dataclass(frozen=True)
class ColumnMoments:
    """For each column, about a fixed centre, so that they add up and subtract across sites."""

    rows: float
    centre: Array
    counts: Array
    deviations: Array
    squares: Array

    @classmethod
    def of_shares(cls, totals: Totals, spread: Spread, centre: Array) -> Self:
        return cls(float(totals.rows), centre, totals.counts, spread.deviations, spread.squares)

    @classmethod
    def of_table(cls, table: Values, centre: Array) -> Self:
        return cls.of_shares(standardise.totals(table), standardise.spread(table, centre), centre)

    def about(self, centre: Array) -> Self:
        shift = self.centre - centre
        squares = self.squares + 2 * shift * self.deviations + self.counts * shift**2
        deviations = self.deviations + self.counts * shift
        return type(self)(self.rows, centre, self.counts, deviations, squares)

    def plus(self, other: "ColumnMoments", sign: int = 1) -> "ColumnMoments":
        other = other.about(self.centre)
        return ColumnMoments(
            self.rows + sign * other.rows,
            self.centre,
            self.counts + sign * other.counts,
            self.deviations + sign * other.deviations,
            self.squares + sign * other.squares,
        )

    def minus(self, other: "ColumnMoments") -> "ColumnMoments":
        return self.plus(other, -1)

    def error(self, truth: "ColumnMoments", units: Array) -> float:
        """In the means and the mean squares, with each column in its own `units`."""
        ours, theirs = self.about(truth.centre)._averages(units), truth._averages(units)
        return norm(ours - theirs) / max(norm(theirs), TINY)

    def _averages(self, units: Array) -> Array:
        counts = np.maximum(self.counts, 1)
        return np.hstack([self.deviations / counts / units, self.squares / counts / units**2])


def read_set_up(view: View) -> tuple[ColumnMoments, float]:
    """The moments, and how far the two set-up messages are from agreeing with each other."""
    totals = view.first(Adjust) or view.first(Count)
    for _, query, spread in view.read(view.of_kind(Centre)[:1]):
        assert totals is not None
        size = np.abs(totals.sums) + np.sqrt(np.abs(totals.counts * spread.squares)) + TINY
        gap = np.abs(totals.sums - totals.counts * query.means - spread.deviations) / size
        return ColumnMoments.of_shares(totals, spread, query.means), float(gap.max())
    raise NotApplicableError("this adversary is not sent the site's own counts and sums")


def published(public: Public) -> ColumnMoments:
    """From the count, means and scales that every site is told and result.json repeats."""
    rule = public.rule
    if rule is None:
        raise NotApplicableError("the run ended before anything was published")
    counts = np.full(len(rule.means), float(rule.rows))
    counts[list(rule.dropped)] = 0
    squares = rule.scales**2 * (rule.rows - 1)
    return ColumnMoments(rule.rows, rule.means, counts, 0 * counts, squares)
