"""The pooled means, and each column's scatter about them, in two rounds of sums."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fedsparse.errors import ProtocolError
from fedsparse.observer import Observer
from fedsparse.preparation import standardise, unlike_sites
from fedsparse.preparation.step import Answers, Pooled, Step, SumOverSites
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query, Share, ShareT
from fedsparse.protocol.session import Centre, Count, Standardise
from fedsparse.secure_sum.exact_rows import ColumnSums, Integers
from fedsparse.secure_sum.fixed_point import GenotypeRing
from fedsparse.tables.base import Values


class Sums(Answers):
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
        if (
            isinstance(query, Count)
            and own.job.centre == "site"
            and own.job.min_frequency is not None
        ):
            return ColumnSums(own.uncentred).totals()
        return own.exact_sums.totals()


def _with_zero(share: ShareT, name: str) -> ShareT:
    return share.model_copy(update={name: np.zeros_like(getattr(share, name))})


class Counting(Step):
    goes_with_noise = True
    requests = (Count,)
    answers = Sums

    def ask(self, pooled: Pooled, job: Job, summed: SumOverSites) -> None:
        pooled.totals = summed(pooled.first_request).total
        pooled.means = standardise.pooled_means(pooled.totals)
        if job.centre == "site":
            pooled.totals = _with_zero(pooled.totals, "sums")


class Centring(Step):
    goes_with_noise = True
    requests = (Centre,)
    answers = Sums

    def ask(self, pooled: Pooled, job: Job, summed: SumOverSites) -> None:
        genotypes = pooled.first_request.genotypes and not job.adjust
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
            for warning in unlike_sites.warnings(names, table, rule, job):
                observer.warning(warning)
