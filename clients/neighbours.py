"""--adjust with --epsilon: how alike the people are whom a site compares.

Like all advice, this is worked out from the exact rows, for the site's operator alone.
"""

import numpy as np

from fedsparse.admission import covariates
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.tables.table import Table
from fedsparse.trusted import options
from fedsparse.trusted.differences import Differences
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.table import SealedTable

# The share of a covariate's variance, and so of a linear effect's, that differences may keep.
_MOST_LEFT = 0.25
_FEWEST_COMPARABLE = 0.5


def tell(table: Table, sealed: SealedTable, job: Job, observer: Observer) -> None:
    if (own := options.covariates(job, sealed, sealed.offered)) is None:
        return
    covariates.tell(table, observer, "taken for a category")
    observer.notice(
        "with --epsilon, --adjust compares people of one site who are alike in the covariates, so "
        "it takes out differences between sites too"
    )
    if not len(own):
        return
    order = Differences.of(own, Ranges(own.min(axis=0), own.max(axis=0)), own, signs=False)
    pairs = np.flatnonzero(order.comparable & (order.cycle[1:] != order.cycle[:-1]))
    first, second = order.cycle[pairs], order.cycle[pairs + 1]
    if (compared := len(np.union1d(first, second))) < _FEWEST_COMPARABLE * len(own):
        observer.warning(
            f"only {compared:,} of this site's {len(own):,} people share their categories with "
            "another, and the rest add nothing to the run. Adjust for fewer categories."
        )
        return
    for name, codes, values in zip(table.covariates, *np.vsplit(own.T, 2), strict=True):
        numeric = codes[first] == 0
        if not (numeric.any() and (variance := values[codes == 0].var()) > 0):
            continue
        left = np.mean((values[first] - values[second])[numeric] ** 2) / 2 / variance
        if left > _MOST_LEFT:
            observer.warning(
                f"the people whom this site compares still differ in {name!r}, so about "
                f"{min(left, 1):.0%} of its effect's variance stays. Adjust for fewer covariates, "
                "or group it into categories. If its spread is small beside its size, as with "
                "calendar years, subtract a round number from it."
            )
