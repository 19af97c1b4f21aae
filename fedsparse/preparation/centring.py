"""The pooled means, and each column's scatter about them, in two rounds of sums."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fedsparse.errors import ProtocolError
from fedsparse.observer import Observer
from fedsparse.preparation import standardise
from fedsparse.preparation.step import Answers, Pooled, Step, SumOverSites
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query, Share, ShareT
from fedsparse.protocol.session import Centre, Count, Standardise
from fedsparse.secure_sum.exact_rows import ColumnSums, Integers
from fedsparse.secure_sum.fixed_point import GenotypeRing
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.text import listing

# A column seems to be in other units if its mean is this many times the other sites', or the
# reverse, and this many of its own standard deviations away. Sites do differ by smaller factors.
_UNIT_RATIO, _UNIT_DEVIATIONS = 8, 3
_FEWEST_VALUES = 5
# Below this share of the mean, a spread is only rounding.
_CONSTANT = 1e-9


class _Answers(Answers):
    def receive(self, query: Query[Any]) -> None:
        assert isinstance(query, Count | Centre)
        if query.genotypes:
            self._require_narrow(query)
        if isinstance(query, Centre):
            standardise.require_possible_means(query.means)
            if self.own.job.centre == "site" and query.means.any():
                raise ProtocolError("the means of sites that are centred already must be zero")
            self.own.centre = query.means

    def _require_narrow(self, query: Count | Centre) -> None:
        """Otherwise the site would round its sums, which would show how the rows are divided."""
        means = query.means if isinstance(query, Centre) else np.zeros(1)
        if not (self.own.genotypes and np.array_equal(means, GenotypeRing.rounded(means))):
            raise ProtocolError("it takes the columns for genotypes, or their means cannot be so")

    def share(self, query: Query[Any]) -> Share:
        own = self.own
        if isinstance(query, Centre):
            spread = standardise.spread(own.values, query.means)
            return _with_zero(spread, "deviations") if own.job.centre == "site" else spread
        totals = standardise.totals(own.values)
        return _with_zero(totals, "sums") if own.job.centre == "site" else totals

    def exact_share(self, query: Query[Any]) -> Mapping[str, Integers]:
        own = self.own
        if isinstance(query, Centre):
            return own.exact_sums.spread(query.means)
        if own.job.centre == "site" and own.job.min_frequency is not None:
            return ColumnSums(own.uncentred).totals()
        return own.exact_sums.totals()


def _with_zero(share: ShareT, name: str) -> ShareT:
    return share.model_copy(update={name: np.zeros_like(getattr(share, name))})


class Centring(Step):
    requests = (Count, Centre)
    answers = _Answers

    def ask(self, pooled: Pooled, job: Job, summed: SumOverSites) -> None:
        genotypes = pooled.first_request.genotypes
        pooled.totals = summed(pooled.first_request).total
        pooled.means = standardise.pooled_means(pooled.totals)
        if job.centre == "site":
            pooled.totals = _with_zero(pooled.totals, "sums")
        means = standardise.pooled_means(pooled.totals)
        pooled.centre = GenotypeRing.rounded(means) if genotypes else means
        pooled.spread = summed(Centre(means=pooled.centre, genotypes=genotypes)).total

    def warn_site(
        self,
        observer: Observer,
        job: Job,
        names: Sequence[str],
        table: Values,
        rule: Standardise | None,
    ) -> None:
        if rule and job.centre == "pooled":
            for warning in _in_other_units(names, table, rule):
                observer.warning(warning)


def _in_other_units(names: Sequence[str], values: Values, rule: Standardise) -> Iterator[str]:
    """By the other sites' means, which follow from the pooled ones."""
    totals, others = standardise.totals(values), rule.rows - len(values)
    if others <= 0:
        return
    own = standardise.pooled_means(totals)
    spreads = np.sqrt(standardise.spread(values, own).squares / np.maximum(totals.counts, 1))
    theirs = rule.means + (rule.means - own) * totals.counts / others
    positive = (base.extremes(values)[0] > 0) & (theirs > 0)
    varies = (totals.counts >= _FEWEST_VALUES) & (spreads > _CONSTANT * own) & (rule.scales != 0)
    far = (own > _UNIT_RATIO * theirs) | (theirs > _UNIT_RATIO * own)
    far &= np.abs(own - theirs) > _UNIT_DEVIATIONS * spreads
    if found := np.flatnonzero(positive & varies & far).tolist():
        first = found[0]
        yield (
            f"this site's values of {listing(names[j] for j in found)} lie far from the other "
            f"sites': in {names[first]!r} the mean is {own[first]:.3g} here and "
            f"{theirs[first]:.3g} there. If some site uses other units, convert them or "
            "pass --exclude."
        )
