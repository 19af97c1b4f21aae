"""A compact table less its fitted values, which is formed only a few rows at a time."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.protocol import limits
from fedsparse.tables import base, wide
from fedsparse.tables.base import Centred, Compact, Mask, Places, Term, Values
from fedsparse.tables.wide import Wide


def less_fitted(table: Values, design: Array, slopes: Array, kept: Mask) -> Values:
    """The table less `design @ slopes`, with zeros in the columns that are not `kept`."""
    adjusted = _Adjusted(table, design, slopes, kept)
    return adjusted if base.is_large(table) else base.dense(adjusted)


class _Adjusted(Compact):
    def __init__(self, table: Values, design: Array, slopes: Array, kept: Mask) -> None:
        self._table, self._design, self._slopes, self._kept = table, design, slopes, kept
        self.shape = len(table), table.shape[1]

    def take(self, columns: Places) -> Self:
        table = base.take(self._table, columns)
        return type(self)(table, self._design, self._slopes[:, columns], self._kept[columns])

    def pick(self, rows: NDArray[np.intp]) -> Self:
        table = base.pick(self._table, rows)
        return type(self)(table, self._design[rows], self._slopes, self._kept)

    def dense(self, start: int, stop: int) -> Array:
        table = self._table
        rows = table.dense(start, stop) if isinstance(table, Compact) else table[start:stop]
        rows = rows * self._kept
        # Term by term: a matrix product's last bits would depend on which rows share a site.
        for term, slopes in zip(self._design[start:stop].T, self._slopes * self._kept, strict=True):
            rows -= np.outer(term, slopes)
        return np.ascontiguousarray(rows.clip(-limits.MAGNITUDE, limits.MAGNITUDE, out=rows))

    def total(self, term: Term) -> Array:
        sums = (base.total(block, term) for block in base.blocks(self))
        return sum(sums, np.zeros(self.shape[1]))

    def extremes(self) -> tuple[Array, Array]:
        return base.extremes(np.vstack([base.extremes(block) for block in base.blocks(self)]))

    def incomplete(self) -> Mask:
        return base.incomplete(self._table)

    def stored(self) -> Iterator[NDArray[Any]]:
        return base.blocks(self)

    def centred(self, means: Array, weights: Array) -> Centred:
        return _Centred(self, means, weights)


class _Centred(Centred):
    def times(self, block: Array) -> Array:
        return np.vstack([rows @ block for rows in self.blocks()])

    def gram(self, block: Array) -> Array:
        return sum((rows.T @ (rows @ block) for rows in self.blocks()), np.zeros(block.shape))

    def wide_gram(self, block: Array) -> Wide:
        right, means = wide.column_slices(Wide.of(block)), self._means

        def part(rows: Array) -> Wide:
            centred = Wide.sum_of(np.where(np.isnan(rows), means, rows), -means)
            left = wide.matrix_slices(centred.map(lambda each: each * self._weights))
            scores = wide.column_slices(wide.product(left, right))
            return wide.product(wide.transposed(left), scores)

        return reduce(Wide.plus, map(part, base.blocks(self._table)))
