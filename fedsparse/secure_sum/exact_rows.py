"""Sums over a site's rows that do not depend on which rows share a site. NaN marks a gap."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.tables.packed import Packed
from fedsparse.tables.sparse import Sparse

Integers: TypeAlias = NDArray[Any]
"""Python's integers, of any size."""

FRACTION_BITS = 1074
"""Exact sums are whole numbers of 2^-1074, as every double is."""

# Each value is first rounded to this many binary places, so that its square is whole too.
_PLACES = FRACTION_BITS // 2
# Products of two limbs, added over a block of rows, stay under 2^53.
_LIMB_BITS, _BLOCK_ROWS = 21, 2048


def as_integers(values: Array) -> Integers:
    ratios = map(float.as_integer_ratio, values.tolist())
    shifted = [top << (FRACTION_BITS + 1 - bottom.bit_length()) for top, bottom in ratios]
    return np.array(shifted, object)


def as_doubles(whole: Integers) -> Array:
    return np.asarray(whole / (1 << FRACTION_BITS), np.float64)


def exact_products(left: Array, right: Array) -> Integers:
    """left'right, to which a gap adds nothing."""
    total = np.zeros((left.shape[1], right.shape[1]), object)
    for start in range(0, len(left), _BLOCK_ROWS):
        limbs = (_limbs(each[start : start + _BLOCK_ROWS]) for each in (left, right))
        for (one, shift), (other, its_shift) in product(*limbs):
            total += _whole(one.T @ other, shift[:, None] + its_shift)
    return total


class ColumnSums:
    """Each column's count, sum and sum of squares, with no rounding."""

    def __init__(self, table: Values, *, centred: bool = False) -> None:
        """A table that is `centred` on its own means has sums of zero. Its sums of squares depend
        on which rows share the site in any case, so they are rounded."""
        self._rows = len(table)
        self._counts = base.counts(table).astype(np.int64).astype(object)
        self._sums, self._squares = np.zeros((2, table.shape[1]), object)
        if centred:
            self._squares = as_integers(base.total(table, lambda values, _: values * values))
        elif isinstance(table, Packed):
            _, ones, twos = table.tally.astype(np.int64)
            self._sums = _shifted(ones + 2 * twos, _PLACES)
            self._squares = _shifted(ones + 4 * twos, 2 * _PLACES)
        elif isinstance(table, Sparse):
            for values, columns in table.entries():
                self._add(values[:, None], partial(_by_column, columns, table.shape[1]))
        else:
            for block in base.blocks(table, _BLOCK_ROWS * table.shape[1]):
                self._add(block, _by_block)

    def _add(self, block: Array, add_up: Callable[..., NDArray[Any]]) -> None:
        """The values are cut into *limbs* of few bits, whose sums and products are exact."""
        limbs = _limbs(block)
        for index, (limb, shift) in enumerate(limbs):
            self._sums += _whole(add_up(limb), shift)
            for place, (other, its_shift) in enumerate(limbs[index:]):
                # The product of two different limbs occurs twice in a square.
                doubling = 1 if place else 0
                self._squares += _whole(add_up(limb, other), shift + its_shift + doubling)

    def totals(self) -> dict[str, Integers]:
        return {
            "rows": np.array([self._rows << FRACTION_BITS], object),
            "counts": _shifted(self._counts.astype(np.int64), FRACTION_BITS),
            "sums": self._sums << _PLACES,
        }

    def spread(self, means: Array) -> dict[str, Integers]:
        """Linear in the three sums, so no choice of means can add anything to them."""
        centre = np.array(list(map(int, np.rint(means * 2.0**_PLACES).tolist())), object)
        deviations = self._sums - self._counts * centre
        return {
            "deviations": deviations << _PLACES,
            "squares": self._squares - centre * (self._sums + deviations),
        }


def _shifted(whole: NDArray[np.int64], places: int) -> Integers:
    """Counts take few different values, so each of those is shifted only once."""
    distinct, which = np.unique(whole, return_inverse=True)
    return np.asarray((distinct.astype(object) << places)[which])


def _by_block(*factors: Array) -> Array:
    return np.asarray(np.einsum(",".join(["ij"] * len(factors)) + "->j", *factors))


def _by_column(columns: NDArray[np.intp], count: int, *factors: Array) -> NDArray[np.int64]:
    """A batch has at most 2^20 terms, each under 2^42."""
    sums = np.zeros(count, np.int64)
    np.add.at(sums, columns, np.prod(factors, axis=0)[:, 0].astype(np.int64))
    return sums


def _limbs(block: Array) -> list[tuple[Array, NDArray[np.int32]]]:
    """Small whole numbers and each column's shift, which add up to the block times 2^537."""
    rest = block * 2.0**_PLACES
    rest[np.isnan(rest)] = 0
    limbs, scaled = [], np.empty_like(np.rint(rest, out=rest))
    while (largest := np.maximum(rest.max(axis=0, initial=0), -rest.min(axis=0, initial=0))).any():
        shift = np.maximum(np.frexp(largest)[1] - _LIMB_BITS, 0)
        limb = rest * np.ldexp(1.0, -shift)
        np.trunc(limb, out=limb)
        rest -= np.multiply(limb, np.ldexp(1.0, shift), out=scaled)
        limbs.append((limb, shift))
    return limbs


def _whole(values: Array, shift: NDArray[Any]) -> Integers:
    return np.asarray(values.astype(np.int64).astype(object) << shift.astype(object))
