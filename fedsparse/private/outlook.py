"""What to expect of `private`, from the sizes and the noise alone.

Variances are in units of one column's, so they add up to n, the number of columns.
"""

import math
from dataclasses import dataclass
from typing import Self

from fedsparse.private.schedule import ReleaseSchedule
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job

_COLUMNS_PER_COMPONENT = 80


@dataclass(frozen=True)
class Outlook:
    square: bool
    """Whether one square is to be released, rather than products."""
    reach: float
    """Rows are clipped at this multiple of their usual length."""
    lost: float
    """A component with no more variance than this drowns in the noise."""
    kept: float
    """One with this much keeps about nine tenths of it."""

    @classmethod
    def of(cls, job: Job, rows: float, n: int) -> Self:
        assert job.privacy is not None
        schedule, plan = ReleaseSchedule(job.privacy, len(job.sites)), job.privacy.releases
        assert plan is not None
        noise = schedule.pooled_noise(sum(plan.products) + plan.scores) * n / rows
        # The largest eigenvalue of the noise in a square of rows that have their usual length.
        blur = math.sqrt(2 * n) * noise
        # Clipping costs a bias and saves noise, so the less noise there is, the less is clipped.
        squared_reach = min(max(0.5 / math.sqrt(blur), 0.6), 25)
        # An error in the means passes for a component of about this size.
        false = (schedule.pooled_noise(sum(plan.sums[::2])) * n / rows) ** 2
        few = n <= _COLUMNS_PER_COMPONENT * job.components or blur < 1
        if few and n <= limits.SQUARED_FEATURES:
            blur *= max(squared_reach, 1)
            return cls(True, math.sqrt(squared_reach), blur / 2 + false, 2 * (blur + false))
        unit = job.components * noise**2
        return cls(False, math.sqrt(squared_reach), max(5 * unit, 2 * false), 30 * unit + 2 * false)
