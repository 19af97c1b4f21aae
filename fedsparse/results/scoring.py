"""Scores for rows that may lack some of a run's features, or most of their values."""

from collections.abc import Sequence

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.preparation import regression, site_centring, standardise
from fedsparse.protocol.adjustment import Adjustment
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.base import Places, Values
from fedsparse.tables.table import Table
from fedsparse.trusted import ranges

MOSTLY = 0.5
"""A row is mostly gaps if it lacks more than this share of the listed features."""
# A score is left empty if the values at hand hold under this share of what it rests on.
_LEAST_WEIGHT = 1e-6


def as_the_run_took(values: Values, names: Sequence[str], job: Job) -> Values:
    """A private run limits each value to its public range, and its means and scales follow."""
    if not (job.privacy and ranges.are_public(job.privacy, genotypes=False)):
        return values
    public, (least, most) = ranges.ranges(job.privacy, names), base.extremes(values)
    if job.fills_gaps_by_range and base.incomplete(values).any():
        values = np.where(np.isnan(whole := base.dense(values)), public.middle, whole)
    if (least < public.low).any() or (most > public.high).any():
        values = base.dense(values).clip(public.low, public.high)
    return values


def adjusted(
    values: Values,
    table: Table,
    job: Job,
    stated: Adjustment | None,
    places: Places,
    observer: Observer,
    term_means: Sequence[float] = (),
) -> Values:
    """The table's values in the run's columns at these places, less its covariates' effects.

    `term_means` are those of the site that the rows come from, if it was centred on its own.
    """
    if stated is None:
        design = regression.design_matrix(table, regression.terms_of(table, job))
        if len(values) < (needed := site_centring.FEWEST_ROWS + design.shape[1]):
            raise InputError(
                f"A private run has no coefficients, so {table.source} is adjusted by its own "
                f"rows. That takes {needed}, and it has {len(values)}. Score them together with "
                "the other rows of their site."
            )
        observer.notice(f"{table.source} is adjusted by its own least squares")
        return regression.by_own_fit(values, design)
    if unknown := regression.unknown_cells(table.covariates, stated.terms):
        observer.warning(
            f"{table.source} has values of {unknown} of a kind that no row of the run had. They "
            "count as missing, so those rows are not adjusted for them."
        )
    design = regression.design_matrix(table, stated.terms)
    about = np.array(term_means) if term_means else regression.centres(design, stated, job)
    return regression.adjusted(values, design, about, stated, places)


def scores(values: Values, means: Array, scales: Array, loadings: Array) -> tuple[Array, list[int]]:
    """Gives the scores, and the rows that are mostly gaps. NaN marks a score that has no values.

    `loadings` may be only some rows of the run's. A gap takes the mean, as it did in the run. That
    draws a score towards zero, so a row that is mostly gaps is fitted on the values that it has.
    """
    found = standardise.scores(values, means, scales, loadings)
    if not np.allclose(loadings.T @ loadings, np.eye(loadings.shape[1])):
        found = _fitted(found, loadings)
    thin, start = [], 0
    for block in base.blocks(values):
        gaps = np.isnan(block)
        for row in np.flatnonzero(gaps.mean(axis=1) > MOSTLY).tolist():
            held = ~gaps[row]
            entries = (block[row, held] - means[held]) / scales[held]
            found[start + row] = _fitted(entries[None] @ loadings[held], loadings[held])[0]
            thin.append(start + row)
        start += len(block)
    return found, thin


def _fitted(products: Array, loadings: Array) -> Array:
    """The least-squares scores, from the rows' products with these rows of the loadings."""
    weights = loadings.T @ loadings
    fitted = products @ np.linalg.pinv(weights, _LEAST_WEIGHT, hermitian=True)
    return np.where(np.diag(weights) > _LEAST_WEIGHT, fitted, np.nan)
