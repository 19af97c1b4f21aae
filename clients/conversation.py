"""A site's side of a run without --epsilon: checking each request, and answering it exactly."""

from functools import cached_property, partial
from typing import Any

from fedsparse.algorithms.base import SiteHalf
from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.clients.journal import SiteJournal
from fedsparse.clients.order import Order
from fedsparse.clients.site import Site
from fedsparse.describing.disclosure import warn_site
from fedsparse.errors import ProtocolError, RefusedError
from fedsparse.geometry.stiefel import ORTHONORMAL, orthonormality_error
from fedsparse.preparation import regression, standardise, steps
from fedsparse.preparation.step import Objection, OwnRows
from fedsparse.preparation.steps import SetUp
from fedsparse.protocol import limits
from fedsparse.protocol.message import Message, Query, Share
from fedsparse.protocol.session import (
    Finish,
    Hello,
    Invite,
    Ready,
    Roster,
    Standardise,
    refuse,
)
from fedsparse.protocol.solving import Dssal1Step, Multiply, SendGram, job_sizes
from fedsparse.resources import needs
from fedsparse.secure_sum.contribution import Contribution
from fedsparse.trusted.handshake import Conversation


class ExactConversation(Conversation):
    def __init__(self, site: Site, journal: SiteJournal) -> None:
        super().__init__(site.party, journal.secret)
        self._site, self._journal = site, journal
        self._contribution: Contribution | None = None

    def _accept(self, invite: Invite) -> None:
        assert invite.job.privacy is None
        self._offer, self._order = self._journal.offer(invite.job), Order(invite.job)
        self.offered, self.alleles = self._offer.columns, self._offer.alleles

    def _hello(self) -> Hello:
        terms = regression.terms_of(self._offer.as_read, self.job)
        return super()._hello().model_copy(update={"terms": terms})

    def _check_order(self, number: int, request: Message) -> None:
        if number > self._order.admit(request):
            raise refuse("max_rounds", f"the server went past its {self.job.round_limit} rounds")

    def _receive(self, request: Message, digest: bytes) -> None:
        # A roster is a query as well.
        if isinstance(request, Roster):
            self._take_rows()
        match request:
            case Standardise():
                self._standardise(request)
            case Finish() if not self.objection:
                self._journal.judge(self._offer, self.job, self.columns, request, self.rule)
            case Query():
                self._receive_query(request)

    def _take_rows(self) -> None:
        job, offer = self.job, self._offer
        if job.common_columns:
            needs.require_at_a_site(job, offer.table.values, len(self.columns))
        offer.tell_of_columns_left_out(self.columns, self._site.observer)
        uncentred = offer.values(self.columns)
        values = steps.as_summed(uncentred, job)
        identity, genotypes = self._site.identity, bool(self.alleles)
        own = OwnRows(job, values, uncentred, genotypes, identity, self.certificates)
        own.offer, own.columns = offer, self.columns
        self._set_up = SetUp(own)
        self._use(own)

    def _use(self, own: OwnRows) -> None:
        self._values, self._uncentred = own.values, own.uncentred
        if self._masker:
            sites = len(own.job.sites)
            self._contribution = Contribution(self._values, self._masker, self._secret, sites)

    def _standardise(self, rule: Standardise) -> None:
        standardise.require_possible(rule, self._set_up.own.centre, self.job)
        rule.require_only_steps_of(self.job)
        self.rule = rule
        self.sizes = job_sizes(len(self.columns), rule.features, self.job.components)
        if self._contribution and not self._contribution.standardise(rule, self.history):
            fault = "sent means and scales that no table holding this site's rows could give"
            self._object(Objection(fault))
        for answers in self._set_up.all.values():
            if objection := answers.check_rule(rule):
                self._object(objection)

    def _object(self, objection: Objection) -> None:
        if objection.withhold and self._contribution:
            self._contribution.withheld = True
        if objection.withhold or not self.objection:
            self.objection = RefusedError(
                "protocol",
                f"The server {objection.fault}, so its result is void. Find out why before "
                "joining it again.",
            )

    def _warn(self, rule: Standardise) -> None:
        if self.objection:
            self._site.observer.warning(str(self.objection))
        else:
            warn_site(self._site.observer, self.job, self.columns, self._uncentred, rule)

    @cached_property
    def _half(self) -> SiteHalf:
        assert self.rule is not None
        table = standardise.operator(self._values, self.rule)
        return SERVER_ALGORITHMS[self.job.algorithm].site(table, self.job)

    def _receive_query(self, query: Query[Any]) -> None:
        if answers := self._set_up.answers_to(query):
            self._set_up.own.history = self.history
            answers.receive(query)
            self._use(self._set_up.own)  # A step may have changed the rows.
        # Otherwise a long block could overflow the secure sum's grid at one site alone.
        if (
            isinstance(query, Multiply | Dssal1Step)
            and not orthonormality_error(query.z) < ORTHONORMAL
        ):
            raise ProtocolError("the block to multiply by is not orthonormal")
        if isinstance(query, SendGram) and self.rule and self.rule.features > limits.GRAM_FEATURES:
            raise ProtocolError("the Gram matrix asked for is beyond the size limit")
        withheld = self._contribution is not None and self._contribution.withheld
        if query.changes_the_site and not withheld:
            # Later answers depend on this one, so a resumed site must work it out again.
            self._kept_share = self._half.answer(query)

    def _answer(self, number: int, request: Message) -> Message:
        if isinstance(request, Standardise):
            self._warn(request)
        return self._answer_query(number, request) if isinstance(request, Query) else Ready()

    def _answer_query(self, number: int, query: Query[Any]) -> Message:
        if self._contribution is None:
            return self._share(query)
        if answers := self._set_up.answers_to(query):
            exact = answers.exact_share(query)
            masked = self._contribution.exactly(query, exact, self.sizes, number, self.history)
            return answers.signed(masked)
        plain = partial(self._share, query)
        return self._contribution.on_grid(query, plain, self.sizes, number, self.history)

    def _share(self, query: Query[Any]) -> Share:
        if answers := self._set_up.answers_to(query):
            return answers.share(query)
        return self._kept_share if query.changes_the_site else self._half.answer(query)
