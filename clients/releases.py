"""A site's releases under differential privacy: what may be asked, the noise, and the charge."""

from collections.abc import Sequence

from fedsparse.clients.budget import Budget, Claim
from fedsparse.clients.site import Offer, Site
from fedsparse.errors import ProtocolError
from fedsparse.privacy import noise, ranges
from fedsparse.privacy.schedule import Schedule
from fedsparse.protocol import limits
from fedsparse.protocol.message import Message, Share
from fedsparse.protocol.private import Begin, Clipped
from fedsparse.protocol.session import Finish, Invite, Release
from fedsparse.tables.base import Values


class Releases:
    def __init__(self, site: Site, offer: Offer, invite: Invite, token: str) -> None:
        assert invite.job.privacy is not None
        self._privacy, self._sites = invite.job.privacy, len(invite.job.sites)
        self._offered = offer.columns
        tables = site.table.values, offer.values(offer.columns)
        self._budget = Budget(
            site.policy, site.name, Claim(token, invite.run, self._privacy, tables)
        )
        self._budget.check()
        self._schedule = Schedule(self._privacy, self._sites) if self._privacy.releases else None
        self._made = 0
        self.unpaid = False
        self.expected: tuple[type[Message], ...] = (Begin if self._schedule else Release,)

    def join(self, columns: Sequence[str], table: Values, roster: bytes) -> None:
        self._budget.roster, self._table = roster.hex(), table
        if self._schedule:
            self._ranges = ranges.ranges(self._privacy, columns)
            self.expected = self._schedule.allowed
            return
        if self._privacy.bounds and tuple(columns) != self._offered:
            raise ProtocolError("the roster's columns are not those that the noise is sized for")
        if len(columns) > limits.GRAM_FEATURES:
            raise ProtocolError("the Gram matrix asked for is beyond the size limit")
        self._privacy = ranges.listed(self._privacy, columns)
        self._made, self.unpaid, self.expected = 1, True, (Finish,)

    def advance(self, query: Clipped) -> None:
        assert self._schedule is not None
        self._schedule.advance(query)
        self._made, self.unpaid = self._schedule.made, True
        self.expected = self._schedule.allowed or (Finish,)

    def draw(self, query: Release | Clipped) -> Share:
        self._budget.require_undrawn(self._made - 1)
        if isinstance(query, Release):
            return noise.release(self._table, self._privacy, self._sites)
        assert self._schedule is not None
        return self._schedule.release(self._table, *self._ranges, query)

    def pay(self, reply: bytes) -> None:
        """By the digest of the reply that holds the release, before it is sent."""
        if self.unpaid:
            self._budget.spend(reply, self._made - 1)
            self.unpaid = False
