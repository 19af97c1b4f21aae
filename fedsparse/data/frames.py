"""The tables that Python callers give: arrays, sparse matrices, data frames and lists of those."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from fedsparse.tables.base import Mask, Values
from fedsparse.tables.sparse import Sparse
from fedsparse.text import listing


def as_values(table: Any) -> Values:
    return Sparse(table) if issparse(table) else np.asarray(table)


def is_list_of_tables(X: Any) -> bool:
    return isinstance(X, list | tuple) and len(X) > 0 and np.ndim(X[0]) == 2


def labels_of(table: Any) -> list[Any] | None:
    """A data frame's column labels, of whatever type."""
    labels = getattr(table, "column_names", None) if hasattr(table, "schema") else None
    labels = getattr(table, "columns", None) if labels is None else labels
    return None if labels is None else list(labels)


def aligned(table: Any, known: list[Any] | None) -> Any:
    """Sites' data frames may have their columns in different orders."""
    own = labels_of(table)
    if own is None or known is None or own == known:
        return table
    if len(set(own)) == len(own) == len(known) and set(own) == set(known):
        return table.select(known) if hasattr(table, "column_names") else table[known]
    raise ValueError(
        f"A table has the columns {listing(map(str, own))}, where {listing(map(str, known))} "
        "are expected. Give all tables the same labels, each once."
    )


def rows_of_each(sites: Any, count: int) -> list[Mask]:
    """Of a table with so many rows."""
    if np.shape(sites) != (count,):
        raise ValueError(f"`sites` needs one label for each of the {count} rows.")
    labels = np.asarray(sites, str)
    return [labels == label for label in np.unique(labels)]


def people(person: Any, X: Any, sites: Any, tables: Sequence[Values]) -> list[list[object]]:
    """The labels, divided among the sites as the rows are."""
    given = person if is_list_of_tables(X) and np.iterable(person) else [person]
    parts = [np.asarray(labels, object) for labels in given]
    if sites is not None and parts[0].shape == np.shape(sites):
        parts = [parts[0][rows] for rows in rows_of_each(sites, len(parts[0]))]
    if [part.shape for part in parts] != [(len(table),) for table in tables]:
        raise ValueError(
            "`person` needs one label for each row, as in person=frame['id']. For a list of "
            "tables, give a list of such."
        )
    return [part.tolist() for part in parts]
