"""--transform, for tables of counts. Each row is changed by itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fedsparse.arrays import Array
from fedsparse.data.columns import key, keys
from fedsparse.data.table import Table
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.tables.packed import Packed
from fedsparse.tables.sparse import Sparse
from fedsparse.text import listing


def transformed(
    table: Table, job: Job, used: Sequence[int], counted: Sequence[int] | None = None
) -> Table:
    """Only the `used` columns need make sense afterwards. A row's total is over the `counted`."""
    if job.transform is None:
        return table
    if isinstance(table.values, Packed):
        raise InputError(f"{table.source} holds genotypes, not counts. Drop --transform.")
    counted = in_total(table, job, used) if counted is None else counted
    checked = counted if job.transform == "log-cpm" else used
    table.require_readable(checked)
    if job.privacy:
        # An error would answer, free of charge, a question that the server chose.
        table = replace(table, values=_mapped(table.values, lambda x: x.clip(0), 1.0))
    elif (base.extremes(table.values)[0][list(checked)] < 0).any():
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
        return replace(table, values=_mapped(table.values, np.log1p, factors))


def _mapped(values: Values, change: Callable[[Array], Array], row_factors: Array | float) -> Values:
    factors = np.broadcast_to(row_factors, len(values))
    if isinstance(values, Sparse):
        return values.mapped(change, factors)
    return change(base.dense(values) * factors[:, None])


def in_total(table: Table, job: Job, used: Sequence[int]) -> list[int]:
    """All of a row's counts, so that choosing a few columns does not change their values."""
    if job.transform != "log-cpm":
        return []
    if job.privacy and job.privacy.bounds and not (job.columns or job.exclude):
        return table.named([bound.column for bound in job.privacy.bounds])
    return sorted({*used, *table.choose((), job.exclude)})


def as_the_site_did(
    table: Table, job: Job, used: Sequence[int], totals: Sequence[Sequence[str]], observer: Observer
) -> Table:
    """For a finished run. `totals` holds the columns that each site on record took totals over."""
    if job.transform != "log-cpm":
        return transformed(table, job, used)
    held = keys(table.names)
    if fitting := [names for names in totals if keys(names) <= held]:
        return transformed(table, job, used, table.named(max(fitting, key=len)))
    if totals:
        absent = listing(name for name in totals[0] if key(name) not in held)
        raise InputError(
            f"{table.source} lacks {absent}, which the run counted in each row's total for "
            "log-cpm. Give a file with all the counts."
        )
    observer.notice(
        f"each row's total is taken over {len(in_total(table, job, used))} columns of "
        f"{table.source}; the results hold only if the sites counted the same ones"
    )
    return transformed(table, job, used)
