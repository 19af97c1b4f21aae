"""--centre site: each site subtracts its own means, so that no component can tell sites apart.

The sites then state sums of exactly zero, and the pooled means are zero. The rounding that is left
in a centred column would say something of its mean.
"""

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError, ProtocolError
from fedsparse.preparation import standardise
from fedsparse.preparation.step import AddFlag, Answers, Objection, Step
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Standardise
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Values
from fedsparse.tables.shifted import Shifted

FEWEST_ROWS = 10
"""New rows are centred on their own means only if there are this many. One would score zero."""


class _Answers(Answers):
    def check_rule(self, rule: Standardise) -> Objection | None:
        # A gap stays zero whatever mean is stated, so any other mean would single out its row.
        if rule.means.any():
            raise ProtocolError("the means of sites that are centred already must be zero")
        return None


class SiteCentring(Step):
    option = "centre"
    answers = _Answers

    def is_on(self, job: Job) -> bool:
        return job.within_sites

    def as_flags(self, job: Job) -> list[str]:
        return ["--centre", "site"] if job.centre == "site" else []

    def add_flags(self, add: AddFlag) -> None:
        meaning = "subtract the pooled means (default), or at each site its own"
        add("--centre", "--center", choices=("pooled", "site"), help=meaning)

    def as_summed(self, values: Values) -> Values:
        return less(values, own_means(values))

    def applied_once(self) -> tuple[str, ...]:
        """To centre again changes nothing, and the sums must be stated as the run stated them."""
        return ()

    def summary(self, job: Job) -> str:
        return "with each site centred on its own means"


def own_means(values: Values) -> Array:
    """Zero for a column with no value."""
    totals = standardise.totals(values)
    rough = standardise.pooled_means(totals)
    means = standardise.corrected(rough, totals.counts, standardise.spread(values, rough))[0]
    least, greatest = base.extremes(values)
    # A column of one value must become exactly zero, or its rounding would pass for variation.
    return np.where(least == greatest, least, means)


def less(values: Values, means: Array) -> Values:
    return Shifted(values, means) if isinstance(values, Compact) else values - means


def require_enough_rows(rows: int, source: str, remedy: str) -> None:
    if rows < FEWEST_ROWS:
        raise InputError(
            f"The run centred each site on its own means, and {source} has only {rows} row(s), "
            f"too few to be centred on theirs. {remedy}"
        )
