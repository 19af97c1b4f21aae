"""Arithmetic at about twice the precision of a double, with the work still done by BLAS.

A sum of rounded products depends on which rows were added together, and so on how rows are divided
among sites. Here that rounding is about 2^-100 of the result's scale, in place of 2^-53.

Numbers are pairs of doubles (Dekker, doi:10.1007/BF01397083). For products, matrices are cut into
slices that BLAS multiplies without error (Ozaki and others, doi:10.1007/s11075-011-9478-1).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fedsparse.arrays import Array

# Whole-number vectors of length 2^26 have inner products, and partial sums, under 2^53.
_SLICE_BITS = 26
_LONGEST_RUN, _SMALL_PRODUCT = 512, 10**6

Slices: TypeAlias = tuple[Array, Array, Array]


class Wide(NamedTuple):
    """The numbers high + low, where low is what rounding to a double would lose."""

    high: Array
    low: Array

    @classmethod
    def of(cls, values: Array) -> "Wide":
        return cls(values, np.zeros_like(values))

    @classmethod
    def sum_of(cls, left: Array, right: Array) -> "Wide":
        """Exact, by Knuth's two-sum."""
        high = left + right
        taken = high - left
        low = np.asarray(taken - high)
        low += left
        taken -= right
        low -= taken
        return cls(high, low)

    def times(self, factor: Array) -> "Wide":
        """Entry by entry, by Dekker's two-product."""
        high = self.high * factor
        (a, b), (c, d) = _halves(self.high), _halves(factor)
        low = np.asarray(a * c - high)
        term = np.empty_like(low)
        for left, right in ((a, d), (b, c), (b, d), (self.low, factor)):
            low += np.multiply(left, right, out=term)
        return Wide(high, low)

    def times_wide(self, factor: "Wide") -> "Wide":
        product = self.times(factor.high)
        return Wide(product.high, product.low + self.high * factor.low)

    def plus(self, other: "Wide") -> "Wide":
        some = Wide.sum_of(self.high, other.high)
        return Wide.sum_of(some.high, some.low + self.low + other.low)

    def minus(self, other: "Wide") -> "Wide":
        return self.plus(other.map(np.negative))

    def map(self, change: Callable[[Array], Array]) -> "Wide":
        """For a change that loses nothing: a selection, or a power of two."""
        return Wide(change(self.high), change(self.low))


def _halves(values: Array) -> tuple[Array, Array]:
    """Veltkamp's split into two parts of 26 bits, whose products are exact."""
    spread = values * (2.0**27 + 1)
    top = spread - (spread - values)
    return top, values - top


def column_slices(block: Wide) -> Slices:
    """For the right of a product."""
    return slices(block, lambda rest: np.einsum("ij,ij->j", rest, rest))


def matrix_slices(matrix: Wide) -> Slices:
    """For either side of a product, as it is or transposed."""

    def longest(rest: Array) -> Array:
        return np.asarray(max(np.einsum(f"ij,ij->{a}", rest, rest).max() for a in "ij"))

    return slices(matrix, longest)


def slices(values: Wide, squared_lengths: Callable[[Array], Array]) -> Slices:
    """Three parts that add up to the values. The first two multiply each other without rounding."""
    parts, rest = [], values.high.copy()
    for _ in range(2):
        length = np.sqrt(np.maximum(squared_lengths(rest), 1e-200))
        # Adding this and taking it away again rounds to the grid.
        shifter = np.ldexp(1.5, np.frexp(length)[1] - _SLICE_BITS + 52)
        part = rest + shifter
        part -= shifter
        rest -= part
        parts.append(part)
    rest += values.low
    return parts[0], parts[1], rest


def two_slices(block: Wide) -> Array:
    """Side by side. Any sum of the first one's entries, each taken up to twice, is exact."""
    length = np.maximum(np.abs(block.high).sum(axis=0), 1e-200)
    shifter = np.ldexp(1.5, np.frexp(length)[1] + 1)
    both = np.empty((2 * len(shifter), len(block.high))).T
    first, rest = np.hsplit(both, 2)
    np.add(block.high, shifter, out=first)
    first -= shifter
    np.subtract(block.high, first, out=rest)
    rest += block.low
    return both


def joined(products: Array) -> Wide:
    """From the products of `two_slices`."""
    return Wide.sum_of(*np.hsplit(products, 2))


def column_sums(block: Wide) -> Wide:
    return joined(two_slices(block).sum(axis=0, keepdims=True))


def transposed(matrix: Slices) -> Slices:
    return matrix[0].T, matrix[1].T, matrix[2].T


def product(left: Slices, right: Slices) -> Wide:
    """The three largest terms are exact. The others are about 2^-50 of the whole."""
    tail = right[1] + right[2]
    first = np.hsplit(_times(left[0], np.hstack(right)), 3)
    second = np.hsplit(_times(left[1], np.hstack([right[0], tail])), 2)
    small = first[2] + second[1] + _times(left[2], right[0] + tail)
    some = Wide.sum_of(first[0], first[1])
    more = Wide.sum_of(some.high, second[0])
    return Wide.sum_of(more.high, some.low + more.low + small)


def _times(left: Array, right: Array) -> Array:
    """On small matrices some BLAS add all terms in one run, in which like roundings pile up."""
    inner = len(right)
    small = isinstance(left, np.ndarray) and len(left) * right.size <= _SMALL_PRODUCT
    if inner <= _LONGEST_RUN or not small:
        return np.asarray(left @ right)
    step = math.isqrt(inner)
    runs = [left[:, k : k + step] @ right[k : k + step] for k in range(0, inner, step)]
    return np.asarray(np.sum(runs, axis=0))
