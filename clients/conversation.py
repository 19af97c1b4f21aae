"""A site's side of the exchange with a server: which request may come next, and its answer."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from fedsparse.algorithms.base import SiteHalf
from fedsparse.algorithms.registry import PRIVATE, SERVER_ALGORITHMS
from fedsparse.clients.journal import Journal
from fedsparse.clients.policy import refuse
from fedsparse.clients.releases import Releases
from fedsparse.clients.site import Site
from fedsparse.data import screen, standardise
from fedsparse.errors import ProtocolError, RefusedError
from fedsparse.geometry.stiefel import orthonormality_error
from fedsparse.observer import Observer
from fedsparse.privacy import attestation, members, secure_sum
from fedsparse.privacy.contribution import Contribution
from fedsparse.privacy.fixed_point import GenotypeRing, Ring, ring_for
from fedsparse.protocol import limits
from fedsparse.protocol.message import Message, Query, Share, Sizes
from fedsparse.protocol.peers import Probe, Verify
from fedsparse.protocol.private import Clipped
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import (
    Centre,
    Count,
    Finish,
    Hello,
    Invite,
    Ready,
    Release,
    Roster,
    Screen,
    Standardise,
)
from fedsparse.protocol.solving import Dssal1Step, Multiply, SendGram, job_sizes
from fedsparse.runs.disclosure import announce, describe, warn_site
from fedsparse.runs.loadings import Loadings
from fedsparse.tables import base
from fedsparse.text import listing

# The probe and the check stand in for a server's last product, and hold no more directions.
_AMONG_PEERS: dict[type[Message], int] = {Multiply: -1, Verify: 1, Finish: 2}
# Well above any spread that an honest server takes for rounding, in `standardise.corrected`.
_RELATIVE_ROUNDING, _SMALLEST_SPREAD = 1e-8, 1e-100


class Conversation:
    """Its state follows from the requests alone, so reading them again restores it."""

    def __init__(self, site: Site, journal: Journal) -> None:
        self._journal, checkpoint = journal, journal.checkpoint
        assert checkpoint.secret is not None
        self._site, self._secret = site, checkpoint.secret
        self._exchange_key = secure_sum.exchange_key(self._secret)
        self._token = checkpoint.token
        self._expected: tuple[type[Message], ...] = (Invite,)
        self._sizes: Sizes = {}
        self.history = b""
        self._contribution: Contribution | None = None
        self._releases: Releases | None = None
        self.rounds = 0
        self.rule: Standardise | None = None
        self.loadings: Loadings | None = None
        self.objection: RefusedError | None = None
        """A fault of the server's that the site must not admit to having noticed."""

    def respond(self, number: int, request: Message, digest: bytes) -> Message:
        self.absorb(number, request, digest)
        if self._site.study and isinstance(request, Invite | Query):
            self._site.study.require_current()
        if isinstance(request, Invite):
            member = members.enrol(self._site.identity, self._exchange_key, digest)
            study = self._site.study
            return Hello(
                site=self._site.name,
                member=member,
                columns=self._offered,
                alleles=self._offer.alleles,
                study=study.fingerprint if study else None,
            )
        if isinstance(request, Roster):
            self._require_current()
        if isinstance(request, Standardise):
            self._warn(request)
        if not isinstance(request, Query):
            return Ready()
        if self._contribution is None:
            return self._share(request)
        plain = partial(self._share, request)
        masked = self._contribution.masked(request, plain, self._sizes, number, self.history)
        if isinstance(request, Screen):
            return attestation.sign(masked, self._site.identity, self.history)
        return masked

    def absorb(self, number: int, request: Message, digest: bytes) -> None:
        """Check a request and advance the state."""
        if number != self.rounds + 1:
            raise ProtocolError(f"round {number} came where round {self.rounds + 1} was due")
        if type(request) not in self._expected:
            raise ProtocolError(f"{request.kind} is not part of this job at this point")
        if self.rounds and number > self._last_round(request):
            raise refuse("max_rounds", f"the server went past its {self._job.round_limit} rounds")
        request.check_shapes(self._sizes)
        if isinstance(request, Count | Centre) and request.genotypes:
            self._require_narrow(request)
        self.rounds = number
        self.history = secure_sum.extend_history(self.history, digest)
        match request:
            case Invite():
                self._greet(request, digest)
            case Roster():
                self._join(request)
                if self._releases:
                    self._releases.join(self.columns, self._values, digest)
                self._expected = self._releases.expected if self._releases else (Centre,)
            case Clipped():
                assert self._releases is not None
                self._releases.advance(request)
                self._expected = self._releases.expected
            case Centre():
                standardise.require_possible_means(request.means)
                self._centre = request.means
                if self._contribution:
                    self._contribution.centre = request.means
                self._expected = (Screen,) if self._job.screen else (Standardise,)
            case Screen():
                self._dominance = screen.share(self._values, request, self._centre)
                self._screen, self._expected = (request, self.history), (Standardise,)
            case Standardise():
                self._standardise(request)
            case Finish():
                self._expected = ()
                self.loadings = Loadings(self.columns, request.loadings)
            case Query():
                self._step(request)

    def ring(self, query: Query[Any]) -> Ring:
        variance = self.rule.total_variance if self.rule else 0.0
        return ring_for(query, self._sizes, len(self._job.sites), variance)

    def introduce(self, observer: Observer) -> None:
        """Tell the site's operator what it has joined."""
        observer.notice(f"Joined this job. {describe(self._job)}")
        observer.notice(f"offering {len(self._offered)} columns: {listing(self._offered, 30)}")
        if not self._site.study:
            announce(self._job, observer)
            observer.notice("without --study, a site joins any job that its policy allows")

    def pay(self, reply: bytes) -> None:
        """Charge a private release, by the digest of the reply that holds it, before it is sent."""
        if self._releases:
            self._releases.pay(reply)

    @property
    def unpaid(self) -> bool:
        return bool(self._releases and self._releases.unpaid)

    def _last_round(self, request: Message) -> int:
        shift = _AMONG_PEERS.get(type(request), 0) if self._job.relayed else 0
        return self._job.round_limit + shift

    def _greet(self, invite: Invite, digest: bytes) -> None:
        site, job = self._site, invite.job
        self._job, self._run, self._invitation = job, invite.run, digest
        if site.study:
            site.study.require_proposed(job, invite.study)
            lead = job.sites[0] if job.relayed else SERVER
            shown = members.check_certificate(invite.certificate, lead, site.identity.authority)
            site.study.require_keys({lead: shown})
        if site.name not in job.sites or job.algorithm not in (*SERVER_ALGORITHMS, PRIVATE):
            raise ProtocolError("the job does not name this site and a server algorithm")
        self._offer = self._journal.offer(job)
        self._offered = self._offer.columns
        if job.privacy:
            self._releases = Releases(site, self._offer, invite, self._token)
        self._expected = self._releases.expected if self._releases else (Count,)

    def _join(self, roster: Roster) -> None:
        site, job = self._site, self._job
        position = job.sites.index(site.name)
        exchange_keys = [member.exchange_key for member in roster.members]
        try:
            if len(roster.members) != len(job.sites):
                raise ProtocolError("the roster does not list the job's sites")
            if exchange_keys[position] != self._exchange_key:
                raise ProtocolError("the roster does not hold this site's own key")
            certificates = {
                name: members.check_member(member, name, site.identity.authority, self._invitation)
                for name, member in zip(job.sites, roster.members, strict=True)
            }
        except ProtocolError as error:
            raise RefusedError("identity", f"The roster cannot be trusted: {error}.") from None
        site.check_keys(certificates)
        self.certificates = list(certificates.values())
        site.accept_columns(job, self._offer, roster.columns)
        self.columns, self._values = roster.columns, self._offer.values(roster.columns)
        self._sizes = job_sizes(len(roster.columns), len(roster.columns), job.components)
        if job.secure_aggregation:
            masker = secure_sum.Masker(self._secret, exchange_keys, position, self._run)
            self._contribution = Contribution(self._values, masker, self._secret, len(job.sites))

    def _require_narrow(self, request: Count | Centre) -> None:
        """Otherwise the site would round its sums, which would show how the rows are divided."""
        means = request.means if isinstance(request, Centre) else np.zeros(1)
        if not (self._offer.alleles and np.array_equal(means, GenotypeRing.rounded(means))):
            raise ProtocolError("it takes the columns for genotypes, or their means cannot be so")

    def _require_current(self) -> None:
        """Only when a roster is new: a run that is resumed may have outlived a certificate."""
        for certificate in self.certificates:
            if fault := certificate.unfit():
                raise RefusedError(
                    "identity",
                    f"The certificate of {certificate.name!r} {fault}. That site needs a new one.",
                )

    def _standardise(self, rule: Standardise) -> None:
        standardise.require_possible(rule, self._centre, self._job)
        self.rule = rule
        self._sizes = job_sizes(len(self.columns), rule.features, self._job.components)
        self._expected = (*SERVER_ALGORITHMS[self._job.algorithm].site.queries, Finish)
        # Peers check the sums by one more product, and then the result by another.
        self._expected += (Probe,) if self._job.relayed else ()
        if self._contribution and not self._contribution.standardise(rule, self.history):
            self._object("sent means and scales that no table holding this site's rows could give")
        elif self._varies_where_constant(rule):
            self._object("took a column for constant that varies at this site")
        if self._job.screen:
            self._enforce_screen(rule)
        elif rule.screened or rule.attestations:
            raise ProtocolError("the job has no screen")

    def _varies_where_constant(self, rule: Standardise) -> bool:
        """A scale of zero leaves a column out. An open refusal would show where it varies."""
        constant = np.setdiff1d(np.flatnonzero(rule.scales == 0), rule.screened)
        if not len(constant):
            return False
        least, greatest = base.extremes(base.take(self._values, constant))
        rounding = _RELATIVE_ROUNDING * np.maximum(abs(least), abs(greatest)) + _SMALLEST_SPREAD
        return bool((greatest - least > rounding).any())

    def _enforce_screen(self, rule: Standardise) -> None:
        stated, history = self._screen
        screen.require_follows(rule, stated, self._centre, self._job)
        if self._contribution:
            attestation.check(rule.attestations, self.certificates, stated, history)
        if self._dominance.counts[rule.scales != 0].any():
            if not self._contribution:
                raise ProtocolError("it keeps a column that the screen must leave out")
            # An open refusal would tell the server which site holds the rare value.
            self._contribution.withheld = True
            self._object("kept a column that the screen must leave out")

    def _object(self, fault: str) -> None:
        self.objection = RefusedError(
            "protocol",
            f"The server {fault}, so its result is void. Find out why before joining it again.",
        )

    def _warn(self, rule: Standardise) -> None:
        if self.objection:
            self._site.observer.warning(str(self.objection))
        else:
            warn_site(self._site.observer, self._job, self.columns, self._values, rule)

    @cached_property
    def _half(self) -> SiteHalf:
        assert self.rule is not None
        table = standardise.operator(self._values, self.rule)
        return SERVER_ALGORITHMS[self._job.algorithm].site(table, self._job)

    def _step(self, query: Query[Any]) -> None:
        if isinstance(query, Multiply | Dssal1Step) and not orthonormality_error(query.z) < 1e-8:
            raise ProtocolError("the block to multiply by is not orthonormal")
        if isinstance(query, Probe | Verify):
            self._expected = (Verify,) if isinstance(query, Probe) else (Finish,)
        if isinstance(query, SendGram) and self.rule and self.rule.features > limits.GRAM_FEATURES:
            raise ProtocolError("the Gram matrix asked for is beyond the size limit")
        if isinstance(query, Dssal1Step) and not (
            self._contribution and self._contribution.withheld
        ):
            # The only answer that later ones depend on.
            self._stepped = self._half.answer(query)

    def _share(self, query: Query[Any]) -> Share:
        match query:
            case Count():
                return standardise.totals(self._values)
            case Centre():
                return standardise.spread(self._values, query.means)
            case Screen():
                return self._dominance
            case Release() | Clipped():
                assert self._releases is not None
                return self._releases.draw(query)
            case Dssal1Step():
                return self._stepped
        return self._half.answer(query)
