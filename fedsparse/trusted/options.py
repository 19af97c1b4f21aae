"""The options that a private job may use, and what they do to a site's rows.

A job with any other option is refused. To declare one, register its transformation here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import ProtocolError, RefusedError
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import Schema
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Values
from fedsparse.tables.people import Owners
from fedsparse.tables.sparse import Sparse
from fedsparse.trusted import people
from fedsparse.trusted.table import SealedTable
from fedsparse.trusted.transformations import UNCHANGED, RowTransformation

# These never touch a site's rows. They name the parties, size the noise or steer the solver.
_PARTIES = {"sites", "peers", "secure_aggregation", "algorithm", "max_rounds"}
_NOISE = {"privacy", "epsilon", "delta", "colluders", "bounds", "common", "releases"}
_SOLVER = {"components", "mu", "sparsity", "nonzeros", "penalty", "paper_rules", "seed", "tol"}
_SOLVER |= {"scale", "reference"}
# These are applied by `fedsparse.admission`, to the header or to one cell at a time.
_ADMISSION = {"columns", "exclude", "names_only", "common_columns", "dictionary"}
# These say that the server will ask for differences, and how the site orders its rows for those.
_DIFFERENCES = {"centre", "adjust"}
# This one too, to one person's lines at a time. It needs `person`, which averages them.
_ADMISSION |= {"long"}

_MILLION = 1e6
# Keeps a million over a row's total finite, where that total is zero.
_SMALLEST_TOTAL = 1e-290


@dataclass(frozen=True)
class Places:
    """Columns of the sealed table, by their places in it, and whose each of its rows is."""

    totalled: Sequence[int]
    complete_in: Sequence[int]
    owners: Owners | None = None


Maker = Callable[[Job, Places], RowTransformation]
ROW_OPTIONS: dict[str, Maker] = {}
"""By the job's field, in the order in which they are applied. Each keeps the table's columns."""


def row_option(field: str) -> Callable[[Maker], Maker]:
    return lambda make: ROW_OPTIONS.setdefault(field, make)


def is_declared(field: str) -> bool:
    return field in ROW_OPTIONS or field in _PARTIES | _NOISE | _SOLVER | _ADMISSION | _DIFFERENCES


def require_declared(options: Schema) -> None:
    """Every field of the job, or of its `privacy`, that is not at its default."""
    for field, value in options:
        if not is_declared(field) and value != type(options).model_fields[field].default:
            raise undeclared(f"--{field.replace('_', '-')}")


def undeclared(what: str) -> RefusedError:
    return RefusedError(
        "protocol",
        f"Refused the job: {what} has no form that --epsilon covers. Drop one of the two.",
    )


def to_rows(job: Job, table: SealedTable, columns: Sequence[str]) -> RowTransformation:
    """From the sealed table's values to the rows that a run on these columns sums."""
    used = table.places(columns)
    places = Places(
        table.places(table.totalled), table.places(table.complete_in) or used, table.owners
    )
    stages = [make(job, places) for make in ROW_OPTIONS.values()]
    stages.append(RowTransformation(lambda values: base.take(values, used), stability=1))
    return reduce(RowTransformation.then, stages)


def covariates(job: Job, table: SealedTable, columns: Sequence[str]) -> Array | None:
    """A row of them for each row that `to_rows` gives, from that person's lines alone."""
    if table.covariates is None:
        return None
    owned = average_people(job, Places((), (), table.owners)).function(table.covariates)
    if job.missing != "drop":
        return base.dense(owned)
    undropped = job.model_copy(update={"missing": "mean"})
    rows = to_rows(undropped, table, table.complete_in or columns).function(table.values)
    return base.dense(owned)[~base.incomplete(rows)]


@row_option("transform")
def log_counts(job: Job, places: Places) -> RowTransformation:
    """Each row is changed by itself. A negative count is taken as zero."""
    if job.transform is None:
        return UNCHANGED
    if job.transform not in ("log1p", "log-cpm"):
        raise undeclared(f"--transform {job.transform}")

    def function(values: Values) -> Values:
        factors = np.ones(len(values))
        counts = _mapped(values, lambda cells: cells.clip(0), factors)
        with np.errstate(all="ignore"):
            if job.transform == "log-cpm":
                totals = row_totals(base.take(counts, places.totalled))
                factors = _MILLION / np.maximum(totals, _SMALLEST_TOTAL)
            return _mapped(counts, np.log1p, factors)

    return RowTransformation(function, stability=1)


@row_option("person")
def average_people(job: Job, places: Places) -> RowTransformation:
    """From here on a row is a person. Any earlier option must leave each row in its place."""
    if job.person is None:
        return UNCHANGED
    if (owners := places.owners) is None:
        raise ProtocolError("the table does not say whose each row is")
    return RowTransformation(lambda values: people.averaged(values, owners), stability=1)


@row_option("missing")
def treat_gaps(job: Job, places: Places) -> RowTransformation:
    """A row is dropped for its own gaps alone. A gap that stays is filled in by each release."""
    if job.missing == "mean":
        return UNCHANGED
    if job.missing != "drop":
        raise undeclared(f"--missing {job.missing}")

    def function(values: Values) -> Values:
        complete = ~base.incomplete(base.take(values, places.complete_in))
        if complete.all():
            return values
        return values.keep(complete) if isinstance(values, Compact) else values[complete]

    return RowTransformation(function, stability=1)


def row_totals(counts: Values) -> Array:
    if isinstance(counts, Sparse):
        return counts.row_sums()
    # Stored row by row, each row is added up in one order, however many rows there are.
    return np.asarray(np.nansum(np.ascontiguousarray(base.dense(counts)), axis=1))


def _mapped(values: Values, change: Callable[[Array], Array], row_factors: Array) -> Values:
    if isinstance(values, Sparse):
        return values.mapped(change, row_factors)
    return change(base.dense(values) * row_factors[:, None])
