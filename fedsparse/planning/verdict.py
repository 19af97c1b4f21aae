"""What the measurement of the finished lists says: their variances, and which are noise.

Variances are in units of a usual column's. A figure's *error* is its standard error.
`benchmarks/calibration.py` holds all of it against the truth.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import TINY, Array
from fedsparse.planning.released import Released
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.job import Job

_QUANTILES = (0.025, 0.975)
_DRAWS, _BATCHES = 600, 10
# A figure counts as told from the noise at this many errors.
_LIKELY = 2
# So that no component is said to add nothing at all to an earlier one.
_MOST_CORRELATION = 0.97
# The relative error that stays in a variance because each column's scale is off by its own factor,
# as a share of the relative error in one column's variance.
_FROM_UNEVEN_SCALES = 0.25
# Two scores' correlation is taken to differ from the model's by at least the first. Unless the
# model is rough, as a narrowed run's is, it differs by at most the second.
_LEAST_CORRELATION_ERROR, _MOST_CORRELATION_ERROR = 0.03, 0.15
# A part is taken to be at least this share of what was expected, or of what it is a part of.
_LEAST_PART = 0.2
_LEAST_AGREEMENT = -0.25
# A variance that is worked out from an agreement has this relative error, since few lists rest
# on just one normal factor.
_FROM_AGREEMENT = 0.15
# A component is clear if all but this share of the draws put it above chance.
_DOUBT = 0.05
# A short list cannot reach the chance variance of all columns, but at most about this power of it.
_SHORT_LIST_POWER = 0.6


@dataclass(frozen=True)
class Estimate:
    values: Array
    errors: Array

    def draws(self, rng: np.random.Generator) -> Array:
        return rng.normal(self.values, self.errors, (_DRAWS, len(self.values)))

    def combined_with(self, prior: "Estimate") -> "Estimate":
        """Weighted by precision. A figure far from the prior disproves the prior's error."""
        steps = self.values - prior.values
        prior_errors = np.maximum(prior.errors, np.abs(steps) - _LIKELY * self.errors)
        weights = prior_errors**2 / (prior_errors**2 + self.errors**2)
        return Estimate(prior.values + weights * steps, self.errors * np.sqrt(weights))


@dataclass(frozen=True)
class Agreement:
    """The covariance of the signs of each list's two halves."""

    values: Array
    errors: Array

    def likely_ratio(self, z: Array) -> Array:
        return ratio_for(np.maximum(self.values + self.errors, 0), z)


def ratio_for(agreements: Array, z: Array) -> Array:
    """The variance over its own part that goes with each, if one factor underlies the list."""
    halves = np.sin(np.pi / 2 * agreements.clip(_LEAST_AGREEMENT, 1))
    # By the formula of Spearman and Brown.
    reliability = 2 * halves / (1 + halves)
    return np.asarray(1 / (1 - reliability + reliability / most_variance(z)))


@dataclass(frozen=True)
class Variances:
    """As they were released, with the means and scales that the run had until then."""

    offsets: Array
    offset_errors: Array
    expected: Array
    expected_own: Array
    shared: Array
    shared_errors: Array
    own: Array
    own_errors: Array
    cross: Array
    """The covariance of each pair of scores, row by row above the diagonal."""
    cross_errors: Array
    clipped_share: float
    """About what clipping took off, relative to the expected variance. It may be twice as much."""


@dataclass(frozen=True)
class Verdict:
    shares: Array
    """Of all variance, each beyond that of the components before it."""
    intervals: Array
    noise_components: tuple[int, ...]
    offsets: Array
    """The scores' means."""
    scale_factors: Array
    """For each list, how many times too small its columns' scales are."""


def most_variance(z: Array) -> Array:
    """Of each list's score, if its standardised columns are all the same."""
    return np.asarray(np.abs(z).sum(axis=0) ** 2)


def judge(
    job: Job,
    released: Released,
    loadings: Array,
    modelled: Array,
    agreement: Agreement,
    found: Variances,
    unit: float,
) -> Verdict:
    """The intervals come from draws of all that is uncertain, since a share is not linear in it."""
    rng = np.random.default_rng(job.seed)
    best, drawn, own_part, whole = _directly(job, released, loadings, found, rng)
    # A usual column's variance, in the units of `drawn`.
    usual = np.ones_like(own_part) if job.scale else own_part
    agreed = ratio_for(Estimate(agreement.values, agreement.errors).draws(rng), loadings)
    agreed *= usual * np.exp(rng.normal(0, _FROM_AGREEMENT, agreed.shape))
    possible = drawn
    if released.is_narrowed:
        # Its means and scales are rough, and the agreement hardly depends on them.
        best = np.minimum(best, np.quantile(agreed, _QUANTILES[1], axis=0))
        # Near full agreement, a small error would allow any variance. So no draw tops the median.
        possible = np.vstack([drawn[::2], np.minimum(agreed, np.median(agreed, axis=0))[::2]])
    if not job.scale:
        possible = possible * np.exp(rng.normal(0, released.total_error(), (_DRAWS, 1)))

    total = released.rule.total_variance / unit
    correlations = _correlations(found, modelled, np.sqrt(whole), rough=released.is_narrowed)
    intervals = (_intervals(possible, correlations, rng) / total).clip(0, 1)
    shares = _adjusted(best, correlations.values.clip(-_MOST_CORRELATION, _MOST_CORRELATION))
    shares = (shares / total).clip(intervals[:, 0], intervals[:, 1])
    by_chance = usual * _by_chance(released, loadings, shares)
    clear = _stand_out(drawn / by_chance, agreed / by_chance, rough=released.is_narrowed)
    return Verdict(
        shares=shares,
        intervals=intervals,
        noise_components=tuple((np.flatnonzero(~clear) + 1).tolist()),
        offsets=found.offsets * np.sqrt(unit),
        scale_factors=np.sqrt(own_part) if job.scale else np.ones_like(own_part),
    )


def _directly(
    job: Job, released: Released, loadings: Array, found: Variances, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Each score's variance under the true scales, and draws of it. Then its own part and the whole
    of it, under the run's scales."""
    places = np.flatnonzero(loadings.any(axis=1))
    weights = loadings[places] ** 2
    column_errors = released.relative_variance_errors(places)
    # An error in a column's mean passes for variance of its own.
    from_means = released.relative_mean_errors(places) ** 2 @ weights
    own = Estimate(found.own - from_means, np.hypot(found.own_errors, from_means / 2))
    # One in a whole score's mean passes for variance that its columns share.
    from_offsets, lost = found.offset_errors**2, found.clipped_share * found.expected
    doubts = (found.shared_errors, lost, from_means / 2, np.sqrt(2) * from_offsets)
    shared = Estimate(found.shared + lost + from_means - from_offsets, np.hypot.reduce(doubts))
    own_prior = found.expected_own * released.own_part_errors(column_errors, weights)
    best_own = own.combined_with(Estimate(found.expected_own, own_prior))
    shared_prior = Estimate(found.expected - found.expected_own, found.expected)
    if not released.is_narrowed:
        # Each column's variance was measured by then, which a narrowed run mostly guesses.
        own = best_own

    def variances(owns: Array, shareds: Array) -> Array:
        if not job.scale:
            return np.asarray(np.maximum(owns + shareds, 0))
        return np.asarray((1 + shareds / np.maximum(owns, TINY)).clip(0, most_variance(loadings)))

    own_part = np.maximum(best_own.values, _LEAST_PART * found.expected_own)
    whole = own_part + shared.combined_with(shared_prior).values
    whole = np.maximum(whole, _LEAST_PART * found.expected)
    uneven = Estimate(np.zeros_like(whole), _FROM_UNEVEN_SCALES * (column_errors @ weights))
    drawn = variances(own.draws(rng), shared.draws(rng) * np.exp(uneven.draws(rng)))
    return variances(own_part, whole - own_part), drawn, own_part, whole


def _by_chance(released: Released, loadings: Array, shares: Array) -> Array:
    """The variance that each list could have if its columns were unrelated, over one column's.

    The lists were chosen on the same rows, so that is above one.
    """
    is_short = np.count_nonzero(loadings, axis=0) < len(released.factor)
    chance = np.where(is_short, released.chance**_SHORT_LIST_POWER, released.chance)
    # As in parallel analysis, later components are held against what the earlier ones have left.
    earlier, columns = np.arange(len(shares)), len(loadings)
    left = (1 - np.cumsum(shares) + shares) * columns / (columns - earlier)
    return np.asarray(np.maximum(chance * left.clip(0, 1), 1))


def _stand_out(direct: Array, agreed: Array, *, rough: bool) -> NDArray[np.bool_]:
    """From two sets of draws of each variance over its chance. One must lie clearly above 1, and
    the other must not tell against it.

    The halves of a true component need not agree, if it contrasts columns. So they may overrule the
    direct figure only where that rests on `rough` means, whose errors pass for variance.
    """
    direct_low, direct_high = np.quantile(direct, (_DOUBT, 1 - _DOUBT), axis=0) > 1
    agreed_low, agreed_middle = np.quantile(agreed, (_DOUBT, 0.5), axis=0) > 1
    return np.asarray((agreed_low & direct_high) | (direct_low & (agreed_middle | (not rough))))


def _intervals(variances: Array, correlations: Estimate, rng: np.random.Generator) -> Array:
    """Noise in a correlation of either sign only lowers what a component adds. So the upper ends
    take each correlation as small as it may well be."""
    sizes = np.maximum(np.abs(correlations.values) - correlations.errors, 0)
    least = _adjusted(np.ones(variances.shape[1]), np.sign(correlations.values) * sizes)
    # A few draws at a time, as each takes a matrix.
    drawn = correlations.draws(rng)
    pairs = zip(np.split(variances, _BATCHES), np.split(drawn, _BATCHES), strict=True)
    low, high = np.quantile(np.vstack([_adjusted(*each) for each in pairs]), _QUANTILES, axis=0)
    high = np.maximum(high, least * np.quantile(variances, _QUANTILES[1], axis=0))
    return np.column_stack([low, high])


def _correlations(found: Variances, modelled: Array, sds: Array, *, rough: bool) -> Estimate:
    """Of each pair of scores: shrunk towards the model's, as far as all pairs bear that out."""
    earlier, later = np.triu_indices(len(sds), k=1)
    if not len(earlier):
        return Estimate(np.empty(0), np.empty(0))
    modelled_sds = np.sqrt(np.maximum(np.diag(modelled), TINY))
    prior = modelled[earlier, later] / (modelled_sds[earlier] * modelled_sds[later])
    sizes = sds[earlier] * sds[later]
    measured, errors = found.cross / sizes, found.cross_errors / sizes
    misfit = np.mean((measured - prior) ** 2 - errors**2)
    # Few pairs cannot show that the model is right to within less than their own error.
    least = max(_LEAST_CORRELATION_ERROR**2, np.mean(errors**2) / np.sqrt(len(errors)))
    error = np.sqrt(max(misfit, least))
    prior_errors = np.full_like(prior, error if rough else min(error, _MOST_CORRELATION_ERROR))
    return Estimate(measured, errors).combined_with(Estimate(prior, prior_errors))


def _adjusted(variances: Array, correlations: Array) -> Array:
    """Of one draw, or of a row for each."""
    *draws, size = variances.shape
    matrix = np.tile(np.eye(size), (*draws, 1, 1))
    earlier, later = np.triu_indices(size, k=1)
    matrix[..., earlier, later] = matrix[..., later, earlier] = correlations.clip(-1, 1)
    return np.asarray(variances * adjusted_variances(matrix))
