"""A block of rows, held dense, sparse or packed. A release cannot tell which.

All that comes before clipping changes each cell by its value and its column alone. So it need be
done only once for each of a variant's four codes, and once for all the zeros of a sparse column.

Sums and products are for whole numbers only. They are exact, and so the same in every form and in
any order, if a result would stay within 2^52 even with every cell at its limit and no term
negative. docs/private.md lists the limits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedsparse.arrays import Array
from fedsparse.tables import packed
from fedsparse.tables.base import Places
from fedsparse.tables.packed import Bytes

Change = Callable[..., Array]
"""It must treat each value by itself, and leave its arguments as they are."""

# A tile of so many decoded cells stays in the processor's cache.
_TILE_CELLS = 2**17


class Cells(ABC):
    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def mapped(self, change: Change, *figures: Array) -> "Cells":
        """`change` gets values, and their columns' entries in each of the `figures`."""

    @abstractmethod
    def first(self, columns: int) -> "Cells": ...

    @abstractmethod
    def pick(self, rows: Places) -> "Cells": ...

    @abstractmethod
    def dense(self) -> Array: ...

    @abstractmethod
    def times(self, right: Array) -> Array: ...

    @abstractmethod
    def transposed_times(self, right: Array) -> Array: ...

    def row_sums(self) -> Array:
        """As a column."""
        return self.times(np.ones((self.shape[1], 1)))

    def most_squared_length(self) -> float:
        """No row's is greater. It is infinite unless it can be told without a look at the rows."""
        return np.inf


@dataclass(frozen=True)
class DenseCells(Cells):
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def mapped(self, change: Change, *figures: Array) -> Cells:
        return DenseCells(change(self.values, *figures))

    def first(self, columns: int) -> Cells:
        return DenseCells(self.values[:, :columns])

    def pick(self, rows: Places) -> Cells:
        return DenseCells(self.values[rows])

    def dense(self) -> Array:
        return self.values

    def times(self, right: Array) -> Array:
        return self.values @ right

    def transposed_times(self, right: Array) -> Array:
        return self.values.T @ right


@dataclass(frozen=True)
class SparseCells(Cells):
    stored: Any
    """SciPy's compressed rows, with no cell twice."""
    background: Array
    """For each column, the value of the cells that are not stored."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    def mapped(self, change: Change, *figures: Array) -> Cells:
        values = change(self.stored.data, *(each.take(self.stored.indices) for each in figures))
        return SparseCells(self._holding(values), change(self.background, *figures))

    def first(self, columns: int) -> Cells:
        return SparseCells(self.stored[:, :columns], self.background[:columns])

    def pick(self, rows: Places) -> Cells:
        return SparseCells(self.stored[rows], self.background)

    def dense(self) -> Array:
        values, listed = np.tile(self.background, (len(self), 1)), self.stored.tocoo()
        values[listed.row, listed.col] = listed.data
        return values

    def times(self, right: Array) -> Array:
        return np.asarray(self._above_background() @ right + self.background @ right)

    def transposed_times(self, right: Array) -> Array:
        common = np.outer(self.background, right.sum(axis=0))
        return np.asarray(self._above_background().T @ right + common)

    def _above_background(self) -> Any:
        """Its entries may be twice the largest cell, which is why the limit is 2^52."""
        return self._holding(self.stored.data - self.background.take(self.stored.indices))

    def _holding(self, values: Array) -> Any:
        return type(self.stored)((values, self.stored.indices, self.stored.indptr), self.shape)


@dataclass(frozen=True)
class PackedCells(Cells):
    codes: Bytes
    """One variant a row, and four people a byte."""
    people: int
    levels: Array
    """A row for each of the four codes, with its value in each column."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.people, len(self.codes)

    def mapped(self, change: Change, *figures: Array) -> Cells:
        return PackedCells(self.codes, self.people, change(self.levels, *figures))

    def first(self, columns: int) -> Cells:
        return PackedCells(self.codes[:columns], self.people, self.levels[:, :columns])

    def pick(self, rows: Places) -> Cells:
        return PackedCells(packed.picked(self.codes, np.asarray(rows)), len(rows), self.levels)

    def dense(self) -> Array:
        return np.vstack([tile for _, tile in self._tiles(np.arange(self.shape[1]))]).T

    def times(self, right: Array) -> Array:
        product = np.zeros((right.shape[1], self.people))
        # Often, few of a request's columns have a part in the scores.
        for columns, tile in self._tiles(np.flatnonzero(self.levels.any(0) & right.any(1))):
            product += right[columns].T @ tile
        return product.T

    def transposed_times(self, right: Array) -> Array:
        return np.vstack([tile @ right for _, tile in self._tiles(np.arange(self.shape[1]))])

    def most_squared_length(self) -> float:
        return float(np.square(self.levels).max(axis=0).sum())

    def _tiles(self, columns: Places) -> Iterator[tuple[Places, Array]]:
        """A few of these columns at a time, and their values, one column a row."""
        step = max(_TILE_CELLS // max(self.people, 1), 1)
        for start in range(0, len(columns), step):
            some = columns[start : start + step]
            yield some, packed.looked_up(self.codes[some], self.levels[:, some].T)[:, : self.people]
