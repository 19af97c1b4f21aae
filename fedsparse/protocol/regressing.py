"""The set-up of a run with --adjust and no --epsilon, between `count` and `centre`."""

from typing import Annotated

from pydantic import Field

from fedsparse.arrays import Array
from fedsparse.protocol.adjustment import Adjustment, Design, Terms
from fedsparse.protocol.message import Axes, Query, Share, Sizes
from fedsparse.protocol.session import PerColumn, Places, Totals

PerTerm = Annotated[Array, Axes("terms")]


class TermTotals(Share):
    """A site's counts and sums of the covariates."""

    kind = "term-totals"
    encoding = "exact"
    counts: PerTerm
    """How many rows have a value for each term's covariate."""
    sums: PerTerm
    """The sum of each quantity, and the number of rows in each category."""


class SumTerms(Query[TermTotals]):
    """With --adjust, the server asks for the covariates' sums."""

    kind = "sum-terms"
    terms: Annotated[Terms, Field(min_length=1)]
    """Those of all sites."""

    def share_sizes(self, sizes: Sizes) -> Sizes:
        return {**sizes, "terms": len(self.terms)}


class NormalEquations(Share):
    """A site's part of each column's least squares. The regressors are 1 and the centred terms."""

    kind = "normal-equations"
    encoding = "exact"
    gram: Annotated[Array, Axes("pairs", "patterns")]
    """Each product of two regressors, summed over all rows and over those of each gappy column."""
    products: Annotated[Array, Axes("regressors", "columns")]
    """The sum of each regressor times each column."""
    deviations: PerColumn
    """The sum of each column's differences from its pooled mean."""
    squares: PerColumn
    """The sum of the squares of those differences."""


class Regress(Query[NormalEquations]):
    """The server asks for the sums from which it regresses every column on the covariates."""

    kind = "regress"
    design: Design
    """The terms, and their pooled means."""
    with_gaps: Places
    """The places of the columns in which some site has a gap."""
    means: PerColumn
    """Each column's pooled mean."""

    def share_sizes(self, sizes: Sizes) -> Sizes:
        regressors = 1 + len(self.design.terms)
        pairs, patterns = regressors * (regressors + 1) // 2, 1 + len(self.with_gaps)
        return {**sizes, "regressors": regressors, "pairs": pairs, "patterns": patterns}


class Adjust(Query[Totals]):
    """The server hands out the regression, and asks for the sums of the adjusted values."""

    kind = "adjust"
    adjustment: Adjustment
    """The terms, their means and the coefficients."""
