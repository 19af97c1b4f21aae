"""Columns in which one row stands so far out that the matrix can give that row away."""

import numpy as np
from numpy.typing import NDArray

from fedsparse.preparation import standardise
from fedsparse.protocol.session import Standardise
from fedsparse.tables import base
from fedsparse.tables.base import Values

SHARE = 0.2
"""A row stands far out if it holds more than this share of a column's sum of squares."""
# Among few rows one often holds a fifth by chance. It must then hold as much as this many usual
# rows together, but never more than the highest share.
_USUAL_ROWS, _HIGHEST_SHARE = 20, 0.45
# Below this share of the mean, a distance from it is only rounding.
_ROUNDING = 1e-14


def columns(table: Values, rule: Standardise | None, *, scaled: bool) -> NDArray[np.intp]:
    """The worst first. Where the pooled spread is not known, that of these rows stands in."""
    means = rule.means if rule else standardise.pooled_means(standardise.totals(table))
    if rule and scaled:
        squares, bar = rule.scales**2 * (rule.rows - 1), SHARE
    else:
        squares = standardise.spread(table, means).squares * (rule.scales != 0 if rule else 1)
        squares[squares <= len(table) * (_ROUNDING * means) ** 2] = 0
        bar = float(np.clip(_USUAL_ROWS / len(table), SHARE, _HIGHEST_SHARE))
    least, greatest = base.extremes(table)
    furthest = np.fmax(greatest - means, means - least)
    shares = np.nan_to_num(furthest) ** 2 / np.where(squares > 0, squares, np.inf)
    return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > bar)]
