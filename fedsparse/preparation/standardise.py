"""Pooled centring and scaling, in two passes of sums. NaN marks a missing value."""

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError, ProtocolError
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Spread, Standardise, Totals
from fedsparse.tables import base
from fedsparse.tables.base import Centred, Compact, Values

# A scatter is only rounding if it is below this share of the mean for each value, or this share of
# the scatter before its correction, or too small to square.
_OF_THE_MEAN, _OF_THE_SCATTER, _SMALLEST_SQUARES = 1e-15, 1e-9, 1e-270
# Squares of these must stay finite, and above zero.
_LARGEST_TOTAL_VARIANCE, _SMALLEST_SCALE = 1e150, 1e-145
# The rule's means may differ from those of the round before by this share of the column's size.
_CORRECTION = 1e-6


def totals(table: Values) -> Totals:
    sums = table.total(lambda x, _: x) if isinstance(table, Compact) else np.nansum(table, axis=0)
    return Totals(rows=np.array(float(len(table))), counts=base.counts(table), sums=sums)


def pooled_means(total: Totals) -> Array:
    return total.sums / np.maximum(total.counts, 1)


def spread(table: Values, means: Array) -> Spread:
    if isinstance(table, Compact):
        return Spread(
            deviations=table.total(lambda x, j: x - means[j]),
            squares=table.total(lambda x, j: (x - means[j]) ** 2),
        )
    centred = _centre(table, means)
    return Spread(deviations=centred.sum(axis=0), squares=np.einsum("ij,ij->j", centred, centred))


def pooled_scaling(total: Totals, scatter: Spread, *, scale: bool) -> tuple[Standardise, Array]:
    """The scaling, and the diagonal of the pooled matrix C that it leads to."""
    means, squares = corrected(pooled_means(total), total.counts, scatter)
    return scaling(round(float(total.rows)), means, squares, scale=scale)


def corrected(centre: Array, counts: Array, scatter: Spread) -> tuple[Array, Array]:
    """The means, and the sums of squares about them, from the scatter about a nearby centre."""
    counts = np.maximum(counts, 1)
    drift = scatter.deviations / counts
    means = centre + drift
    squares = scatter.squares - drift * scatter.deviations
    rounding = counts * (_OF_THE_MEAN * means) ** 2 + _SMALLEST_SQUARES
    varies = squares > np.maximum(rounding, _OF_THE_SCATTER * scatter.squares)
    return means, np.where(varies, squares, 0.0)


def scaling(rows: int, means: Array, squares: Array, *, scale: bool) -> tuple[Standardise, Array]:
    """From each column's sum of squares about its mean, which is zero if it is constant."""
    varies = squares > 0
    if rows < 2 or not varies.any():
        raise InputError(
            f"No column varies over the {rows} row(s) that the sites hold together. "
            "Check the files, --columns and --missing."
        )
    # Dividing by all rows, not just those with a value, keeps every correlation within 1.
    variances = squares / (rows - 1)
    diagonal = np.ones(np.count_nonzero(varies)) if scale else variances[varies]
    scales = np.sqrt(variances) if scale else varies.astype(np.float64)
    total = float(diagonal.sum())
    if total > _LARGEST_TOTAL_VARIANCE:
        raise InputError("The values are too large to use unscaled. Drop --no-scale, or rescale.")
    return Standardise(rows=rows, means=means, scales=scales, total_variance=total), diagonal


def require_possible_means(means: Array) -> None:
    if np.abs(means).max() > 2 * limits.MAGNITUDE:
        raise ProtocolError("the means are larger than any site's values may be")


def require_possible(rule: Standardise, centre: Array, job: Job) -> None:
    """By what is public alone, so that refusing says nothing about the site's rows.

    `centre` holds the means of the round before, which the rule may only correct for rounding.
    """
    require_possible_means(rule.means)
    varies = rule.scales != 0
    scales, means = rule.scales[varies], rule.means[varies]
    if min(rule.features, rule.rows - 1) < job.components or rule.rows < len(job.sites):
        raise ProtocolError("the scales or the row count leave too little for this job")
    if not job.scale:
        consistent, scales = bool((scales == 1).all()), np.asarray(np.sqrt(rule.total_variance))
    else:
        within = _SMALLEST_SCALE < scales.min() <= scales.max() < 4 * limits.MAGNITUDE
        consistent = bool(within) and rule.total_variance == rule.features
    drift = np.abs(means - centre[varies])
    sizes = np.abs(means) + scales * np.sqrt(rule.rows)
    if not consistent or (drift > _CORRECTION * sizes).any():
        raise ProtocolError("no table has these means and scales and this total variance")


def standardised(table: Array, rule: Standardise) -> Array:
    """The varying columns, scaled so that the sites' Gram matrices add up to the pooled C."""
    varies = rule.scales != 0
    result = _centre(table if varies.all() else table[:, varies], rule.means[varies])
    result /= rule.scales[varies] * np.sqrt(rule.rows - 1)
    return result


def operator(table: Values, rule: Standardise) -> Array | Centred:
    """The same, but a compact table stays so."""
    if not isinstance(table, Compact):
        return standardised(table, rule)
    varies = np.flatnonzero(rule.scales)
    weights = 1 / (rule.scales[varies] * np.sqrt(rule.rows - 1))
    return table.take(varies).centred(rule.means[varies], weights)


def scores(table: Values, means: Array, scales: Array, loadings: Array) -> Array:
    """Summed row by row: a matrix product's last bits would depend on the size of the batch."""
    if isinstance(table, Compact):
        return table.centred(means, 1 / scales).times(loadings)
    rows = _centre(table, means) / scales
    return np.stack([(rows * component).sum(axis=1) for component in loadings.T], axis=1)


def _centre(table: Array, means: Array) -> Array:
    """A missing value takes the mean."""
    centred = np.subtract(table, means, order="C")
    centred[np.isnan(centred)] = 0.0
    return centred
