"""Shares as integers modulo a power of two, in which masks cancel exactly.

A vector is a run of 64-bit words. The last is zero, so a sum shows whether the masks cancelled.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedsparse.errors import ProtocolError, RefusedError
from fedsparse.protocol.message import Layout, Query, Share, Sizes

Words: TypeAlias = NDArray[np.uint64]
Values: TypeAlias = dict[str, NDArray[Any]]


class Ring(Protocol):
    length: int
    """The number of words in a vector."""

    def encode(self, values: Values) -> Words: ...

    def add(self, total: Words, other: Words) -> None: ...

    def subtract(self, total: Words, other: Words) -> None: ...

    def decode(self, total: Words) -> Values: ...


def ring_for(query: Query[Any], sizes: Sizes, sites: int, total_variance: float) -> Ring:
    share: type[Share] = query.share()
    layout = share.layout(query.share_sizes(sizes))
    if share.encoding == "exact":
        return _Exact(layout, sites)
    return _Bounded(layout, sites, query.bounds(total_variance), share.encoding == "bounded")


def _split(flat: NDArray[Any], layout: list[Layout]) -> Values:
    values, offset = {}, 0
    for field in layout:
        count = math.prod(field.shape)
        values[field.name] = flat[offset : offset + count].reshape(field.shape)
        offset += count
    return values


def _require_clean(check: int) -> None:
    if check:
        raise ProtocolError(
            "The masks did not cancel, so there is no sum. The sites were not all sent the same "
            "requests, or an answer was altered; run the job again."
        )


def _dither(values: NDArray[Any]) -> NDArray[np.float64]:
    """Noise of two grid steps. The server sets the grid, and a sum of plainly rounded values would
    count the sites above each step of it. Keyed by the values, so that a rerun is the same."""
    key = int.from_bytes(hashlib.sha256(values.tobytes()).digest())
    return np.random.default_rng(key).normal(0, 2, values.shape)


class _Bounded:
    """One word a value, on a grid as fine as the field's public bound allows."""

    def __init__(
        self, layout: list[Layout], sites: int, bounds: Mapping[str, float], dither: bool
    ) -> None:
        self._layout, self._dither = layout, dither
        self.length = 1 + sum(math.prod(field.shape) for field in layout)
        # Each site's integer stays under 2^bits, so all sites' together fit in 63 bits.
        self._bits = 62 - (sites - 1).bit_length()
        self._units = {name: 2.0 ** (math.frexp(b)[1] - self._bits) for name, b in bounds.items()}

    def encode(self, values: Values) -> Words:
        words = np.zeros(self.length, np.int64)
        for name, place in _split(words, self._layout).items():
            field, unit = values[name], self._units[name]
            if not max(field.max(), -field.min()) < unit * 2.0**self._bits:
                # Leaving this site out of the sum would let a server pick whose values remain.
                raise RefusedError(
                    "overflow", "This site's values overflow the range set for the secure sum."
                )
            scaled = field / unit
            place[...] = np.rint(scaled + _dither(field) if self._dither else scaled)
        return words.view(np.uint64)

    def add(self, total: Words, other: Words) -> None:
        total += other

    def subtract(self, total: Words, other: Words) -> None:
        total -= other

    def decode(self, total: Words) -> Values:
        _require_clean(int(total[-1]))
        fields = _split(total.view(np.int64), self._layout)
        return {name: np.asarray(field * self._units[name]) for name, field in fields.items()}


class _Exact:
    """Wide enough for any double, exactly: for set-up, when the data's scale is not yet known.

    The whole vector is one long integer. An offset keeps each value positive, so that no carry
    crosses from one value into the next in the sum.
    """

    _BYTES = 272
    _ONE = 1 << 1074
    _OFFSET = 1 << 2100

    def __init__(self, layout: list[Layout], sites: int) -> None:
        self._layout, self._sites = layout, sites
        self._count = sum(math.prod(field.shape) for field in layout)
        self.length = 1 + self._count * self._BYTES // 8

    def encode(self, values: Values) -> Words:
        parts = bytearray()
        for field in self._layout:
            for value in values[field.name].ravel().tolist():
                top, bottom = value.as_integer_ratio()
                scaled = top << (1075 - bottom.bit_length())
                parts += (scaled + self._OFFSET).to_bytes(self._BYTES, "little")
        return np.frombuffer(parts + bytes(8), np.uint64)

    def add(self, total: Words, other: Words) -> None:
        self._store(total, self._read(total) + self._read(other))

    def subtract(self, total: Words, other: Words) -> None:
        self._store(total, self._read(total) - self._read(other))

    def decode(self, total: Words) -> Values:
        _require_clean(int(total[-1]))
        offset = self._sites * self._OFFSET
        try:
            rows = total[:-1].reshape(self._count, -1)
            flat = np.array([(self._read(row) - offset) / self._ONE for row in rows])
        except OverflowError:
            raise ProtocolError("The secure sum overflowed. Rescale the largest columns.") from None
        return _split(flat, self._layout)

    @staticmethod
    def _read(words: Words) -> int:
        return int.from_bytes(words.tobytes(), "little")

    @staticmethod
    def _store(words: Words, value: int) -> None:
        value &= (1 << 8 * words.nbytes) - 1
        words[:] = np.frombuffer(value.to_bytes(words.nbytes, "little"), np.uint64)
