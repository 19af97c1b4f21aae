"""Differences between people of one site, in which the site's means cancel, however large.

The rows are put in a cycle, and each is subtracted from the next. Their order follows from a key
that each row gets by itself: its covariates, and then a secret random number. So one more person
leaves all others in their order, and turns one difference into two.

The random numbers must never come from the job's seed. Those would go by a row's place in the
file, and one more person would then shuffle all the others.
"""

import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables import base
from fedsparse.tables.base import Mask, Places, Values
from fedsparse.trusted.ranges import Ranges

Words = NDArray[np.uint64]
_SIGN_BIT = np.uint64(2**63)


def sensitivity_factor(*, acute: bool) -> float:
    """One more person adds terms a and b to a sum, and takes a term c out. If none is longer than
    one, a + b - c is no longer than 3. If no two terms have a negative inner product, its square is
    at most |a + b|^2 + |c|^2, which is at most 5."""
    return math.nextafter(math.sqrt(5), math.inf) if acute else 3


def secret_words(rows: int) -> Words:
    """Two for each row. One places it in the cycle, and the other says whether it is sampled."""
    return np.frombuffer(secrets.token_bytes(16 * rows), np.uint64).reshape(rows, 2)


@dataclass(frozen=True)
class Differences:
    """A table with a row for each pair of neighbours in the cycle. It is never formed whole."""

    table: Values
    ranges: Ranges
    cycle: NDArray[np.intp]
    """The rows' places, with the first one again at the end."""
    comparable: Mask
    """For each pair. Any other is all gaps."""
    signs: bool

    @classmethod
    def of(
        cls,
        table: Values,
        ranges: Ranges,
        covariates: Array | None,
        *,
        signs: bool,
        rate: float = 1.0,
    ) -> Self:
        """`covariates` are as in `SealedTable`. Each row is used with the chance `rate`."""
        place, coin = secret_words(len(table)).T
        if covariates is None:
            covariates = np.zeros((len(table), 2))
        categories, quantities = (_ranks(half) for half in np.hsplit(covariates, 2))
        order = np.lexsort((place, quantities, categories))
        order = order[coin[order] <= rate * 2.0**64]
        cycle = np.concatenate([order, order[:1]])
        # The pair that closes the cycle would otherwise set the oldest against the youngest.
        comparable = (np.diff(categories[cycle]) == 0) & (np.diff(quantities[cycle]) >= 0)
        return cls(table, ranges, cycle, comparable, signs)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.comparable), self.table.shape[1]

    def take(self, columns: Places) -> Self:
        ranges = Ranges(self.ranges.low[columns], self.ranges.high[columns])
        return replace(self, table=base.take(self.table, columns), ranges=ranges)

    def blocks(self, cells: int) -> Iterator[Array]:
        last, start = np.empty((0, self.shape[1])), 0
        for block in base.blocks(base.pick(self.table, self.cycle), cells):
            rows = np.vstack([last, block.clip(*self.ranges)])
            last, steps = rows[-1:], np.diff(rows, axis=0)
            steps[~self.comparable[start : start + len(steps)]] = np.nan
            start += len(steps)
            # Divided so, a difference has the variance of a row.
            yield np.sign(steps) if self.signs else steps / math.sqrt(2)


def _ranks(values: Array) -> NDArray[np.intp]:
    """Along a Z-order curve (Morton, 1966) through the columns' bits, which needs no ranges.

    With one column, that is plain sorting. Which of two rows comes first depends on them alone.
    """
    bits = np.ascontiguousarray(values + 0.0).view(np.uint64)
    rising = np.where(bits & _SIGN_BIT, ~bits, bits | _SIGN_BIT).astype(">u8")
    spelled = np.unpackbits(rising[:, :, None].view(np.uint8), axis=2)
    woven = spelled.transpose(0, 2, 1).reshape(len(values), 64 * values.shape[1])
    keys = np.packbits(woven, axis=1)
    return np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
