"""The server's copy of the sites' privacy filter: what may come next, and with what noise."""

import math
from fractions import Fraction

from fedsparse.protocol.guarantee import Privacy
from fedsparse.protocol.message import Message
from fedsparse.protocol.private import ALL_PARTS, Clipped
from fedsparse.trusted.filter import PrivacyFilter
from fedsparse.trusted.measurements import site_multiplier


class ReleaseSchedule:
    """Noise is given as a standard deviation over the release's sensitivity."""

    def __init__(self, privacy: Privacy, sites: int) -> None:
        self._privacy, self._sites = privacy, sites
        self._filter = PrivacyFilter(privacy, may_adapt=True)
        self.latest_rho = self._filter.rho

    def advance(self, query: Clipped) -> None:
        self.latest_rho = self._filter.admit(query)

    @property
    def rho(self) -> float:
        return self._filter.rho

    @property
    def made(self) -> int:
        return self._filter.made

    @property
    def releases_left(self) -> int:
        return self._filter.releases_left

    @property
    def parts_left(self) -> int:
        return math.ceil((1 - self._filter.spent) * ALL_PARTS)

    @property
    def next_fixed(self) -> tuple[type[Message], ...]:
        unfinished = (each for each in self._filter.schedules if len(each) > self.made)
        return tuple(each[self.made][0] for each in unfinished)

    @property
    def last_sum(self) -> bool:
        assert self._privacy.releases is not None
        return self.made == len(self._privacy.releases.sums) - 1

    def share_of_the_rest(self, query: Clipped) -> float:
        """What this request takes in the fixed schedule, over what is left of that."""
        share = dict(each[self.made] for each in self._filter.schedules)[type(query)]
        return float(share / (1 - self._filter.spent))

    def site_noise(self, parts: int | None = None) -> float:
        """One site's, for the latest release or for so many parts of the fixed schedule."""
        rho = self.latest_rho
        if parts and (plan := self._privacy.releases):
            rho = self._filter.rho * float(Fraction(parts, plan.parts))
        return site_multiplier(rho, self._sites - self._privacy.colluders)

    def pooled_noise(self, parts: int | None = None) -> float:
        return self.site_noise(parts) * math.sqrt(self._sites)

    def noise_for_all(self) -> float:
        """All sites' together, if one release took the whole privacy loss."""
        own = site_multiplier(self._filter.rho, self._sites - self._privacy.colluders)
        return own * math.sqrt(self._sites)
