"""Sums over a site's rows that do not depend on which rows share a site. NaN marks a gap."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.privacy import wide
from fedsparse.privacy.wide import Slices, Wide
from fedsparse.protocol.session import Standardise

Integers: TypeAlias = NDArray[Any]
"""Python's integers, of any size."""

FRACTION_BITS = 1074
"""Exact sums are whole numbers of 2^-1074, as every double is."""

# Each value is first rounded to this many binary places, so that its square is whole too.
_PLACES = FRACTION_BITS // 2
# Products of two limbs, added over a block of rows, stay under 2^53.
_LIMB_BITS, _BLOCK_ROWS = 21, 2048
_BLOCK_COLUMNS = 256


def as_integers(values: Array) -> Integers:
    ratios = map(float.as_integer_ratio, values.tolist())
    shifted = [top << (FRACTION_BITS + 1 - bottom.bit_length()) for top, bottom in ratios]
    return np.array(shifted, object)


class ColumnSums:
    """Each column's count, sum and sum of squares, with no rounding."""

    def __init__(self, table: Array) -> None:
        self._rows = len(table)
        self._counts = np.count_nonzero(~np.isnan(table), axis=0).astype(object)
        self._sums, self._squares = np.zeros((2, table.shape[1]), object)
        for start in range(0, len(table), _BLOCK_ROWS):
            limbs = _limbs(table[start : start + _BLOCK_ROWS])
            for index, (limb, shift) in enumerate(limbs):
                self._sums += _whole(limb.sum(axis=0), shift)
                for place, (other, its_shift) in enumerate(limbs[index:]):
                    products = np.einsum("ij,ij->j", limb, other)
                    self._squares += _whole(products, shift + its_shift + (place > 0))

    def totals(self) -> dict[str, Integers]:
        return {
            "rows": np.array([self._rows << FRACTION_BITS], object),
            "counts": self._counts << FRACTION_BITS,
            "sums": self._sums << _PLACES,
        }

    def spread(self, means: Array) -> dict[str, Integers]:
        """Linear in the three sums, so no choice of means can add anything to them."""
        centre = ColumnSums(means[None])._sums
        deviations = self._sums - self._counts * centre
        return {
            "deviations": deviations << _PLACES,
            "squares": self._squares - centre * (self._sums + deviations),
        }


def _limbs(block: Array) -> list[tuple[Array, NDArray[np.int32]]]:
    """Small whole numbers and each column's shift, which add up to the block times 2^537."""
    rest = np.rint(np.where(np.isnan(block), 0, block) * 2.0**_PLACES)
    limbs = []
    while (largest := np.maximum(rest.max(axis=0), -rest.min(axis=0))).any():
        shift = np.maximum(np.frexp(largest)[1] - _LIMB_BITS, 0)
        limb = np.trunc(rest * np.ldexp(1.0, -shift))
        rest -= limb * np.ldexp(1.0, shift)
        limbs.append((limb, shift))
    return limbs


def _whole(values: Array, shift: NDArray[Any]) -> Integers:
    return np.asarray(values.astype(np.int64).astype(object) << shift.astype(object))


class WideGram:
    """The site's part of the pooled matrix C, standardised and multiplied in wide arithmetic.

    Only what is public is rounded to doubles: the columns' weights, and the weighted block. The
    table is centred exactly, or a far mean would round its cells and so sort them into bins.
    """

    def __init__(self, table: Array, rule: Standardise) -> None:
        varies = rule.scales != 0
        self._table = table if varies.all() else table[:, varies]
        self._means = rule.means[varies]
        weights = 1 / (rule.scales[varies] * np.sqrt(rule.rows - 1))
        self._fractions, exponents = np.frexp(weights)
        # Worked at a total variance near 1, far from overflow and underflow.
        self._exponent = int(np.frexp(np.sqrt(rule.total_variance))[1])
        self._powers = np.ldexp(1.0, exponents - self._exponent)
        centred = np.where(np.isnan(self._table), 0, self._table - self._means)
        centred *= weights / np.sqrt(rule.total_variance)
        self.load = float(np.vdot(centred, centred))
        """This site's trace over the pooled one that the server states: at most 1 if it is true."""
        self._forgone = 0

    @cached_property
    def _slices(self) -> Slices:
        filled = np.where(np.isnan(self._table), self._means, self._table)
        centred = Wide.sum_of(filled, -self._means)
        for part in centred:
            part *= self._powers
        return wide.matrix_slices(centred)

    @cached_property
    def _square(self) -> Slices:
        return wide.matrix_slices(wide.product(wide.transposed(self._slices), self._slices))

    def times(self, z: Array) -> Wide:
        fractions = self._fractions[:, None]
        block = wide.column_slices(Wide.of(fractions * z))
        rows, features = self._table.shape
        # Forming the square pays only after many products, so wait until it would have paid.
        self._forgone += (2 * rows - features) * z.shape[1]
        if self._forgone > rows * features:
            return self._rescaled(wide.product(self._square, block).times(fractions))
        scores = wide.column_slices(wide.product(self._slices, block))
        return self._rescaled(wide.product(wide.transposed(self._slices), scores).times(fractions))

    def triangle(self) -> Wide:
        a, b, c = self._slices
        bands = []
        for start in range(0, a.shape[1], _BLOCK_COLUMNS):
            band, later = np.s_[..., start : start + _BLOCK_COLUMNS], np.s_[..., start:]
            part = wide.product((a[later].T, b[later].T, c[later].T), (a[band], b[band], c[band]))
            part = part.times(self._fractions[band]).times(self._fractions[later][:, None])
            upper = np.triu(np.ones(part.high.T.shape, np.bool_))
            bands.append(self._rescaled(Wide(part.high.T[upper], part.low.T[upper])))
        return Wide(*map(np.concatenate, zip(*bands, strict=True)))

    def _rescaled(self, values: Wide) -> Wide:
        return values.map(lambda part: part * 4.0**self._exponent)
