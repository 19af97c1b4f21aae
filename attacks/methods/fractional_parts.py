"""Rows from the fractional parts of an exact matrix.

In steps of each column's last decimal, the products G are whole but for the *odd* cells: those
that are no whole number of steps, such as gaps that were filled with the mean (see `odd_cells.py`).
If column j's odd cells end in a/q, then q G[j, k] = a u (mod q), where u is the sum of column k
over the rows that hold them. One such row is thus given away, and so is the row by which two
columns' sets of such rows differ.

For a mean, q is about the number of rows, so u is fixed but for a multiple of that, and the
solution nearest the usual value is taken. A value stays open where several are about as likely.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice, product

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.attacks.methods import odd_cells
from fedsparse.attacks.methods.odd_cells import OddColumn
from fedsparse.attacks.methods.remainder import Remainder, off_whole
from fedsparse.tables.base import Mask
from fedsparse.text import counted

CLOSE = 0.05
"""A value counts as rebuilt within this share of its column's standard deviation."""
# These bound the time on wide tables, where thousands of columns can have a gap.
_MOST_COLUMNS, _MOST_PAIRS, _MOST_COMPARED, _MOST_COMBINED = 300, 300, 200, 50
# A sum is known only modulo q. Up to this many solutions on each side of the usual one are weighed.
_MOST_SOLUTIONS = 8
_USUAL_RANGE = 6
"""In standard deviations: the solutions that are weighed cover this, if they can."""
# Values are weighed by Student's t. Few degrees of freedom allow for skewed columns.
_DEGREES = 4
_T_DENSITY_AT_ZERO = 3 / 8
_LIKELY = 0.95
"""A value is claimed if this share of the solutions' weight is close to it."""
# How much likelier the matrix must be with the row than by chance. A false row's chance is then
# about the inverse. Single cells are sought in every column, so their odds are divided by the
# number of columns. Pairs are not, which errs on the side of reporting a leak.
_CERTAIN, _SUSPICIOUS = 1e3, 10
# Reading a whole number off a product needs an expected error, and then a miss, below these.
_LARGEST_ERROR, _LARGEST_MISS = 0.05, 0.2
# From this modulus on, a residue that fits a gap is taken to be one.
_SURE_MODULUS = 100
# Products of residues must fit in 64 bits.
_LARGEST_MODULUS = 2**31
_FEW_ROWS = 5
"""A sum over fewer rows than this comes close to showing them."""
# Fewer genotypes than this tell one person from all others.
_ENOUGH_VALUES = 100


@dataclass(frozen=True)
class Parts:
    rows: Array
    """In the data's units, with NaN for each value that the fractions leave open."""
    unsettled: str = ""
    """Why more rows may be within an attacker's reach."""


@dataclass(frozen=True)
class _Solutions:
    """For each column, the sums over a set of rows that would give the observed fraction."""

    values: Array
    """Columns by solutions."""
    moduli: NDArray[np.int64]
    """How far apart they lie. 1 where the matrix says nothing."""


@dataclass(frozen=True)
class _Guess:
    row: Array
    log_odds: float


def rows(table: Remainder) -> Parts:
    """The table must be as it was given, with no rows taken out."""
    found = odd_cells.find(table)
    # Stated gaps first, then the smallest sets of rows, then the fractions that say the most.
    usable = [odd for odd in found if 1 < odd.fraction.denominator < _LARGEST_MODULUS]
    usable = [odd for odd in usable if table.known[odd.column]]
    usable.sort(key=lambda odd: (not odd.stated, odd.count, -odd.fraction.denominator))
    if not usable:
        return Parts(np.empty((0, len(table.fills))))
    solver = _Solver(table, found, usable[:_MOST_COLUMNS])
    guesses = list(solver.guesses())
    certain = [guess.row for guess in guesses if guess.log_odds >= np.log(_CERTAIN)]
    certain = [row for row in certain if np.isfinite(row).any()]
    unsettled = ""
    if certain and len(usable) > _MOST_COLUMNS:
        unsettled = f"it read the gaps of only {_MOST_COLUMNS} columns, so more rows may be exposed"
    elif not certain and any(guess.log_odds >= np.log(_SUSPICIOUS) for guess in guesses):
        unsettled = "a gap or an odd decimal seems to single out a row, which it cannot confirm"
    elif not certain and (fewest := solver.fewest_rows()) < _FEW_ROWS:
        unsettled = f"the gaps give the sum of as few as {counted(fewest, 'row')}"
    return Parts(np.reshape(certain, (-1, len(table.fills))), unsettled)


def shows_a_row(table: Remainder) -> bool:
    """Whether the moments alone show a single gap, whose row the matrix would give for the most
    part."""
    gaps = [odd for odd in odd_cells.find(table) if odd.filled and odd.count == 1]
    modulus = max((odd.fraction.denominator for odd in gaps), default=0)
    spreads = np.sqrt(np.abs(table.scatter) / table.rows)
    pinned = table.whole & (2 * _USUAL_RANGE * spreads < modulus)
    return bool(pinned.any()) and is_a_record(int(pinned.sum()), len(pinned))


def is_a_record(values: int, columns: int) -> bool:
    """Whether this many of a row's values count as its record, and not just as a part of it."""
    return values >= min(columns / 2, _ENOUGH_VALUES)


def distinct(parts: Array, whole_rows: Array, spreads: Array) -> Array:
    """Those that repeat neither a whole row nor each other. A row may have several gaps."""
    known = np.isfinite(parts)
    compared = np.argsort(-known.sum(axis=0), kind="stable")[:_MOST_COMPARED]
    seen, kept = whole_rows[:, compared], []
    for index in np.argsort(-known.sum(axis=1), kind="stable"):
        row = parts[index, compared]
        if (np.abs(seen - row) > CLOSE * spreads[compared]).any(axis=1).all():
            seen = np.vstack([seen, row])
            kept.append(index)
    return parts[kept]


class _Solver:
    """Holds every column in its own steps, from the whole step nearest its mean."""

    def __init__(self, table: Remainder, found: list[OddColumn], read: list[OddColumn]) -> None:
        self._table, self._read = table, read
        self._steps = table.steps.copy()
        # Each column is whole once it is multiplied by its denominator.
        self._denominators = np.ones(len(self._steps), np.int64)
        self._numerators = np.zeros(len(self._steps), np.int64)
        self._readable = table.exact.copy()
        for odd in found:
            # One odd cell is only a guess, which must not spoil a column that is whole as it is.
            if odd.filled and odd.fraction.denominator < _LARGEST_MODULUS:
                self._steps[odd.column] = odd.steps
                self._numerators[odd.column] = odd.fraction.numerator
                self._denominators[odd.column] = odd.fraction.denominator
                self._readable[odd.column] = table.known[odd.column]
        sums, squares = table.sums_in(self._steps)
        self._means = sums / table.rows
        self._spreads = np.sqrt(np.maximum(squares / table.rows - self._means**2, 0))
        self._errors = table.product_errors * self._steps
        columns = np.array([odd.column for odd in read])
        own_steps = np.array([odd.steps for odd in read])
        products = table.products_in(self._steps, columns, own_steps)
        self._products = dict(zip(columns.tolist(), products.T, strict=True))

    def guesses(self) -> Iterator[_Guess]:
        yield from (self._single(odd) for odd in self._read if odd.count == 1)
        yield from (self._difference(*pair) for pair in islice(self._nested(1), _MOST_PAIRS))

    def fewest_rows(self) -> int:
        """The fewest whose sum the gaps may give: in one column, or less those of one or two."""
        filled = [odd for odd in self._read if odd.filled]
        counts = [odd.count for odd in filled]
        counts += [more for more in range(1, _FEW_ROWS) if any(self._nested(more))]
        some = filled[:_MOST_COMBINED]
        for outer in some:
            inner = [odd.count for odd in some if odd != outer and self._lies_within(odd, outer)]
            counts += [outer.count - sum(two) for two in combinations(inner, 2)]
        return min((count for count in counts if count > 0), default=_FEW_ROWS)

    def _nested(self, more: int) -> Iterator[tuple[OddColumn, OddColumn]]:
        """Pairs of columns where the second lacks the rows that the first does, and this many."""
        filled = [odd for odd in self._read if odd.filled]
        for inner, outer in product(filled, filled):
            if outer.count == inner.count + more and self._lies_within(inner, outer):
                yield inner, outer

    def _single(self, odd: OddColumn) -> _Guess:
        solutions = self._solve(odd, shared=0)
        # Where the row may have a gap too, it has no value to find.
        solutions.moduli[self._all_have_gaps(odd)] = 1
        weights = self._weights(solutions.values, 1)
        told = solutions.moduli > 1
        # By chance, every residue would be as likely as any other.
        log_odds = float(np.log(weights.sum(axis=1) * solutions.moduli)[told].sum())
        log_odds += np.log(odd.odds / len(told))
        return _Guess(self._with_gaps(self._likely(solutions.values, weights, told), odd), log_odds)

    def _difference(self, inner: OddColumn, outer: OddColumn) -> _Guess:
        """The row that lacks the outer column and has the inner one.

        It is the sum over the outer column's gaps, less that over the inner one's. Each sum is
        known only modulo q, so every pair of solutions is weighed by how usual it is.
        """
        # A panel is a group of columns that go missing together, as tests that were not ordered do.
        in_panel = self._all_have_gaps(inner)
        in_panel[inner.column] = True
        fewer, more = self._solve(inner, shared=0), self._solve(outer, in_panel * inner.count)
        # All the inner rows hold the mean there, so their sum needs no solving.
        fewer.values[in_panel] = (
            inner.count * (self._numerators / self._denominators)[in_panel, None]
        )
        fewer_weights = self._weights(fewer.values, inner.count)
        values = more.values[:, None, :] - fewer.values[:, :, None]
        values = values.reshape(len(values), -1)
        weights = self._weights(values, 1) * fewer_weights.repeat(more.values.shape[1], axis=1)
        # Other columns with gaps are left out, as nothing says how many of these rows lack them.
        measured = (fewer.moduli > 1) & (more.moduli > 1) & (self._denominators == 1)
        # The alternative is that the two sets of rows have nothing to do with each other.
        unrelated = fewer_weights.sum(axis=1) * self._weights(more.values, outer.count).sum(axis=1)
        log_odds = float(np.log(weights.sum(axis=1) / unrelated)[measured].sum())
        # The pair has passed `_lies_within`, which chance does once in q.
        log_odds += np.log(inner.fraction.denominator)
        # The row's own values in the panel are read directly. By chance any residue would do.
        own = in_panel & (more.moduli > 1) & ~self._all_have_gaps(outer)
        plausible = weights.sum(axis=1) / fewer_weights.sum(axis=1)
        log_odds += float(np.log(plausible * more.moduli)[own].sum())
        row = self._likely(values, weights, measured | own)
        return _Guess(self._with_gaps(row, outer), log_odds)

    def _with_gaps(self, row: Array, odd: OddColumn) -> Array:
        """A row's own gaps are known too, and hold the mean, as they did in the run."""
        gaps = self._all_have_gaps(odd) & (odd.fraction.denominator >= _SURE_MODULUS)
        gaps[odd.column] = odd.filled
        return np.where(gaps & np.isfinite(row).any(), self._table.fills, row)

    def _residues(self, odd: OddColumn, columns: slice) -> tuple[NDArray[np.int64], Mask]:
        """These columns' sums over the odd rows, times their denominators, modulo q; and whether
        the matrix is exact enough to give each."""
        modulus, denominators = odd.fraction.denominator, self._denominators[columns]
        scaled = modulus * (denominators * self._products[odd.column][columns])
        own_error = self._table.product_errors[odd.column] * odd.steps
        errors = modulus * (denominators * self._errors[columns] * own_error)
        exact = self._readable[columns] & (errors < _LARGEST_ERROR)
        exact &= off_whole(scaled) < _LARGEST_MISS
        whole = np.rint(np.where(exact, scaled, 0)).astype(np.int64) % modulus
        return whole * pow(odd.fraction.numerator, -1, modulus) % modulus, exact

    def _all_have_gaps(self, odd: OddColumn, columns: slice = slice(None)) -> Mask:
        """The columns in which each of the odd rows seems to have a gap. By chance, one in q."""
        residues, exact = self._residues(odd, columns)
        left = (residues - odd.count * self._numerators[columns]) % odd.fraction.denominator
        return np.asarray(exact & (self._denominators[columns] > 1) & (left == 0))

    def _lies_within(self, inner: OddColumn, outer: OddColumn) -> bool:
        return bool(self._all_have_gaps(inner, slice(outer.column, outer.column + 1))[0])

    def _solve(self, odd: OddColumn, shared: NDArray[np.int64] | int) -> _Solutions:
        """`shared` says how many of the odd rows have a gap in each other column."""
        modulus = odd.fraction.denominator
        residues, exact = self._residues(odd, slice(None))
        exact[odd.column] = False
        # What is left is the denominator times a whole sum, so divide by that where one can.
        residues = (residues - shared * self._numerators) % modulus
        common = np.gcd(self._denominators, modulus)
        moduli = np.where(exact & (residues % common == 0), modulus // common, 1)
        whole = np.zeros(len(moduli), np.int64)
        for denominator in np.unique(self._denominators[moduli > 1]).tolist():
            these = (self._denominators == denominator) & (moduli > 1)
            divisor, reduced = int(common[these][0]), int(moduli[these][0])
            inverse = pow(denominator // divisor, -1, reduced)
            whole[these] = residues[these] // divisor * inverse % reduced
        first = whole + shared * self._numerators / self._denominators
        nearest = first + moduli * np.rint((odd.count * self._means - first) / moduli)
        ranges = _USUAL_RANGE * np.sqrt(odd.count) * self._spreads / moduli
        each_side = min(int(np.ceil(ranges[moduli > 1].max(initial=1))), _MOST_SOLUTIONS)
        offsets = np.arange(-each_side, each_side + 1)
        return _Solutions(nearest[:, None] + moduli[:, None] * offsets, moduli)

    def _weights(self, sums: Array, count: int) -> Array:
        """About the chance that this many rows add up to each of these sums."""
        # The quarter keeps a column of nearly one value from having a density above one.
        scales = np.sqrt(count * self._spreads**2 + 0.25)[:, None]
        distances = (sums - count * self._means[:, None]) / scales
        density = _T_DENSITY_AT_ZERO * (1 + distances**2 / _DEGREES) ** (-(_DEGREES + 1) / 2)
        return np.asarray(density / scales)

    def _likely(self, values: Array, weights: Array, told: Mask) -> Array:
        """Each column's likeliest value in the data's units, or NaN if it has a serious rival."""
        best = np.take_along_axis(values, weights.argmax(axis=1)[:, None], axis=1)
        close = np.abs(values - best) <= CLOSE * self._spreads[:, None]
        likely = (weights * close).sum(axis=1) >= _LIKELY * weights.sum(axis=1)
        # No row can lie further out than the whole column's scatter allows.
        possible = np.abs(best[:, 0] - self._means) <= self._spreads * np.sqrt(self._table.rows)
        in_units = (best[:, 0] + np.rint(self._table.fills * self._steps)) / self._steps
        return np.where(told & likely & possible, in_units, np.nan)
