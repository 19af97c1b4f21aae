"""What the one release of `gram` says. `privacy` here lists a bound for each column in turn."""

import numpy as np

from fedsparse.arrays import Array, from_triangle
from fedsparse.planning.released import Estimate
from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.preparation import standardise
from fedsparse.protocol.guarantee import Privacy
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Moments, Standardise
from fedsparse.trusted import ranges
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases.moments import GRID, sensitivity

# Of a correlation matrix, so that every direction keeps some variance.
_LEAST_EIGENVALUE = 1e-6
# A figure is stated only if the count has at most this relative error, and a standard deviation
# only if its square is so many errors above zero.
_MOST_COUNT_ERROR, _CLEAR = 0.25, 4


def ranges_of(privacy: Privacy) -> Ranges:
    return Ranges(*np.array([(bound.low, bound.high) for bound in privacy.bounds]).T)


def pooled_scale(privacy: Privacy, sites: int) -> float:
    """The standard deviation of the noise in each entry of the sum over all sites."""
    return sensitivity(len(privacy.bounds)) * ReleaseSchedule(privacy, sites).noise_for_all()


def as_gram(moments: Moments, privacy: Privacy, rule: Standardise) -> Array:
    """The Gram matrix that these moments would give after standardising, noise and all."""
    public = ranges_of(privacy)
    middle, half = public.middle, public.half_width
    change = np.hstack([(middle - rule.means)[:, None], np.diag(half)]) / rule.scales[:, None]
    return np.asarray(
        change @ from_triangle(moments.moments) @ change.T / GRID**2 / (rule.rows - 1)
    )


def estimates(total: Moments, job: Job, names: tuple[str, ...]) -> dict[str, Estimate]:
    """For Table 1. Gaps that count as the middle of a range would bias both figures, unseen."""
    assert job.privacy is not None
    privacy = ranges.listed(job.privacy, names)
    moments = from_triangle(total.moments)
    error = pooled_scale(privacy, len(job.sites)) / max(moments[0, 0], GRID**2)
    if job.fills_gaps_by_range or error > _MOST_COUNT_ERROR:
        return {}
    # In units of half a range. The count's noise is in each quotient too.
    means, squares = moments[0, 1:] / moments[0, 0], np.diag(moments)[1:] / moments[0, 0]
    variances = squares - means**2
    variance_errors = error * np.sqrt(1 + 4 * means**2 + (squares - 2 * means**2) ** 2)
    public, clear = ranges_of(privacy), np.flatnonzero(variances > _CLEAR * variance_errors)
    half, sds = public.half_width, np.sqrt(variances[clear])
    mean_errors = half * error * np.hypot(1, means)
    sd_errors = half[clear] * variance_errors[clear] / (2 * sds)
    return {
        "mean": Estimate(np.arange(len(names)), public.middle + half * means, mean_errors, *public),
        "sd": Estimate(clear, half[clear] * sds, sd_errors, 0, np.inf),
    }


def interpret(
    total: Moments, privacy: Privacy, sites: int, *, scale: bool
) -> tuple[Standardise, Array]:
    """The scaling and the pooled matrix C, from the noisy sum and public numbers alone."""
    moments = from_triangle(total.moments) / GRID**2
    noise = pooled_scale(privacy, sites) / GRID**2
    rows = max(round(moments[0, 0]), 2)
    centre = (moments[0, 1:] / rows).clip(-1, 1)
    scatter = moments[1:, 1:] - rows * np.outer(centre, centre)
    # A sum of squares below the noise cannot be told from zero, and must not be divided by.
    squares = np.minimum(np.maximum(np.diag(scatter), noise), rows)
    correlation = (scatter / np.sqrt(np.outer(squares, squares))).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    # Noise leaves negative eigenvalues, which no real data could have.
    values, vectors = np.linalg.eigh(correlation)
    factor = vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    public = ranges_of(privacy)
    middle, half = public.middle, public.half_width
    rule, diagonal = standardise.scaling(
        rows, middle + half * centre, squares * half**2, scale=scale
    )
    factor *= (np.sqrt(diagonal) / np.linalg.norm(factor, axis=1))[:, None]
    return rule, factor @ factor.T
