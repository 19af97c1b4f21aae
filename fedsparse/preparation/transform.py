"""--transform, for tables of counts. Each row is changed by itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import AddFlag, Memory, Premises, Step
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.tables.columns import key, keys
from fedsparse.tables.packed import Packed
from fedsparse.tables.sparse import Sparse
from fedsparse.tables.table import Table
from fedsparse.text import listing

NOTABLE_SHARE = 0.2
"""Of a row's total, in columns that other sites lack."""
_MILLION = 1e6
# Keeps a million over a row's total finite, where that total is zero.
_SMALLEST_TOTAL = 1e-290


class Transform(Step):
    option = "transform"

    def add_flags(self, add: AddFlag) -> None:
        meaning = "for counts; applied to each row first"
        add("--transform", choices=("log1p", "log-cpm"), help=meaning)

    def prepare(self, offer: Offer, job: Job, premises: Premises) -> Offer:
        return _transformed(offer, job, _in_total(offer, job))

    def repeat(
        self, offer: Offer, job: Job, memories: Sequence[Memory], observer: Observer
    ) -> Offer:
        if job.transform != "log-cpm":
            return _transformed(offer, job, [])
        table, totals = offer.table, [memory.totalled for memory in memories if memory.totalled]
        held = keys(table.names)
        if fitting := [names for names in totals if keys(names) <= held]:
            return _transformed(offer, job, table.named(max(fitting, key=len)))
        if totals:
            absent = listing(name for name in totals[0] if key(name) not in held)
            raise InputError(
                f"{table.source} lacks {absent}, which the run counted in each row's total for "
                "log-cpm. Give a file with all the counts."
            )
        totalled = _in_total(offer, job)
        observer.notice(
            f"each row's total is taken over {len(totalled)} columns of {table.source}; the "
            "results hold only if the sites counted the same ones"
        )
        return _transformed(offer, job, totalled)

    def summary(self, job: Job) -> str:
        return f"after the transform {job.transform}"


def share_of_totals_beyond(offer: Offer, used: Sequence[str]) -> float:
    """With log-cpm, the part of all counts in offered columns that the run leaves out."""
    if not offer.totalled:
        return 0.0
    table, kept = offer.as_read, keys(used)
    counts = base.total(table.values, lambda values, _: np.maximum(values, 0))
    unused = table.named([name for name in offer.columns if key(name) not in kept])
    return float(
        counts[unused].sum() / max(counts[table.named(offer.totalled)].sum(), _SMALLEST_TOTAL)
    )


def _in_total(offer: Offer, job: Job) -> list[int]:
    """All of a row's counts, so that choosing a few columns does not change their values."""
    if job.transform != "log-cpm":
        return []
    if job.picked_by_bounds:
        return offer.table.named(job.picked_by_bounds)
    return sorted(
        {*offer.positions, *offer.table.choose((), job.exclude, names_only=job.names_only)}
    )


def _transformed(offer: Offer, job: Job, totalled: Sequence[int]) -> Offer:
    """Only the offered columns need make sense afterwards."""
    table = offer.table
    if isinstance(table.values, Packed):
        raise InputError(f"{table.source} holds genotypes, not counts. Drop --transform.")
    checked = totalled if job.transform == "log-cpm" else offer.positions
    table.require_readable(checked)
    if job.privacy:
        # An error would answer, free of charge, a question that the server chose.
        table = replace(table, values=_mapped(table.values, lambda x: x.clip(0), 1.0))
    elif (base.extremes(table.values)[0][list(checked)] < 0).any():
        complaint = f"is negative, so it is no count. Drop --transform {job.transform}."
        raise table.fault_at(checked, lambda block: block < 0, complaint)
    with np.errstate(all="ignore"):
        factors = _per_million(table, totalled) if job.transform == "log-cpm" else 1.0
        table = replace(table, values=_mapped(table.values, np.log1p, factors))
    return replace(offer, table=table, totalled=tuple(table.names[j] for j in totalled))


def _per_million(table: Table, totalled: Sequence[int]) -> Array:
    """The factor that makes each row's counts add up to a million."""
    part = base.take(table.values, totalled)
    totals = part.row_sums() if isinstance(part, Sparse) else np.nansum(base.dense(part), 1)
    if not np.isfinite(totals).all():
        raise InputError(f"{table.source}: a row's total is infinite. Correct its counts.")
    return np.asarray(_MILLION / np.maximum(totals, _SMALLEST_TOTAL))


def _mapped(values: Values, change: Callable[[Array], Array], row_factors: Array | float) -> Values:
    factors = np.broadcast_to(row_factors, len(values))
    if isinstance(values, Sparse):
        return values.mapped(change, factors)
    return change(base.dense(values) * factors[:, None])
