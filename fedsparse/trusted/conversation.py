"""A site's side of a private run. It has no exact path.

The rows and their covariates are used in one place, `_answer`, and only through a measurement.
Everything else goes by the requests, the policy and the account, so no refusal can depend on a row.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from fedsparse.errors import ProtocolError
from fedsparse.identity import abilities
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Message, Query, Share, array_fields
from fedsparse.protocol.private import Begin
from fedsparse.protocol.session import Finish, Invite, Ready, Release, Roster
from fedsparse.tables.base import Values
from fedsparse.trusted import masks, measurements, options, ranges, releases
from fedsparse.trusted.account import Account, Claim
from fedsparse.trusted.filter import PrivacyFilter
from fedsparse.trusted.handshake import Conversation, out_of_order
from fedsparse.trusted.party import Party
from fedsparse.trusted.table import SealedTable

Seal = Callable[[Job], SealedTable]
"""Admission, which is outside this package. docs/core.md says what it must keep to."""


class PrivateConversation(Conversation):
    def __init__(self, party: Party, secret: str, token: str, seal: Seal) -> None:
        super().__init__(party, secret)
        self._token, self._seal = token, seal
        self._owes = False

    def _accept(self, invite: Invite) -> None:
        job, privacy, party = invite.job, invite.job.privacy, self._party
        assert privacy is not None
        options.require_declared(job)
        options.require_declared(privacy)
        claim = Claim(self._token, invite.run, privacy, party.study.name if party.study else None)
        self._account = Account(party.policy, party.name, claim)
        self._account.require_room()
        self._privacy, self._may_adapt = privacy, party.policy.lets_adapt(job)
        self._filter = PrivacyFilter(privacy, may_adapt=self._may_adapt)
        # Without masks, `Job` demands that all other sites count as colluding.
        self._honest_sites = len(job.sites) - privacy.colluders
        self._table = self._seal(job)
        self.offered, self.alleles = self._table.offered, self._table.alleles

    def _abilities(self) -> list[str]:
        if not self._may_adapt:
            return super()._abilities()
        kinds = releases.KINDS.items()
        lines = {abilities.to_release(request.kind, kind.since) for request, kind in kinds}
        return [*sorted(lines), *super()._abilities()]

    def _check_order(self, number: int, request: Message) -> None:
        """The roster, releases until the run's rho is used up, and then the result."""
        if not self.columns:
            due = type(request) is (Begin if self._privacy.releases else Release)
        elif self._filter.spent < 1:
            due = type(request) in releases.KINDS and not isinstance(request, Roster)
        else:
            due = type(request) is Finish and self.finish is None
        if not due:
            raise out_of_order(request)

    def _receive(self, request: Message, digest: bytes) -> None:
        # The one release of `gram` is asked for by its roster.
        if isinstance(request, Roster):
            self._account.roster = digest.hex()
            self._to_rows = options.to_rows(self.job, self._table, self.columns)
            self._covariates = options.covariates(self.job, self._table, self.columns)
            self._has_ranges = ranges.are_public(self._privacy, genotypes=bool(self.alleles))
            self._ranges = ranges.Ranges.endless(len(self.columns))
            if self._has_ranges:
                self._ranges = ranges.ranges(self._privacy, self.columns)
        if isinstance(request, Query):
            self._plan_release(request)

    def _plan_release(self, request: Query[Any]) -> None:
        statistic = releases.statistic(request, self._ranges, self._covariates)
        allowed = self._filter.admit(request)
        if not (self._filter.adaptive or self._has_ranges):
            raise ranges.lacking()
        stability = self._to_rows.stability
        self._measurement = measurements.of(statistic, stability, allowed, self._honest_sites)
        if not self._measurement.rho <= allowed:
            raise ProtocolError("that release would cost more than its share")
        self._owes = True

    @cached_property
    def _rows(self) -> Values:
        return self._to_rows.function(self._table.values)

    def _answer(self, number: int, request: Message) -> Message:
        if not isinstance(request, Query):
            return Ready()
        self._account.require_undrawn(self._filter.made - 1)
        noisy = self._measurement.function(self._rows)
        schema: type[Share] = request.share()
        if self._masker is None:
            (field,) = array_fields(schema)
            return schema.model_validate({field: noisy.astype(float)})
        ring = masks.WholeNumbers(len(self.job.sites))
        return self._masker.mask(schema, ring.encode(noisy), ring, number, self.history)

    @property
    def owes(self) -> bool:
        return self._owes

    def charge(self, reply: bytes) -> None:
        self._account.charge(reply, self._filter.made - 1, float(self._filter.spent))
        self._owes = False
