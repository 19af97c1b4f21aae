"""A site's part of the pooled matrix C, standardised and multiplied in wide arithmetic."""

from functools import cached_property, reduce

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.session import Standardise
from fedsparse.tables import base, wide
from fedsparse.tables.base import Centred, Compact, Values
from fedsparse.tables.wide import Slices, Wide

# These bound the memory that the whole matrix takes on its way.
_BLOCK_COLUMNS, _BLOCK_ROWS = 128, 2048


class WideGram:
    """Only what is public is rounded to doubles: the columns' weights, and the weighted block. The
    table is centred exactly, or a far mean would round its cells and so sort them into bins."""

    def __init__(self, table: Values, rule: Standardise) -> None:
        varies = np.flatnonzero(rule.scales)
        self._table, self._means = base.take(table, varies), rule.means[varies]
        weights = 1 / (rule.scales[varies] * np.sqrt(rule.rows - 1))
        # Each weight is a power of two, which scales exactly, times a fraction applied last.
        self._fractions, exponents = np.frexp(weights)
        # Worked at a total variance near 1, far from overflow and underflow.
        self._exponent = int(np.frexp(np.sqrt(rule.total_variance))[1])
        self._powers = np.ldexp(1.0, exponents - self._exponent)
        weights /= np.sqrt(rule.total_variance)
        loads = base.total(self._table, lambda x, j: ((x - self._means[j]) * weights[j]) ** 2)
        self.load = float(loads.sum())
        """This site's trace over the pooled one that the server states: at most 1 if it is true."""

    @cached_property
    def _centred(self) -> "Centred | _Dense":
        if isinstance(self._table, Compact):
            return self._table.centred(self._means, self._powers)
        return _Dense(self._table, self._means, self._powers)

    def times(self, z: Array) -> Wide:
        fractions = self._fractions[:, None]
        return self._rescaled(self._centred.wide_gram(fractions * z).times(fractions))

    def triangle(self) -> Wide:
        blocks = base.blocks(self._table, _BLOCK_ROWS * self._table.shape[1])
        parts = (self._triangle(_Dense(block, self._means, self._powers)) for block in blocks)
        return reduce(Wide.plus, parts)

    def _triangle(self, rows: "_Dense") -> Wide:
        a, b, c = rows.slices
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


class _Dense:
    def __init__(self, table: Array, means: Array, powers: Array) -> None:
        centred = Wide.sum_of(np.where(np.isnan(table), means, table), -means)
        for part in centred:
            part *= powers
        self.slices = wide.matrix_slices(centred)
        self._forgone = 0

    @cached_property
    def _square(self) -> Slices:
        return wide.matrix_slices(wide.product(wide.transposed(self.slices), self.slices))

    def wide_gram(self, z: Array) -> Wide:
        block = wide.column_slices(Wide.of(z))
        rows, features = self.slices[0].shape
        # Forming the square pays only after many products, so wait until it would have paid.
        self._forgone += (2 * rows - features) * z.shape[1]
        if self._forgone > rows * features:
            return wide.product(self._square, block)
        scores = wide.column_slices(wide.product(self.slices, block))
        return wide.product(wide.transposed(self.slices), scores)
