"""A table that is mostly zeros, in SciPy's compressed rows."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables import wide
from fedsparse.tables.base import Centred, Compact, Mask, Places, Term
from fedsparse.tables.wide import Wide

_BATCH = 2**20


class Sparse(Compact):
    def __init__(self, matrix: Any) -> None:
        """Any of SciPy's sparse matrices. It is shared where it can be, and never changed."""
        from scipy.sparse import csr_array

        self._matrix: Any = csr_array(matrix, dtype=np.float64)
        if not self._matrix.has_canonical_format:
            self._matrix = self._matrix.copy()
            self._matrix.sum_duplicates()
        self.shape = self._matrix.shape

    def take(self, columns: Places) -> Self:
        taken = self._matrix[:, np.asarray(columns, np.intp)]
        taken.sort_indices()
        return type(self)(taken)

    def keep(self, rows: Mask) -> Self:
        return type(self)(self._matrix[np.flatnonzero(rows)])

    def dense(self, start: int, stop: int) -> Array:
        return np.asarray(self._matrix[start:stop].toarray())

    def entries(self) -> Iterator[tuple[Array, NDArray[np.intp]]]:
        """The stored values that are no gaps, and their columns, in batches."""
        for start in range(0, self._matrix.nnz, _BATCH):
            values = self._matrix.data[start : start + _BATCH]
            present = ~np.isnan(values)
            yield values[present], self._matrix.indices[start : start + _BATCH][present]

    @cached_property
    def unstored(self) -> NDArray[np.intp]:
        """How many of each column's zeros are left out."""
        return len(self) - np.bincount(self._matrix.indices, minlength=self.shape[1])

    def total(self, term: Term) -> Array:
        zeros = np.where(self.unstored > 0, term(np.zeros(self.shape[1]), slice(None)), 0.0)
        sums = zeros * self.unstored
        for values, columns in self.entries():
            sums += np.bincount(columns, term(values, columns), self.shape[1])
        return np.asarray(sums)

    def extremes(self) -> tuple[Array, Array]:
        least, greatest = np.tile(np.where(self.unstored > 0, 0, np.nan), (2, 1))
        for values, columns in self.entries():
            np.fmin.at(least, columns, values)
            np.fmax.at(greatest, columns, values)
        return least, greatest

    def incomplete(self) -> Mask:
        return np.asarray(self._holding(np.isnan(self._matrix.data)).sum(axis=1) > 0)

    def stored(self) -> Iterator[NDArray[Any]]:
        matrix = self._matrix
        yield from (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data)

    def row_sums(self) -> Array:
        return np.asarray(self._holding(np.nan_to_num(self._matrix.data)).sum(axis=1))

    def mapped(self, change: Callable[[Array], Array], row_factors: Array) -> Self:
        """Each row times its factor, and then a change that keeps zeros."""
        factors = np.repeat(row_factors, np.diff(self._matrix.indptr))
        return type(self)(self._holding(change(self._matrix.data * factors)))

    def centred(self, means: Array, weights: Array) -> Centred:
        return _Centred(self, means, weights)

    def _holding(self, values: NDArray[Any]) -> Any:
        """Other values in the same places."""
        return type(self._matrix)((values, self._matrix.indices, self._matrix.indptr), self.shape)


class _Centred(Centred):
    """The stored values, less one row of offsets from every row. A column with no zero left out
    is centred in place, since there the two terms could cancel to any depth."""

    _table: Sparse

    def __init__(self, table: Sparse, means: Array, weights: Array) -> None:
        super().__init__(table, means, weights)
        self._offsets = np.where(table.unstored > 0, means * weights, 0)[:, None]

    def _stored(self) -> Wide:
        matrix, inside = self._table._matrix, np.where(self._table.unstored > 0, 0, self._means)
        filled = np.where(np.isnan(matrix.data), self._means[matrix.indices], matrix.data)
        stored = Wide.sum_of(filled, -inside[matrix.indices])
        for part in stored:
            part *= self._weights[matrix.indices]
        return stored

    @cached_property
    def _plain(self) -> Any:
        return self._table._holding(self._stored().high)

    @cached_property
    def _slices(self) -> Any:
        def longest(rest: Array) -> Array:
            squares = self._table._holding(rest * rest)
            return np.asarray(max(squares.sum(axis=axis).max() for axis in (0, 1)))

        return tuple(map(self._table._holding, wide.slices(self._stored(), longest)))

    def times(self, block: Array) -> Array:
        return np.asarray(self._plain @ block - self._offsets.T @ block)

    def gram(self, block: Array) -> Array:
        scores = self.times(block)
        return np.asarray(self._plain.T @ scores - self._offsets * scores.sum(axis=0))

    def wide_gram(self, block: Array) -> Wide:
        shift = wide.column_sums(Wide.of(self._offsets).times(block))
        scores = wide.product(self._slices, wide.column_slices(Wide.of(block))).minus(shift)
        product = wide.product(wide.transposed(self._slices), wide.column_slices(scores))
        return product.minus(wide.column_sums(scores).times(self._offsets))
