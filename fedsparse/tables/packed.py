"""Genotypes at two bits each, as PLINK stores them: one variant a row, four people a byte."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables import wide
from fedsparse.tables.base import Centred, Compact, Mask, Places, Term
from fedsparse.tables.wide import Wide

Bytes: TypeAlias = NDArray[np.uint8]

_SHIFTS = np.array([0, 2, 4, 6], np.uint8)
CODES: Bytes = (np.arange(256)[:, None] >> _SHIFTS & 3).astype(np.uint8)
"""Each byte's four codes."""
MEANINGS = np.array([2, np.nan, 1, 0])
_VALUES = MEANINGS[CODES]
_DOSES, _GAPS = np.nan_to_num(_VALUES), np.isnan(_VALUES).astype(np.float64)
_LEVELS = np.array([[0.0], [1.0], [2.0]])
# A decoded tile, of this many variants by four times this many people, stays in the cache.
_TILE_VARIANTS, _TILE_BYTES = 256, 128
_BAND_BYTES, _SLAB_BYTES = 2**18, 2**26
# From so many bytes on, a variant's values are first listed for every byte that there can be.
_WORTH_A_TABLE = 128
# Up to these, the gaps are listed. More of them are quicker, or smaller, decoded like the rest.
_LISTED_SHARE, _MOST_LISTED = 0.01, 2**22


def pack(codes: Bytes) -> Bytes:
    """From one code a person. Spare places get the code of 0."""
    padded = np.pad(codes, ((0, 0), (0, -codes.shape[1] % 4)), constant_values=3)
    first, second, third, fourth = (padded[:, place::4] for place in range(4))
    return np.asarray(first | second << 2 | third << 4 | fourth << 6)


def picked(data: Bytes, people: NDArray[np.intp]) -> Bytes:
    """The codes of these people, in this order."""
    return pack(np.asarray(data.take(people // 4, axis=1) >> _SHIFTS[people % 4] & 3, np.uint8))


def looked_up(data: Bytes, levels: Array) -> Array:
    """A value for each code, spare places too. Each variant has its own row of four `levels`."""
    variants = np.arange(len(data))[:, None]
    if data.shape[1] < _WORTH_A_TABLE:
        return levels.take(CODES.take(data, axis=0).reshape(len(data), -1) + 4 * variants)
    by_byte = levels.take(CODES, axis=1).reshape(-1, 4)
    return by_byte.take(data + len(CODES) * variants, axis=0, mode="clip").reshape(len(data), -1)


class Rows(Protocol):
    """An array of bytes, or a file that is read like one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, place: tuple[NDArray[np.intp], slice], /) -> Bytes: ...


class Packed(Compact):
    """Choosing or ordering variants changes only `order`, so the file is held once."""

    def __init__(self, data: Rows, people: int, order: NDArray[np.intp]) -> None:
        """The spare places in each row's last byte must hold the code of 0."""
        self._data, self._order = data, order
        self.shape = people, len(order)
        self._slab: tuple[int, Bytes] = 0, np.empty((len(order), 0), np.uint8)

    def take(self, columns: Places) -> Self:
        taken = type(self)(self._data, len(self), self._order[columns])
        taken.tally = self.tally[:, columns]
        return taken

    def pick(self, rows: NDArray[np.intp]) -> Self:
        kept = np.empty((self.shape[1], -(-len(rows) // 4)), np.uint8)
        for band, data in self._bands() if len(rows) else ():
            kept[band] = picked(data, rows)
        return type(self)(kept, len(rows), np.arange(self.shape[1]))

    def dense(self, start: int, stop: int) -> Array:
        data = self._across(start // 4, -(-stop // 4))
        values = _VALUES.take(data, axis=0).reshape(len(data), -1)
        return np.ascontiguousarray(values[:, start % 4 : start % 4 + stop - start].T)

    def slabs(self, most_people: int) -> Iterator[tuple[Bytes, int]]:
        """The bytes of all variants for some people at a time, and how many people those are."""
        step = max(min(most_people // 4, _SLAB_BYTES // self.shape[1]), 1)
        for start in range(0, -(-len(self) // 4), step):
            people = min(4 * step, len(self) - 4 * start)
            yield self._data[self._order, start : start + step], people

    def _across(self, start: int, stop: int) -> Bytes:
        """These bytes of every variant. That takes a pass over a file, so more are read ahead."""
        if isinstance(self._data, np.ndarray):
            return self._data[self._order, start:stop]
        first, slab = self._slab
        if start < first or stop > first + slab.shape[1]:
            ahead = max(stop, start + _SLAB_BYTES // self.shape[1])
            first, slab = self._slab = start, self._data[self._order, start:ahead]
        return slab[:, start - first : stop - first]

    @cached_property
    def tally(self) -> Array:
        """How many people have 0, 1 and 2, for each variant."""
        found = np.empty((3, self.shape[1]))
        for band, data in self._bands():
            low, high = data & 0x55, data >> 1 & 0x55
            lows, highs, both = (
                np.bitwise_count(bits).sum(axis=1, dtype=np.int32)
                for bits in (low, high, low & high)
            )
            places = 4 * data.shape[1]
            found[:, band] = both - (places - len(self)), highs - both, places - lows - highs + both
        return found

    def total(self, term: Term) -> Array:
        terms = np.where(self.tally > 0, term(_LEVELS, slice(None)), 0)
        return np.asarray((terms * self.tally).sum(axis=0))

    def extremes(self) -> tuple[Array, Array]:
        seen = np.where(self.tally > 0, _LEVELS, np.nan)
        return np.fmin.reduce(seen), np.fmax.reduce(seen)

    def incomplete(self) -> Mask:
        marks = np.zeros(self._data.shape[1], np.uint8)
        for _, data in self._bands():
            marks |= np.bitwise_or.reduce(_gap_bits(data))
        return np.asarray(CODES[marks].ravel()[: len(self)] == 1)

    def stored(self) -> Iterator[NDArray[Any]]:
        yield np.array(self.shape)
        yield from (data for _, data in self._bands())

    def centred(self, means: Array, weights: Array) -> Centred:
        return _Centred(self, means, weights)

    def doses_times(self, block: Array, *, transposed: bool) -> Array:
        """The table with zeros in its gaps, or its transpose, times a block."""
        return self._decoded_times(_DOSES, block, transposed)

    def gaps_times(self, block: Array, *, transposed: bool) -> Array:
        """The same for the table that has ones in the gaps and zeros elsewhere."""
        gaps = len(self) * self.shape[1] - self.tally.sum()
        if not gaps:
            return np.zeros((block.shape[1], self.shape[transposed])).T
        if gaps > min(_LISTED_SHARE * len(self) * self.shape[1], _MOST_LISTED):
            return self._decoded_times(_GAPS, block, transposed)
        into, out_of = self._gaps[:: -1 if transposed else 1]
        length = self.shape[transposed]
        sums = [np.bincount(into, part.take(out_of), length) for part in block.T]
        return np.array(sums, np.float64).T

    @cached_property
    def _gaps(self) -> NDArray[np.intp]:
        """Each one's person and variant."""
        found = []
        for band, data in self._bands():
            places = np.flatnonzero(marks := _gap_bits(data).ravel())
            which, within = np.nonzero(CODES[marks[places]])
            variants, byte = np.divmod(places[which], data.shape[1])
            found.append([4 * byte + within, band.start + variants])
        return np.hstack(found)

    def _decoded_times(self, meaning: Array, block: Array, transposed: bool) -> Array:
        """With the thin factor first, which OpenBLAS multiplies faster."""
        places = 4 * self._data.shape[1]
        thin = np.pad(block.T, ((0, 0), (0, places - len(self)))) if transposed else block.T
        result = np.zeros((len(thin), self.shape[1] if transposed else places))
        space = np.empty(4 * _TILE_VARIANTS * _TILE_BYTES)
        # With few people, a tile has room for more variants.
        variants = _TILE_VARIANTS * max(_TILE_BYTES // max(self._data.shape[1], 1), 1)
        for band, data in self._bands(variants):
            for start in range(0, data.shape[1], _TILE_BYTES):
                part = data[:, start : start + _TILE_BYTES]
                tile = space[: 4 * part.size].reshape(*part.shape, 4)
                meaning.take(part, axis=0, out=tile, mode="clip")
                tile = tile.reshape(len(part), -1)
                people = slice(4 * start, 4 * start + tile.shape[1])
                if transposed:
                    result[:, band] += thin[:, people] @ tile.T
                else:
                    result[:, people] += thin[:, band] @ tile
        return result[:, : self.shape[transposed]].T

    def _bands(self, size: int | None = None) -> Iterator[tuple[slice, Bytes]]:
        size = size or max(_BAND_BYTES // max(self._data.shape[1], 1), 1)
        for start in range(0, self.shape[1], size):
            yield slice(start, start + size), self._data[self._order[start : start + size], :]


def _gap_bits(data: Bytes) -> Bytes:
    return np.asarray(data & ~(data >> 1) & 0x55, np.uint8)


class _Centred(Centred):
    """The doses, less the means wherever a value is present. Doses are small whole numbers, so a
    block needs only two slices: one that is multiplied exactly, and a rest of about 2^-40 of it."""

    _table: Packed

    def __init__(self, table: Packed, means: Array, weights: Array) -> None:
        super().__init__(table, means, weights)
        least, greatest = table.extremes()
        # Where this site's values are all alike, the two terms could cancel to any depth.
        varies = least < greatest
        self._scale = np.where(varies, weights, 0)[:, None]
        offsets = Wide.sum_of(means, np.where(varies, 0, -np.nan_to_num(least)))
        present = np.where(np.isnan(least), 0, weights)
        self._offsets = offsets.map(lambda part: (part * present)[:, None])

    def times(self, block: Array) -> Array:
        return self._scores(block).high

    def wide_gram(self, block: Array) -> Wide:
        slices = wide.two_slices(self._scores(block))
        doses = wide.joined(self._table.doses_times(slices, transposed=True))
        present = wide.joined(self._present_times(slices, transposed=True))
        shift = present.times_wide(self._offsets)
        return doses.map(lambda part: part * self._scale).minus(shift)

    def _scores(self, block: Array) -> Wide:
        # Column by column in memory, so that NumPy's loops run along the variants.
        block = np.asfortranarray(block)
        slices = wide.two_slices(Wide.of(block * self._scale))
        doses = wide.joined(self._table.doses_times(slices, transposed=False))
        shifts = wide.two_slices(self._offsets.times(block))
        return doses.minus(wide.joined(self._present_times(shifts, transposed=False)))

    def _present_times(self, block: Array, *, transposed: bool) -> Array:
        return np.asarray(block.sum(axis=0) - self._table.gaps_times(block, transposed=transposed))
