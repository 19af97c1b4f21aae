"""A table that is mostly zeros, in SciPy's compressed rows.

The matrix is held once, in the types in which it was stored. Choosing columns and transforming
values are only noted, and are carried out on one *band* of rows at a time.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables import wide
from fedsparse.tables.base import Centred, Compact, Mask, Places, Term
from fedsparse.tables.wide import Wide

BAND_VALUES = 2**18
"""About how many stored values a band has. Its arrays then stay in the processor's cache."""
# The first bands are kept ready for products, up to this many. Each takes about 8 MB.
_KEPT_BANDS = 8

Change = Callable[[Array], Array]


class Sparse(Compact):
    def __init__(self, matrix: Any) -> None:
        """Any of SciPy's sparse matrices. It is shared where it can be, and never changed."""
        from scipy.sparse import coo_array, csr_array

        # Converting such a list adds up its duplicates, which could overflow a narrow type.
        listed = matrix.format == "coo" and matrix.dtype.itemsize < 8
        self._matrix: Any = csr_array(coo_array(matrix, dtype=np.float64) if listed else matrix)
        self._columns: NDArray[np.intp] | None = None
        self._changes: tuple[tuple[Change, Array], ...] = ()
        self.shape = self._matrix.shape

    def _like_this(self) -> Self:
        other = copy(self)
        for known in ("unstored", "_extremes", "_new_places", "cuts"):
            vars(other).pop(known, None)
        return other

    def take(self, columns: Places) -> Self:
        taken, places = self._like_this(), np.asarray(columns, np.intp)
        taken._columns = places if self._columns is None else self._columns[places]
        taken.shape = len(self), len(places)
        if "_extremes" in vars(self):
            taken._extremes = self._extremes[:, places]
        return taken

    def pick(self, rows: NDArray[np.intp]) -> Self:
        kept = self._like_this()
        kept._matrix = self._matrix[rows]
        kept._changes = tuple((change, factors[rows]) for change, factors in self._changes)
        kept.shape = kept._matrix.shape[0], self.shape[1]
        return kept

    def mapped(self, change: Change, row_factors: Array) -> Self:
        """Each row times its factor, and then a change that keeps zeros."""
        changed = self._like_this()
        changed._changes = (*self._changes, (change, row_factors))
        return changed

    @cached_property
    def cuts(self) -> list[tuple[int, int]]:
        """Where each band starts and stops."""
        ends = self._matrix.indptr
        starts = np.searchsorted(ends, range(BAND_VALUES, int(ends[-1]), BAND_VALUES))
        return list(pairwise(sorted({0, *starts.tolist(), len(self)})))

    @cached_property
    def _new_places(self) -> NDArray[np.int32] | None:
        """Of each stored column among the chosen ones, or -1. None if one is chosen twice."""
        if self._columns is None:
            return None
        places = np.full(self._matrix.shape[1], -1, np.int32)
        places[self._columns] = np.arange(len(self._columns))
        return places if np.count_nonzero(places >= 0) == len(self._columns) else None

    def band(self, start: int, stop: int) -> Any:
        """These rows as a matrix of doubles, with each row's columns in order."""
        band = self._unsorted_band(start, stop)
        band.sort_indices()
        return band

    def _unsorted_band(self, start: int, stop: int) -> Any:
        whole = self._matrix
        ends = whole.indptr[start : stop + 1]
        part, ends = np.s_[ends[0] : ends[-1]], ends - ends[0]
        values, columns, width = whole.data[part], whole.indices[part], whole.shape[1]
        if not whole.has_canonical_format:
            parts = values.astype(np.float64), columns.copy(), ends
            band = type(whole)(parts, (stop - start, width))
            band.sum_duplicates()
            values, columns, ends = band.data, band.indices, band.indptr
        if self._new_places is not None:
            columns, width = self._new_places.take(columns), self.shape[1]
            kept = np.flatnonzero(columns >= 0)
            values, columns, ends = values.take(kept), columns.take(kept), kept.searchsorted(ends)
        band = type(whole)((values.astype(np.float64), columns.copy(), ends), (stop - start, width))
        if self._columns is not None and self._new_places is None:
            band = band[:, self._columns]
        # Columns that are not used may hold anything.
        with np.errstate(all="ignore"):
            for change, factors in self._changes:
                band.data = change(band.data * np.repeat(factors[start:stop], np.diff(band.indptr)))
        return band

    def short_bands(self, most_rows: int) -> Iterator[Any]:
        """No cell stands twice in these, but a row's columns may be in any order."""
        for first, last in self.cuts:
            for start in range(first, last, most_rows):
                yield self._unsorted_band(start, min(start + most_rows, last))

    def _bands(self) -> Iterator[Any]:
        return (self.band(*cut) for cut in self.cuts)

    def dense(self, start: int, stop: int) -> Array:
        return np.asarray(self._unsorted_band(start, stop).toarray())

    def entries(self) -> Iterator[tuple[Array, NDArray[np.intp]]]:
        """The stored values that are no gaps, and their columns, in batches."""
        for band in self._bands():
            gaps = np.isnan(band.data)
            present = ~gaps if gaps.any() else slice(None)
            yield band.data[present], band.indices[present].astype(np.intp)

    @cached_property
    def unstored(self) -> NDArray[np.intp]:
        """How many of each column's zeros are left out."""
        found = np.full(self.shape[1], len(self), np.intp)
        for band in self._unchanged()._bands():
            found -= np.bincount(band.indices, minlength=self.shape[1])
        return found

    def _unchanged(self) -> Self:
        plain = self._like_this()
        plain._changes = ()
        return plain

    def total(self, term: Term) -> Array:
        zeros = np.where(self.unstored > 0, term(np.zeros(self.shape[1]), slice(None)), 0.0)
        sums = zeros * self.unstored
        for values, columns in self.entries():
            sums += np.bincount(columns, term(values, columns), self.shape[1])
        return np.asarray(sums)

    @cached_property
    def _extremes(self) -> Array:
        zeros = self.unstored > 0
        least, greatest = np.where(zeros, 0, np.inf), np.where(zeros, 0, -np.inf)
        for values, columns in self.entries():
            np.minimum.at(least, columns, values)
            np.maximum.at(greatest, columns, values)
        return np.where(least <= greatest, [least, greatest], np.nan)

    def extremes(self) -> tuple[Array, Array]:
        return self._extremes[0].copy(), self._extremes[1].copy()

    def incomplete(self) -> Mask:
        return self._by_row(np.isnan) > 0

    def row_sums(self) -> Array:
        return self._by_row(np.nan_to_num)

    def _by_row(self, term: Callable[[Array], NDArray[Any]]) -> Array:
        sums = (_holding(band, term(band.data)).sum(axis=1) for band in self._bands())
        return np.concatenate([np.empty(0), *sums])

    def stored(self) -> Iterator[NDArray[Any]]:
        lengths = np.concatenate([[0], *(np.diff(band.indptr) for band in self._bands())])
        yield np.cumsum(lengths, dtype=np.int64)
        yield from (band.indices.astype(np.int32) for band in self._bands())
        yield from (band.data for band in self._bands())

    def centred(self, means: Array, weights: Array) -> Centred:
        return _Centred(self, means, weights)


def _holding(band: Any, values: NDArray[Any]) -> Any:
    """Other values in the same places."""
    return type(band)((values, band.indices, band.indptr), band.shape)


class _Centred(Centred):
    """The stored values, less one row of offsets from every row. A column with no zero left out
    is centred in place, since there the two terms could cancel to any depth."""

    _table: Sparse

    def __init__(self, table: Sparse, means: Array, weights: Array) -> None:
        super().__init__(table, means, weights)
        self._offsets = np.where(table.unstored > 0, means * weights, 0)[:, None]
        self._inside = np.where(table.unstored > 0, 0, means)
        self._kept: dict[tuple[str, int], Any] = {}
        self._lengths: dict[tuple[int, int], Array] = {}

    def _stored(self, number: int) -> tuple[Any, Wide]:
        band = self._table.band(*self._table.cuts[number])
        values, columns = band.data, band.indices.astype(np.intp)
        if (gaps := np.isnan(values)).any():
            values[gaps] = self._means[columns[gaps]]
        weights = self._weights.take(columns)
        if not self._inside.any():
            return band, Wide.of(values * weights)
        return band, Wide.sum_of(values, -self._inside.take(columns)).map(lambda x: x * weights)

    def _plain(self, number: int) -> Any:
        band, stored = self._stored(number)
        return _holding(band, stored.high)

    def _slices(self, number: int) -> Any:
        (band, stored), levels = self._stored(number), iter(range(2))

        def longest(rest: Array) -> Array:
            if (place := (number, next(levels))) not in self._lengths:
                squares = _holding(band, rest * rest)
                self._lengths[place] = np.asarray(max(squares.sum(axis=a).max() for a in (0, 1)))
            return self._lengths[place]

        # Whole counts fit in the first slice, and products with an empty one cost nothing.
        return tuple(
            _holding(band, part) if part.any() else type(band)(band.shape)
            for part in wide.slices(stored, longest)
        )

    def _each(self, make: Callable[[int], Any]) -> Iterator[Any]:
        for number in range(len(self._table.cuts)):
            if (found := self._kept.get((make.__name__, number))) is None:
                found = make(number)
            if number < _KEPT_BANDS:
                self._kept[make.__name__, number] = found
            yield found

    def times(self, block: Array) -> Array:
        block = np.ascontiguousarray(block)
        parts = [np.empty((0, block.shape[1])), *(band @ block for band in self._each(self._plain))]
        return np.asarray(np.vstack(parts) - self._offsets.T @ block)

    def gram(self, block: Array) -> Array:
        block, shift = np.ascontiguousarray(block), self._offsets.T @ block
        product, sums = np.zeros(block.shape), np.zeros(block.shape[1])
        for band in self._each(self._plain):
            scores = band @ block - shift
            product += band.T @ scores
            sums += scores.sum(axis=0)
        return np.asarray(product - self._offsets * sums)

    def wide_gram(self, block: Array) -> Wide:
        shift = wide.column_sums(Wide.of(self._offsets).times(block))
        right = wide.column_slices(Wide.of(block))
        product, sums = Wide.of(np.zeros(block.shape)), [Wide.of(np.zeros((1, block.shape[1])))]
        for band in self._each(self._slices):
            scores = wide.product(band, right).minus(shift)
            product = product.plus(wide.product(wide.transposed(band), wide.column_slices(scores)))
            sums.append(wide.column_sums(scores))
        return product.minus(reduce(Wide.plus, sums).times(self._offsets))
