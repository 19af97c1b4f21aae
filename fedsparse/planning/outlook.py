"""What to expect of `private`, from the sizes and the noise alone.

Variances are in units of one column's, so they add up to the number of columns. The constants are
rules of thumb, set by hand. `benchmarks/private.py` shows how they fare on heart, breast cancer and
genotypes. None of them bears on the guarantee.
"""

import math
from dataclasses import dataclass
from typing import Self

from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.trusted.differences import sensitivity_factor

# Up to this width, one square is more accurate than products that share its budget.
_COLUMNS_PER_COMPONENT = 80
# Clipping costs a bias and saves noise. So the squared radius is this factor over the root of the
# noise's eigenvalue, within these limits.
_RADIUS_FACTOR, _LEAST_SQUARED_RADIUS, _MOST_SQUARED_RADIUS = 0.5, 0.6, 25
# With products, a component is lost below the first multiple of the noise's variance, and is kept
# above the second.
_LOST_BELOW, _KEPT_ABOVE = 5, 30
# The same on the narrowing strategy, as shares of all variance, in units of the root of the number
# of components over the strength (see `Budget.strength`).
_NARROWED_LOST, _NARROWED_KEPT = 4, 20
# Where the two strategies did equally well in simulations on twelve tables: a square's columns for
# each unit of strength, and the products' entries for each unit of its square.
_SQUARE_CAPACITY, _PRODUCTS_CAPACITY = 0.25, 3e-4
_TOO_FEW_TO_NARROW = 16
# Below this strength, even a few columns' ranges and scales take most of the budget.
_ENOUGH_FOR_SCALES = 120


@dataclass(frozen=True)
class Outlook:
    square: bool
    """Whether one square is to be released, rather than products."""
    radius: float
    """Rows are clipped at this multiple of their usual length."""
    lost: float
    """A component with no more variance than this drowns in the noise."""
    kept: float
    """One with this much keeps about nine tenths of it."""

    @classmethod
    def of(cls, job: Job, rows: float, columns: int) -> Self:
        """For the strategy that the server would pick."""
        if not (job.may_adapt and should_narrow(job, rows, columns)):
            return cls.whole(job, rows, columns)
        unit = columns * math.sqrt(job.components) / strength(job, rows)
        return cls(square=False, radius=1.0, lost=_NARROWED_LOST * unit, kept=_NARROWED_KEPT * unit)

    @classmethod
    def whole(cls, job: Job, rows: float, columns: int) -> Self:
        assert job.privacy is not None
        schedule = ReleaseSchedule(job.privacy, len(job.sites))
        plan = job.privacy.releases
        assert plan is not None
        rows /= handicap(job)
        entry_noise = schedule.pooled_noise(sum(plan.products) + plan.scores) * columns / rows
        # The largest eigenvalue of a symmetric matrix of such noise, by the semicircle law.
        noise_eigenvalue = math.sqrt(2 * columns) * entry_noise
        squared_radius = _RADIUS_FACTOR / math.sqrt(noise_eigenvalue)
        squared_radius = min(max(squared_radius, _LEAST_SQUARED_RADIUS), _MOST_SQUARED_RADIUS)
        radius = math.sqrt(squared_radius)
        # An error in the means passes for a component of about this variance.
        from_means = (schedule.pooled_noise(sum(plan.sums[::2])) * columns / rows) ** 2
        narrow = columns <= _COLUMNS_PER_COMPONENT * job.components
        if (narrow or noise_eigenvalue < 1) and columns <= limits.SQUARED_FEATURES:
            noise_eigenvalue *= max(squared_radius, 1)
            # A component shows from half the noise's eigenvalue on, and is clear at twice.
            lost = noise_eigenvalue / 2 + from_means
            kept = 2 * (noise_eigenvalue + from_means)
            return cls(square=True, radius=radius, lost=lost, kept=kept)
        noise_variance = job.components * entry_noise**2
        lost = max(_LOST_BELOW * noise_variance, 2 * from_means)
        kept = _KEPT_ABOVE * noise_variance + 2 * from_means
        return cls(square=False, radius=radius, lost=lost, kept=kept)


def should_narrow(job: Job, rows: float, columns: int) -> bool:
    """Whether the narrowing strategy can be expected to do better than the whole one."""
    own_strength = strength(job, rows)
    components = job.components
    if columns <= _TOO_FEW_TO_NARROW:
        return False
    if Outlook.whole(job, rows, columns).square:
        return columns > _SQUARE_CAPACITY * own_strength * math.sqrt(components)
    return bool(job.nonzeros) or columns * components > _PRODUCTS_CAPACITY * own_strength**2


def should_search_within(job: Job, rows: float, columns: int) -> bool:
    """Within sites: whether the run is too weak to measure every column's scale as well."""
    own_strength = strength(job, rows)
    capacity = _SQUARE_CAPACITY * own_strength * math.sqrt(job.components)
    is_weak = columns > capacity or own_strength < _ENOUGH_FOR_SCALES
    return job.scale and (is_weak or should_narrow(job, rows, columns))


def strength(job: Job, rows: float) -> float:
    """As `Budget.strength`, before a run."""
    assert job.privacy is not None
    return rows / ReleaseSchedule(job.privacy, len(job.sites)).noise_for_all() / handicap(job)


def handicap(job: Job) -> float:
    """How many times more noise its releases have than those over rows."""
    return sensitivity_factor(acute=False) if job.within_sites else 1
