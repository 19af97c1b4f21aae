"""The server's view of a run's privacy loss: what is left of it, and what a share of it buys."""

import math

from fedsparse.planning.reading import RowCount
from fedsparse.planning.schedule import ReleaseSchedule
from fedsparse.protocol.job import ADAPTIVE_ROUNDS
from fedsparse.protocol.private import ALL_PARTS

# A release of a few numbers takes no less and no more of the whole than this.
_LEAST_SMALL, _MOST_SMALL = 0.001, 0.025
# Four releases measure the lists, and one may hold them against a reference's.
_FINAL_RELEASES = 5
# A run has more strength than it needs from this many times the root of its columns on. Set by
# hand, near where `column_moments.py` begins to widen its radius for safety alone.
_AMPLE_STRENGTH = 800


class Budget:
    """A *share* here is a fraction of the run's whole rho."""

    def __init__(
        self, schedule: ReleaseSchedule, count: RowCount, handicap: float = 1, whole: float = 1
    ) -> None:
        """The releases to be planned have `handicap` times the noise of one over the rows. Shares
        are of this `whole` part of the run's rho."""
        self._schedule, self._count = schedule, count
        self._handicap, self.whole = handicap, whole

    def rest(self) -> "Budget":
        """What is left, as if it were a run's own."""
        return Budget(self._schedule, self._count, self._handicap, self.whole * self.left)

    @property
    def rho(self) -> float:
        return self._schedule.rho * self.whole

    @property
    def left(self) -> float:
        return self._schedule.parts_left / ALL_PARTS / self.whole

    def spare_releases(self, reserved: int) -> int:
        """Sites limit the number of releases as well as their cost. This many are still free, if
        `reserved` are kept for the search and `_FINAL_RELEASES` for measuring what it finds."""
        return max(self._schedule.releases_left - reserved - _FINAL_RELEASES, 0)

    @property
    def strength(self) -> float:
        """A signal-to-noise ratio: the rows, over the noise of one release with the whole rho.

        With a share f, an average of a columns has an error of sqrt(a / f) / strength, in units of
        a row's usual entry. All choices of sizes follow from that.
        """
        noise = self._schedule.noise_for_all() * self._handicap / math.sqrt(self.whole)
        return self._count.rows / noise

    @property
    def rows_left(self) -> float:
        """Less of the privacy loss is as good as fewer rows."""
        return self._count.rows * math.sqrt(self.left * self.whole)

    def error(self, columns: int, share: float) -> float:
        return math.sqrt(columns / share) / self.strength

    def radius_for_error(self, error: float, share: float, columns: int) -> float:
        """The radius at which an average has this error. A wider one clips fewer rare values.

        If the error stayed fixed, more rows would never make a run more exact. So strength beyond
        the ample is split: four times as much doubles the radius and halves the error."""
        surplus = max(self.strength / (_AMPLE_STRENGTH * math.sqrt(columns)), 1)
        return error / self.error(1, share) / math.sqrt(surplus)

    def share_for_error(self, error: float) -> float:
        """The share that gives the average of a single number this error, within limits."""
        needed = (self.strength * error) ** -2
        return min(max(needed, _LEAST_SMALL), _MOST_SMALL)

    def parts(self, share: float) -> int:
        """Never so many that the releases which may still follow could not have one each."""
        spare = self._schedule.parts_left - (ADAPTIVE_ROUNDS - self._schedule.made)
        return max(min(round(share * self.whole * ALL_PARTS), spare), 1)

    @property
    def all_parts_left(self) -> int:
        return self._schedule.parts_left
