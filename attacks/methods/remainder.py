"""A table as its matrix and its moments describe it, less the rows already rebuilt."""

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import TINY, Array
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.outcomes import Estimate
from fedsparse.protocol.session import Standardise

_MOST_DECIMALS = 8
# Rounding in a sum, as a share of the column's spread; and in a sum and a sum of squares, as a
# share of its mean. Each is a few units in a double's last place.
_OF_THE_SPREAD, _MEAN_IN_SUMS, _MEAN_IN_SQUARES = 1e-14, 4e-16, 1e-15
# A column of the matrix is known if its diagonal entry is right to this share.
_KNOWN = 1e-6
NEARLY_WHOLE = 0.05
"""A number counts as whole within this. By chance, one in ten does."""
LARGEST_ERROR = 0.02
"""A sum can be told from a whole number only if its rounding error is below this."""
_LEAST_SLACK, _EXACT_DIAGONAL = 1e-9, 0.01
# Columns' decimals are checked on their products with this many others, up to so many times. They
# pass if at most this share of those is not whole. Otherwise the worst ones get one more decimal.
_PROBES, _RETRIES, _STRAY_SHARE, _NEARLY_THE_WORST = 12, 4, 0.3, 0.75
# No matrix of doubles is better than a few units in the last place.
_BEST_PRECISION = 1e-15


class Remainder:
    """On the columns that vary. Each is shifted to near its mean and, if its values have few
    decimals, counted in steps of the last one, so that they are small whole numbers.

    For each column:

    - `steps`: how many steps make one of the data's units. `origins`: the value that counts as 0.
    - `sums`, `squares`, `gaps`: over the `rows` that are left. `errors` bounds the first two's.
    - `whole`: whether its values are whole steps. `known`: whether its products are on hand.
    - `exact`: both, and precisely enough to round those products to whole numbers.
    """

    def __init__(self, estimate: Estimate, rule: Standardise, moments: ColumnMoments) -> None:
        varies, moments = rule.scales != 0, moments.about(rule.means)
        means, self.rows = rule.means[varies], round(moments.rows)
        deviations, squares = moments.deviations[varies], moments.squares[varies]
        self.gaps = np.rint(moments.rows - moments.counts[varies])
        self._estimate, self._lengths = estimate, rule.scales[varies] * np.sqrt(rule.rows - 1)
        # What rounding may have left in the sums, which may be differences of pooled ones.
        size = np.sqrt(np.abs(squares) * rule.rows / self.rows)
        offset = np.sqrt(rule.rows) * np.abs(means)
        self._errors = (
            np.sqrt(rule.rows) * (_OF_THE_SPREAD * size + _MEAN_IN_SUMS * offset),
            size * (_OF_THE_SPREAD * size + _MEAN_IN_SQUARES * offset),
        )
        # A matrix completed from products falls short of the true one, and where its diagonal does
        # not, neither does that column.
        self._short = np.abs(estimate.diagonal() * self._lengths**2 - squares)
        self.known = self._short <= _KNOWN * squares + _OF_THE_SPREAD * self._lengths**2
        self._all_rows, self._deviations, self._squares = self.rows, deviations, squares
        self.fills = means
        """What stands in each column's gaps: its pooled mean, in the data's units."""
        self.found = np.empty((0, len(means)))
        # Two sums can be whole by chance, with too few decimals. The products then are not.
        least = np.ones(len(means))
        for _ in range(_RETRIES):
            self._count_in_steps(means, squares, least)
            probes = np.flatnonzero(self.exact)[:_PROBES]
            stray = self.exact * (off_whole(self.products(probes)) > NEARLY_WHOLE).sum(axis=1)
            if stray.max() <= _STRAY_SHARE * len(probes):
                break
            least = np.where(stray >= _NEARLY_THE_WORST * stray.max(), 10 * self.steps, least)

    def _count_in_steps(self, means: Array, squares: Array, least: Array) -> None:
        """With the fewest decimals at which each column's sum and sum of squares are whole."""
        self.steps, self.whole = np.ones(len(means)), np.zeros(len(means), np.bool_)
        for step in 10.0 ** np.arange(_MOST_DECIMALS, -1, -1):
            sums = _about(np.rint(means * step) / step, means, self.rows, self._deviations, squares)
            whole = (self.gaps == 0) & (step >= least)
            for power, (total, error) in enumerate(zip(sums, self._errors, strict=True), 1):
                slack = error * step**power
                whole &= (slack < LARGEST_ERROR) & (
                    off_whole(total * step**power) <= slack + _LEAST_SLACK
                )
            # A whole number and its square are both odd or both even.
            whole &= np.rint(sums[0] * step) % 2 == np.rint(sums[1] * step**2) % 2
            self.steps[whole], self.whole = step, self.whole | whole
        self.origins = np.where(self.whole, np.rint(means * self.steps) / self.steps, means)
        self._shifts, steps = means - self.origins, self.steps
        sums = _about(self.origins, means, self.rows, self._deviations, squares)
        self.sums, self.squares = self.tidy(sums[0] * steps), self.tidy(sums[1] * steps**2)
        self.errors = self._errors[0] * steps, self._errors[1] * steps**2
        self.exact = self.whole & self.known & (self._short * steps**2 < _EXACT_DIAGONAL)

    def tidy(self, values: Array) -> Array:
        return np.where(self.whole & (off_whole(values) < NEARLY_WHOLE), np.rint(values), values)

    def products(self, columns: NDArray[np.intp]) -> Array:
        """Every column's products with these, added over the rows."""
        block = self._about_origins(self._shifts, columns, self._shifts[columns])
        block *= np.outer(self.steps, self.steps[columns])
        return np.asarray(block - self.found.T @ self.found[:, columns])

    def sums_in(self, steps: Array) -> tuple[Array, Array]:
        """All rows' sums and sums of squares in other steps, from the one nearest each mean."""
        origins = np.rint(self.fills * steps) / steps
        sums, squares = _about(origins, self.fills, self._all_rows, self._deviations, self._squares)
        return sums * steps, squares * steps**2

    def products_in(self, steps: Array, columns: NDArray[np.intp], their_steps: Array) -> Array:
        """All rows' products, counted likewise: every column in `steps`, with these in theirs."""
        shifts = self.fills - np.rint(self.fills * steps) / steps
        their_fills = self.fills[columns]
        their_shifts = their_fills - np.rint(their_fills * their_steps) / their_steps
        return self._about_origins(shifts, columns, their_shifts) * np.outer(steps, their_steps)

    def _about_origins(self, shifts: Array, columns: NDArray[np.intp], theirs: Array) -> Array:
        """The products in the data's units, about origins that lie these shifts below the means."""
        estimate, deviations = self._estimate, self._deviations
        block = estimate.left @ estimate.right[columns].T
        block[columns, np.arange(len(columns))] += estimate.shift
        block *= np.outer(self._lengths, self._lengths[columns])
        block += np.outer(shifts, deviations[columns] + self._all_rows * theirs)
        block += np.outer(deviations, theirs)
        return block

    @property
    def product_errors(self) -> Array:
        """The product of two columns' figures is about the error in their entry of the matrix.

        The diagonal shows it, as the set-up's sums of squares give that independently.
        """
        squares = np.maximum(self._squares, TINY)
        usual = np.median((self._short / squares)[self.known]) if self.known.any() else 1.0
        return np.asarray(np.sqrt(np.maximum(self._short, max(usual, _BEST_PRECISION) * squares)))

    @property
    def scatter(self) -> Array:
        """Each column's sum of squares about its own mean."""
        return np.asarray(self.squares - self.sums**2 / max(self.rows, 1))

    def take(self, rows: Array) -> None:
        rows = self.tidy(rows)
        self.found = np.vstack([self.found, rows])
        self.rows -= len(rows)
        self.sums, self.squares = self.sums - rows.sum(axis=0), self.squares - (rows**2).sum(axis=0)

    def in_units(self, rows: Array) -> Array:
        return np.asarray(rows / self.steps + self.origins)


def _about(
    origins: Array, means: Array, rows: int, deviations: Array, squares: Array
) -> tuple[Array, Array]:
    shifts = means - origins
    return deviations + rows * shifts, squares + 2 * shifts * deviations + rows * shifts**2


def off_whole(values: Array) -> Array:
    return np.asarray(np.abs(values - np.rint(values)))
