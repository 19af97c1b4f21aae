"""A column in which one row differs from all the others gives that row.

If column j is c in every row but one, where it is c + d, then its products with the other columns,
about their means, are d times that row's differences from those means.
"""

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.attacks.methods.remainder import Remainder, off_whole
from fedsparse.attacks.outcomes import Estimate

_MOST_COLUMNS = 300
_MOST_DECIMALS = 4
_ENOUGH_ROWS = 30
# Probabilities that chance gives a row as nearly whole.
_CERTAIN, SUSPICIOUS = 1e-6, 1e-3


def singled_out(table: Remainder) -> tuple[NDArray[np.intp], Array]:
    """The columns whose count, sum and sum of squares show one such row, and each one's d.

    Those three fix c and d up to a sign. The evidence is that c comes out a round number.
    """
    counts = np.maximum(table.rows - table.gaps, 2)
    # A gap was filled with the origin, so it adds to neither sum.
    scatter = table.squares - table.sums**2 / counts
    varies = (scatter > 1e6 * table.errors[1]) & (table.rows - table.gaps > 2)
    size = np.sqrt(np.where(varies, scatter, 1) * counts / (counts - 1))
    best, differences = np.full(len(size), np.inf), np.zeros(len(size))
    for difference in (size, -size):
        usual = table.origins * table.steps + (table.sums - difference) / counts
        slack = (table.errors[0] + table.errors[1] / size) / counts + 1e-15 * np.abs(usual)
        decimals = np.full(len(size), np.inf)
        for count in reversed(range(_MOST_DECIMALS + 1)):
            step = np.where(table.whole, 1.0, 10.0**count)
            chance = slack * step < np.where(table.whole, 1e-3, 1e-8)
            decimals[chance & (off_whole(usual * step) <= slack * step)] = count
        decimals[np.abs(usual) <= slack] = -1
        better = varies & (decimals < best) & ~(table.whole & (off_whole(size) > 1e-6))
        best[better], differences[better] = decimals[better], difference[better]
    columns = np.flatnonzero(differences)
    return columns, differences[columns]


def doubtful(table: Remainder, columns: NDArray[np.intp], differences: Array) -> NDArray[np.bool_]:
    """Gaps blur a row. And several small whole numbers can mimic one in the sums, as 1, 1, 1 and -1
    do 2, unless it is a single step or many other columns confirm it."""
    steps, others = np.abs(differences), np.count_nonzero(table.exact) - 1
    likely = (steps > 99.5) | (others * np.log10(steps) >= 6)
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
        or off_whole(np.delete(row, column)[np.delete(table.exact, column)]).max() > 0.04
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
    found = found[(off_whole(found[:, table.exact]) < 0.05).all(axis=1)]
    spreads = np.sqrt(np.maximum(table.scatter, 1e-300) / table.rows)
    distinct: list[int] = []
    for index, row in enumerate(found):
        gaps = np.abs(found[distinct] - row) > 1e-3 * spreads + 1e-3 * table.whole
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
            surprise = -np.log(2 * np.maximum(off_whole(row[others]), 1e-3)).sum()
            if (chance := 2 * count * float(gammaincc(len(others), surprise))) < best[0]:
                best = chance, int(column), row
    return best


def guess(estimate: Estimate, column: int, rows: int) -> Array:
    """Where one of this many rows nearly makes up a column: that row, standardised, up to its sign.

    Nothing in the view confirms a guess. An attacker who knows the column's meaning can tell.
    """
    image = estimate(np.eye(len(estimate.left), 1, -column))[:, 0]
    return np.asarray(image * np.sqrt((1 - 1 / rows) / max(image[column], 1e-300)))
