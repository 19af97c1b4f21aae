"""--transform, for tables of counts. Each row is changed by itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedsparse.data.table import Table
from fedsparse.errors import InputError
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.packed import Packed
from fedsparse.tables.sparse import Sparse


def transformed(table: Table, job: Job, used: Sequence[int]) -> Table:
    """Only the `used` columns need make sense afterwards."""
    if job.transform is None:
        return table
    if isinstance(table.values, Packed):
        raise InputError(f"{table.source} holds genotypes, not counts. Drop --transform.")
    # A row's total is over all its counts, so choosing a few columns does not change their values.
    counted = sorted({*used, *_counts(table, job)})
    checked = counted if job.transform == "log-cpm" else used
    if (base.extremes(table.values)[0][list(checked)] < 0).any():
        complaint = f"is negative, so it is no count. Drop --transform {job.transform}."
        raise table.fault_at(checked, lambda block: block < 0, complaint)
    with np.errstate(all="ignore"):
        factors = np.ones(len(table.values))
        if job.transform == "log-cpm":
            part = base.take(table.values, counted)
            totals = part.row_sums() if isinstance(part, Sparse) else np.nansum(base.dense(part), 1)
            if not np.isfinite(totals).all():
                raise InputError(f"{table.source}: a row's total is infinite. Correct its counts.")
            factors = 1e6 / np.maximum(totals, 1e-290)
        if isinstance(table.values, Sparse):
            return replace(table, values=table.values.mapped(np.log1p, factors))
        return replace(table, values=np.log1p(base.dense(table.values) * factors[:, None]))


def _counts(table: Table, job: Job) -> list[int]:
    """Under differential privacy, no row may have a say in which columns these are."""
    if job.privacy:
        return table.named([bound.column for bound in job.privacy.bounds])
    return table.choose((), job.exclude)
