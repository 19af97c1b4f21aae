"""A column in which one row differs from all the others gives that row.

If column j is c in every row but one, where it is c + d, then its products with the other columns,
about their means, are d times that row's differences from those means.
"""

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import TINY, Array
from fedsparse.attacks.methods.remainder import NEARLY_WHOLE, Remainder, off_whole
from fedsparse.attacks.outcomes import Estimate

_MOST_COLUMNS = 300
_MOST_DECIMALS = 4
# A column varies if its scatter is this many times its rounding error.
_ABOVE_ROUNDING = 1e6
# A usual value counts as round only if chance would make it so less often than this: in a column
# of whole steps, and in any other. It has this relative error of its own.
_CHANCE_IF_WHOLE, _CHANCE_OTHERWISE, _VALUE_ERROR = 1e-3, 1e-8, 1e-15
# Several values are unlikely to mimic one of this many steps, or one that the other columns confirm
# at this many powers of ten, if there are enough rows.
_MANY_STEPS, _CONFIRMING_DIGITS, _ENOUGH_ROWS = 100, 6, 30
WHOLE_DIFFERENCE = 1e-6
"""How near to a whole number of steps a difference in a whole column must come."""
# Two rows are the same within this share of each column's spread, and of a step.
_SAME_ROW = 1e-3
# An outlier's row must be this near to whole in every other column. The second is a floor.
_OUTLIERS_MISS, _NEAREST = 0.04, 1e-3
# Probabilities that chance gives a row as nearly whole.
_CERTAIN, SUSPICIOUS = 1e-6, 1e-3


def singled_out(table: Remainder) -> tuple[NDArray[np.intp], Array]:
    """The columns whose count, sum and sum of squares show one such row, and each one's d.

    Those three fix c and d up to a sign. The evidence is that c comes out a round number, where its
    rounding error is too small for chance to do that. All figures are in the table's steps.
    """
    counts, (sum_errors, square_errors) = np.maximum(table.rows - table.gaps, 2), table.errors
    # A gap was filled with the origin, so it adds to neither sum.
    scatter = table.squares - table.sums**2 / counts
    varies = (scatter > _ABOVE_ROUNDING * square_errors) & (table.rows - table.gaps > 2)
    size = np.sqrt(np.where(varies, scatter, 1) * counts / (counts - 1))
    best, differences = np.full(len(size), np.inf), np.zeros(len(size))
    # Of the two signs, take the one that gives c the fewest decimals.
    for difference in (size, -size):
        # The table's sums are about its origins, so c is the origin plus the others' mean.
        usual = table.origins * table.steps + (table.sums - difference) / counts
        slack = (sum_errors + square_errors / size) / counts + _VALUE_ERROR * np.abs(usual)
        decimals = np.full(len(size), np.inf)
        for places in reversed(range(_MOST_DECIMALS + 1)):
            step = np.where(table.whole, 1.0, 10.0**places)
            # In a column of whole steps d must be whole too, so less is asked of c.
            telling = slack * step < np.where(table.whole, _CHANCE_IF_WHOLE, _CHANCE_OTHERWISE)
            decimals[telling & (off_whole(usual * step) <= slack * step)] = places
        # Zero is one value and not a grid of them, so chance hardly hits it. It beats all others.
        decimals[np.abs(usual) <= slack] = -1
        better = varies & (decimals < best) & ~(table.whole & (off_whole(size) > WHOLE_DIFFERENCE))
        best[better], differences[better] = decimals[better], difference[better]
    columns = np.flatnonzero(differences)
    return columns, differences[columns]


def doubtful(table: Remainder, columns: NDArray[np.intp], differences: Array) -> NDArray[np.bool_]:
    """Gaps blur a row. And several small whole numbers can mimic one in the sums, as 1, 1, 1 and -1
    do 2, unless it is a single step or many other columns confirm it."""
    steps, others = np.abs(differences), np.count_nonzero(table.exact) - 1
    likely = (np.rint(steps) >= _MANY_STEPS) | (others * np.log10(steps) >= _CONFIRMING_DIGITS)
    mimicked = table.whole[columns] & (steps > 1.5) & ~(likely & (table.rows >= _ENOUGH_ROWS))
    return np.asarray(mimicked | (table.gaps[columns] > 0))


def rows(table: Remainder) -> Array:
    if table.rows == 1:
        return table.sums[None]
    if len(found := _single(table)):
        return found
    chance, column, row = outlier(table)
    if (
        chance > _CERTAIN
        or off_whole(np.delete(row, column)[np.delete(table.exact, column)]).max() > _OUTLIERS_MISS
    ):
        return found
    # What is left of this column is lost in the outlier's rounding.
    table.known[column] = table.exact[column] = False
    return row[None]


def _single(table: Remainder) -> Array:
    columns, differences = singled_out(table)
    usable = np.flatnonzero(table.known[columns] & ~doubtful(table, columns, differences))
    usable = usable[:_MOST_COLUMNS]
    columns, means = columns[usable], table.sums / table.rows
    centred = table.products(columns) - np.outer(means, table.sums[columns])
    found = (centred / differences[usable]).T + means
    # A false row is seldom whole in the other columns.
    found = found[(off_whole(found[:, table.exact]) < NEARLY_WHOLE).all(axis=1)]
    spreads = np.sqrt(np.maximum(table.scatter, TINY) / table.rows)
    distinct: list[int] = []
    for index, row in enumerate(found):
        gaps = np.abs(found[distinct] - row) > _SAME_ROW * spreads + _SAME_ROW * table.whole
        if gaps.any(axis=1).all():
            distinct.append(index)
    return np.asarray(found[distinct])


def outlier(table: Remainder) -> tuple[float, int, Array]:
    """Where a gross outlier dwarfs the rest of its column, the sums say nothing. But the row that
    the column gives is then nearly whole in the other columns.

    Gives the likeliest such column and its row, after the probability that chance would do as well.
    """
    from scipy.special import gammaincc

    spreads, means = table.scatter * (table.known & (table.gaps == 0)), table.sums / table.rows
    count = min(int(np.count_nonzero(spreads > table.errors[1])), _MOST_COLUMNS)
    columns, best = np.argsort(-spreads)[:count], (1.0, 0, means)
    centred = table.products(columns) - np.outer(means, table.sums[columns])
    sizes = np.sqrt(spreads[columns] * table.rows / (table.rows - 1))
    for column, offset in zip(columns, (centred / sizes).T, strict=True):
        # A value counts as evidence once, and only if it is not just the mean.
        others = np.flatnonzero(table.exact & (np.abs(offset) > 1))
        others = others[np.unique(off_whole(offset[others]).round(4), return_index=True)[1]]
        others = others[others != column]
        for row in (means + offset, means - offset) if len(others) else ():
            # By chance twice a miss is uniform, so this sum has a gamma law (Fisher's method).
            surprise = -np.log(2 * np.maximum(off_whole(row[others]), _NEAREST)).sum()
            if (chance := 2 * count * float(gammaincc(len(others), surprise))) < best[0]:
                best = chance, int(column), row
    return best


def guess(estimate: Estimate, column: int, rows: int) -> Array:
    """Where one of this many rows nearly makes up a column: that row, standardised, up to its sign.

    Nothing in the view confirms a guess. An attacker who knows the column's meaning can tell.
    """
    image = estimate(np.eye(len(estimate.left), 1, -column))[:, 0]
    return np.asarray(image * np.sqrt((1 - 1 / rows) / max(image[column], TINY)))
