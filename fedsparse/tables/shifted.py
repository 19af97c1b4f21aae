"""A compact table less one number for each column, which is never formed."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables.base import Centred, Compact, Mask, Places, Term


class Shifted(Compact):
    def __init__(self, table: Compact, shifts: Array) -> None:
        self._table, self._shifts, self.shape = table, shifts, table.shape

    def take(self, columns: Places) -> Self:
        return type(self)(self._table.take(columns), self._shifts[columns])

    def pick(self, rows: NDArray[np.intp]) -> Self:
        return type(self)(self._table.pick(rows), self._shifts)

    def dense(self, start: int, stop: int) -> Array:
        return self._table.dense(start, stop) - self._shifts

    def total(self, term: Term) -> Array:
        return self._table.total(lambda values, j: term(values - self._shifts[j], j))

    def extremes(self) -> tuple[Array, Array]:
        least, greatest = self._table.extremes()
        return least - self._shifts, greatest - self._shifts

    def incomplete(self) -> Mask:
        return self._table.incomplete()

    def stored(self) -> Iterator[NDArray[Any]]:
        yield self._shifts
        yield from self._table.stored()

    def centred(self, means: Array, weights: Array) -> Centred:
        return self._table.centred(means + self._shifts, weights)
