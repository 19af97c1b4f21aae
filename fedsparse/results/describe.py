"""Table 1, from the sums that a run has taken in any case. It asks the sites for nothing."""

from statistics import NormalDist

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.released import Estimate
from fedsparse.preparation import standardise
from fedsparse.preparation.step import Pooled
from fedsparse.stored.table1 import Figure, Table1

_ERRORS = NormalDist().inv_cdf(0.975)
# So many errors beyond what is possible, an estimate tells no more of where the truth lies.
_FURTHEST = 5

_FEWEST_VALUES = 5


def of_exact_sums(pooled: Pooled) -> Table1:
    """Of the values that are there. A result's scales differ, as they count a gap as the mean."""
    counts, rows = np.rint(pooled.totals.counts), round(float(pooled.totals.rows))
    means, squares = standardise.corrected(pooled.centre, counts, pooled.spread)
    # The result holds no mean of a column that was left out, and that of a few would be a record.
    is_left_out = np.isin(np.arange(len(counts)), pooled.rule.dropped)
    shown = np.where(is_left_out & (counts < _FEWEST_VALUES), 0, counts)
    figures = {
        "mean": np.where(shown > 0, means, np.nan),
        "sd": np.sqrt(squares / np.where(shown > 1, counts - 1, np.nan)),
        "missing_share": (rows - counts) / rows,
    }
    return Table1({name: Figure(values) for name, values in figures.items()}, "not defined")


def of_estimates(estimates: dict[str, Estimate], columns: int) -> Table1:
    figures = {}
    for name, estimate in estimates.items():
        everywhere = np.full((3, columns), np.nan)
        everywhere[:, estimate.places] = _within_limits(estimate)
        figures[name] = Figure(*everywhere)
    return Table1(figures)


def _within_limits(estimate: Estimate) -> tuple[Array, Array, Array]:
    """The figure and its interval. The figure is the median of the noise's law, cut off at the
    limits. Clipping would give a share of just zero, and so pass for an exact count."""
    from scipy.special import ndtr, ndtri

    errors, least, most = estimate.errors, estimate.least, estimate.most
    found = estimate.values.clip(least - _FURTHEST * errors, most + _FURTHEST * errors)
    middle = found + errors * ndtri(
        (ndtr((least - found) / errors) + ndtr((most - found) / errors)) / 2
    )
    low, high = (found.clip(least, most) + k * _ERRORS * errors for k in (-1, estimate.upward))
    return middle, np.maximum(low, least), np.minimum(high, most)
