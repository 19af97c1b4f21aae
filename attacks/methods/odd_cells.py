"""Columns that are whole numbers but for a few cells, found from their sums and sums of squares.

Count a column in steps of its last decimal. A cell is *odd* if it is not a whole number of steps:
a gap that was filled with the mean, or a value that was imputed before the file was saved.
`fractional_parts.py` rebuilds the rows that hold such cells.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from math import floor

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.attacks.methods.remainder import LARGEST_ERROR, Remainder, off_whole
from fedsparse.tables.base import Mask

# Beyond this, a double no longer holds a column's sum of squares to a whole step.
_MOST_DECIMALS = 4
# An imputed mean may have been saved with up to this many more decimals than its column.
_MOST_EXTRA_DECIMALS = 6
# The search for imputed means tries every count of cells, so it is kept to this many columns,
# and to this many cells in each.
_MOST_COLUMNS_SEARCHED, _MOST_CELLS_SEARCHED = 100, 2000
# Against an ordinary column passing for one with an imputed mean.
_LEAST_ODDS_OF_A_FILL = 100
# The relative error of a pooled mean: a few units in a double's last place.
_MEAN_ERROR = 2e-15


@dataclass(frozen=True)
class OddColumn:
    """In this column, `count` cells are a whole number of steps plus `fraction`."""

    column: int
    steps: float
    """How many steps make one of the data's units."""
    fraction: Fraction
    count: int
    filled: bool
    """Whether those cells all hold the column's mean, and so were not measured."""
    odds: float
    """Against an ordinary column fitting this by chance. Infinite if the set-up counts the gaps."""

    @property
    def stated(self) -> bool:
        return self.odds == np.inf


def find(table: Remainder) -> list[OddColumn]:
    """At most one reading of each column: the one with the fewest decimals that fits its sums."""
    found: dict[int, OddColumn] = {}
    # Imputed decimals make a column seem finer than the others, or not whole at all.
    finest_first = np.argsort(-np.where(table.whole, table.steps, np.inf), kind="stable")
    searched = finest_first[table.gaps[finest_first] == 0][:_MOST_COLUMNS_SEARCHED]
    for steps in 10.0 ** np.arange(_MOST_DECIMALS + 1):
        sums = _Sums(table, steps)
        for odd in (*sums.with_gaps(), *sums.with_imputed_means(searched), *sums.with_one_cell()):
            found.setdefault(odd.column, odd)
    return list(found.values())


class _Sums:
    """Each column's sums if it is counted in these steps, from the whole step nearest its mean."""

    def __init__(self, table: Remainder, steps: float) -> None:
        self._table, self._steps = table, steps
        self._fills = table.fills * steps - np.rint(table.fills * steps)
        self._sums, self._squares = table.sums_in(np.full(len(table.fills), steps))
        spreads = np.sqrt(np.abs(self._squares) / table.rows)
        self._fill_errors = _MEAN_ERROR * (np.abs(table.fills) * steps + spreads + 1)
        finer = steps / table.steps
        from_fills = table.rows * self._fill_errors
        self._sum_errors = table.errors[0] * finer + from_fills
        self._square_errors = table.errors[1] * finer**2 + from_fills
        precise = np.maximum(self._sum_errors, self._square_errors) < LARGEST_ERROR
        self._open = precise & ~(table.whole & (table.steps <= steps))

    def with_gaps(self) -> Iterator[OddColumn]:
        gaps = self._table.gaps
        columns = np.flatnonzero(self._open & (gaps > 0))
        for j in columns[self._fits(columns, gaps[columns], self._fills[columns])]:
            fraction = simplest_fraction(self._fills[j], self._fill_errors[j])
            yield OddColumn(int(j), self._steps, fraction, int(gaps[j]), filled=True, odds=np.inf)

    def with_imputed_means(self, searched: NDArray[np.intp]) -> Iterator[OddColumn]:
        """Gaps that this adversary was not told of, or that were filled before the file was saved,
        with the mean as it is or rounded."""
        counts = np.arange(1, min(self._table.rows // 2, _MOST_CELLS_SEARCHED) + 1)
        for j in searched[self._open[searched]]:
            mean = float(self._fills[j])
            rounded = (round(mean, extra) for extra in range(1, _MOST_EXTRA_DECIMALS + 1))
            for fill in (mean, *rounded):
                fitting = counts[self._fits(j, counts, fill)]
                if len(fitting) != 1:
                    continue
                fraction = simplest_fraction(fill, self._fill_errors[j])
                # By chance the sum fits once in q, and the sum of squares once in q squared.
                odds = fraction.denominator**3 / self._table.rows
                if odds > _LEAST_ODDS_OF_A_FILL:
                    count = int(fitting[0])
                    yield OddColumn(int(j), self._steps, fraction, count, filled=True, odds=odds)

    def with_one_cell(self) -> Iterator[OddColumn]:
        """If one cell is w + f, the sum ends in f, and the sum of squares in 2wf + f squared."""
        fractions = self._sums - np.rint(self._sums)
        possible = self._open & (self._table.gaps == 0) & (np.abs(fractions) > self._sum_errors)
        for j in np.flatnonzero(possible):
            fraction = simplest_fraction(fractions[j], self._sum_errors[j])
            modulus = (2 * fraction).denominator
            error = modulus * (self._square_errors[j] + self._sum_errors[j])
            left = modulus * (self._squares[j] - fractions[j] ** 2)
            # With too many decimals this cannot be checked. The other columns then decide.
            checked = error <= LARGEST_ERROR
            if not checked or off_whole(left) <= error:
                odds = modulus if checked else 1
                yield OddColumn(int(j), self._steps, fraction, 1, filled=False, odds=odds)

    def _fits(
        self, columns: NDArray[np.intp], counts: Array | NDArray[np.intp], fills: Array | float
    ) -> Mask:
        """Whether both sums are whole once this many cells with this value are taken out."""
        sums = self._sums[columns] - counts * fills
        squares = self._squares[columns] - counts * np.square(fills)
        return np.asarray(
            (off_whole(sums) <= self._sum_errors[columns])
            & (off_whole(squares) <= self._square_errors[columns])
            # A whole number and its square are both odd or both even.
            & (np.rint(sums) % 2 == np.rint(squares) % 2)
        )


def simplest_fraction(value: float, error: float) -> Fraction:
    """The first convergent of the value's continued fraction that lies within the error."""
    rest = value
    numerator, denominator, last_numerator, last_denominator = 1, 0, 0, 1
    while True:
        whole = floor(rest)
        numerator, last_numerator = whole * numerator + last_numerator, numerator
        denominator, last_denominator = whole * denominator + last_denominator, denominator
        if abs(value - numerator / denominator) <= error or rest == whole:
            return Fraction(numerator, denominator)
        rest = 1 / (rest - whole)
