"""What the rest of the code may ask of a table, whether it is a plain array or is kept compact."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables.wide import Wide

Mask: TypeAlias = NDArray[np.bool_]
Places: TypeAlias = Sequence[int] | NDArray[np.intp]
# Takes values, and an index that picks each value's entry from an array with one for each column.
Term: TypeAlias = Callable[[Array, Any], NDArray[Any]]
Values: TypeAlias = "Array | Compact"

_BLOCK_CELLS = 2**21
MOST_EXPANDED = 2**24
"""Cells. Where dense arithmetic is needed, it takes several copies of eight bytes for each."""
# So few rows can all be rebuilt, and showing that is worth this many times the memory.
_FEW_ROWS, _FOR_FEW_ROWS = 250, 4


class Centred(ABC):
    """A = (table - means) * weights with zeros in the gaps, which is never formed."""

    def __init__(self, table: "Compact", means: Array, weights: Array) -> None:
        self._table, self._means, self._weights = table, means, weights
        self.shape = table.shape

    @abstractmethod
    def times(self, block: Array) -> Array:
        """AZ. A row's result does not depend on the other rows, but for its last bit."""

    @abstractmethod
    def wide_gram(self, block: Array) -> Wide:
        """A'AZ at about twice a double's precision, if the weights are powers of two."""

    def gram(self, block: Array) -> Array:
        return self.wide_gram(block).high

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: NDArray[np.intp]) -> Array:
        """A few of A's rows."""
        return self._centred(np.vstack([self._table.dense(row, row + 1) for row in rows.tolist()]))

    def blocks(self) -> Iterator[Array]:
        return map(self._centred, blocks(self._table))

    def _centred(self, rows: Array) -> Array:
        return np.where(np.isnan(rows), 0, rows - self._means) * self._weights


class Compact(ABC):
    """A table that would be too large as an array of doubles."""

    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def take(self, columns: Places) -> Self: ...

    @abstractmethod
    def pick(self, rows: NDArray[np.intp]) -> Self:
        """These rows, in this order."""

    def keep(self, rows: Mask) -> Self:
        return self.pick(np.flatnonzero(rows))

    @abstractmethod
    def dense(self, start: int, stop: int) -> Array:
        """These rows."""

    @abstractmethod
    def total(self, term: Term) -> Array:
        """Each column's sum of this term, over the values that are present."""

    @abstractmethod
    def extremes(self) -> tuple[Array, Array]:
        """Each column's least and greatest value, or NaN if it has none."""

    @abstractmethod
    def incomplete(self) -> Mask:
        """The rows that have a gap."""

    @abstractmethod
    def stored(self) -> Iterator[NDArray[Any]]:
        """Arrays that determine the table, for a digest."""

    @abstractmethod
    def centred(self, means: Array, weights: Array) -> Centred: ...


def take(table: Values, columns: Places) -> Values:
    columns = np.asarray(columns, np.intp)
    if np.array_equal(columns, np.arange(table.shape[1])):
        return table
    return table.take(columns) if isinstance(table, Compact) else table.take(columns, axis=1)


def pick(table: Values, rows: NDArray[np.intp]) -> Values:
    return table.pick(rows) if isinstance(table, Compact) else table[rows]


def is_large(*tables: Values) -> bool:
    """Whether these are compact, and together too large to be expanded."""
    compact = any(isinstance(table, Compact) for table in tables)
    cells = sum(len(table) * table.shape[1] for table in tables)
    few_rows = sum(map(len, tables)) <= _FEW_ROWS
    return compact and cells > MOST_EXPANDED * (_FOR_FEW_ROWS if few_rows else 1)


def dense(table: Values) -> Array:
    return table.dense(0, len(table)) if isinstance(table, Compact) else table


def blocks(table: Values, cells: int = _BLOCK_CELLS) -> Iterator[Array]:
    """The rows in turn, a few at a time."""
    step = max(cells // table.shape[1], 1)
    for start in range(0, len(table), step):
        stop = min(start + step, len(table))
        yield table.dense(start, stop) if isinstance(table, Compact) else table[start:stop]


def total(table: Values, term: Term) -> Array:
    if isinstance(table, Compact):
        return table.total(term)
    sums = np.zeros(table.shape[1])
    for block in blocks(table):
        sums += np.sum(term(block, slice(None)), axis=0, where=~np.isnan(block), dtype=np.float64)
    return sums


def counts(table: Values) -> Array:
    """How many values each column has."""
    if isinstance(table, Compact):
        return table.total(lambda values, _: np.ones_like(values))
    return np.asarray(np.count_nonzero(~np.isnan(table), axis=0), np.float64)


def extremes(table: Values) -> tuple[Array, Array]:
    if isinstance(table, Compact):
        return table.extremes()
    return np.fmin.reduce(table, initial=np.nan), np.fmax.reduce(table, initial=np.nan)


def incomplete(table: Values) -> Mask:
    if isinstance(table, Compact):
        return table.incomplete()
    return np.asarray(np.isnan(table).any(axis=1))


def complete_rows(table: Values) -> Values:
    if not (gappy := incomplete(table)).any():
        return table
    return table.keep(~gappy) if isinstance(table, Compact) else table[~gappy]


def first(table: Values, test: Callable[[Array], Mask]) -> tuple[int, int]:
    """The row and column of the first cell that passes the test. There must be one."""
    start = 0
    for block in blocks(table):
        if (found := test(block)).any():
            row, column = divmod(int(found.argmax()), table.shape[1])
            return start + row, column
        start += len(block)
    raise AssertionError
