"""A site's side of the exchange with a server: which request may come next, and its answer."""

from typing import Any

import numpy as np

from fedsparse.algorithms.base import SiteHalf
from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.clients.budget import Budget
from fedsparse.clients.policy import refuse
from fedsparse.clients.site import Site
from fedsparse.data import standardise
from fedsparse.data.columns import require_offered
from fedsparse.errors import ProtocolError, RefusedError
from fedsparse.geometry.stiefel import orthonormality_error
from fedsparse.privacy import members, noise, secure_sum
from fedsparse.privacy.fixed_point import ring_for
from fedsparse.protocol import limits
from fedsparse.protocol.message import Message, Query, Share, Sizes
from fedsparse.protocol.session import (
    Centre,
    Count,
    Finish,
    Hello,
    Invite,
    Ready,
    Release,
    Roster,
    Standardise,
)
from fedsparse.protocol.solving import Dssal1Step, Multiply, SendGram, job_sizes
from fedsparse.runs.checkpoint import Checkpoint
from fedsparse.runs.loadings import Loadings


class Conversation:
    """Its state follows from the requests alone, so reading them again restores it."""

    def __init__(self, site: Site, checkpoint: Checkpoint) -> None:
        assert checkpoint.secret is not None
        self._site, self._secret = site, checkpoint.secret
        self._budget = Budget(site.policy, site.name, checkpoint.token)
        self._expected: tuple[type[Message], ...] = (Invite,)
        self._sizes: Sizes = {}
        self._total_variance = 0.0
        self._history = b""
        self._masker: secure_sum.Masker | None = None
        self._half: SiteHalf | None = None
        self.rounds = 0
        self.loadings: Loadings | None = None

    def respond(self, number: int, request: Message, digest: bytes) -> Message:
        answer = self.absorb(number, request, digest)
        if isinstance(request, Release):
            job = self._job
            assert job.privacy is not None
            self._budget.spend(job.privacy, self._run)
            answer = noise.release(self._values, job.privacy, len(job.sites))
        if isinstance(request, Query) and self._job.secure_aggregation:
            assert self._masker is not None
            assert isinstance(answer, Share)
            ring = ring_for(request, self._sizes, len(self._job.sites), self._total_variance)
            return self._masker.mask(answer, ring, number, self._history)
        return answer

    def absorb(self, number: int, request: Message, digest: bytes) -> Message:
        """Advance the state, and give the answer before any noise or mask."""
        if number != self.rounds + 1:
            raise ProtocolError(f"round {number} came where round {self.rounds + 1} was due")
        if type(request) not in self._expected:
            raise ProtocolError(f"{request.kind} is not part of this job at this point")
        if self.rounds and number > self._job.round_limit:
            raise refuse("max_rounds", f"the server went past its {self._job.round_limit} rounds")
        request.check_shapes(self._sizes)
        self.rounds = number
        self._history = secure_sum.extend_history(self._history, digest)
        match request:
            case Invite():
                return self._greet(request, digest)
            case Roster():
                self._join(request)
                self._expected = (Finish,) if self._job.privacy else (Centre,)
                return Ready() if self._job.privacy else standardise.totals(self._values)
            case Centre():
                self._expected = (Standardise,)
                return standardise.spread(self._values, request.means)
            case Standardise():
                self._standardise(request)
            case Finish():
                self._expected = ()
                self.loadings = Loadings(self._columns, request.loadings)
            case Query():
                return self._solve(request)
        return Ready()

    def _greet(self, invite: Invite, digest: bytes) -> Hello:
        site = self._site
        self._job, self._run, self._invitation = invite.job, invite.run, digest
        if site.name not in invite.job.sites or invite.job.algorithm not in SERVER_ALGORITHMS:
            raise ProtocolError("the job does not name this site and a server algorithm")
        self._offered = site.offer(invite.job)
        if invite.job.privacy:
            self._budget.check(invite.job.privacy)
        self._expected = (Release,) if invite.job.privacy else (Count,)
        member = members.enrol(site.identity, secure_sum.exchange_key(self._secret), digest)
        return Hello(site=site.name, member=member, columns=self._offered)

    def _join(self, roster: Roster) -> None:
        site, job = self._site, self._job
        position = job.sites.index(site.name)
        exchange_keys = [member.exchange_key for member in roster.members]
        try:
            if len(roster.members) != len(job.sites):
                raise ProtocolError("the roster does not list the job's sites")
            if exchange_keys[position] != secure_sum.exchange_key(self._secret):
                raise ProtocolError("the roster does not hold this site's own key")
            fingerprints = {
                name: members.check_member(member, name, site.identity.authority, self._invitation)
                for name, member in zip(job.sites, roster.members, strict=True)
            }
        except ProtocolError as error:
            raise RefusedError("identity", f"The roster cannot be trusted: {error}.") from None
        site.policy.check_pins(fingerprints)
        if job.secure_aggregation:
            self._masker = secure_sum.Masker(self._secret, exchange_keys, position, self._run)
        require_offered(roster.columns, self._offered)
        if job.privacy and roster.columns != self._offered:
            raise ProtocolError("the roster's columns are not those that the noise is sized for")
        self._columns = roster.columns
        self._values = site.table.matrix(site.table.named(roster.columns), job.missing)
        self._sizes = job_sizes(len(roster.columns), len(roster.columns), job.components)

    def _standardise(self, rule: Standardise) -> None:
        if (rule.scales < 0).any() or rule.features < self._job.components:
            raise ProtocolError("the scales are negative, or leave too few columns")
        half = SERVER_ALGORITHMS[self._job.algorithm].site
        self._half = half(standardise.standardised(self._values, rule), self._job)
        self._values = np.empty((0, 0))
        self._sizes = job_sizes(len(self._columns), rule.features, self._job.components)
        self._total_variance, self._features = rule.total_variance, rule.features
        self._expected = (*half.queries, Finish)

    def _solve(self, query: Query[Any]) -> Share:
        assert self._half is not None
        if isinstance(query, Multiply | Dssal1Step) and not orthonormality_error(query.z) < 1e-8:
            raise ProtocolError("the block to multiply by is not orthonormal")
        if isinstance(query, SendGram) and self._features > limits.GRAM_FEATURES:
            raise ProtocolError("the Gram matrix asked for is beyond the size limit")
        return self._half.answer(query)
