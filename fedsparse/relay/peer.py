"""A peer's part in a protected run.

Products, which are most of the traffic, are added up on their way. A relay could alter such a sum,
so the first peer checks them all by a probe. The others check its result by one more product, whose
shares go to every peer. The shares of these two, of the set-up and of noisy releases are signed.
"""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from pydantic import ValidationError

from fedsparse.clients.gate import exact_conversation
from fedsparse.clients.gossip import gossip
from fedsparse.clients.journal import SiteJournal
from fedsparse.clients.peer import Peer, UnspokenError, greet, run_peer
from fedsparse.clients.peer_network import PeerNetwork
from fedsparse.errors import InputError, ProtocolError, RefusedError, ResumeError
from fedsparse.identity import abilities, receipts
from fedsparse.protocol.message import Message, Query, Sizes
from fedsparse.protocol.peers import Hellos, Probe, Signed, Summary, Verify
from fedsparse.protocol.session import Count, Finish, Hello, Invite, Roster, Standardise
from fedsparse.protocol.solving import Multiply, Product
from fedsparse.relay.check import check_product, check_summary
from fedsparse.relay.offers import check_receipt, warn_of_no_receipt
from fedsparse.relay.probe import Combination, noise_between
from fedsparse.relay.tree import Tree
from fedsparse.resources.message_sizes import check_stacked_shares, check_summary_size
from fedsparse.results.conclude import Fit
from fedsparse.secure_sum.fixed_point import GridRing, unmask_sum
from fedsparse.server.coordinator import Coordinator, Server
from fedsparse.server.rounds import Reply
from fedsparse.stored import result_file
from fedsparse.stored.loadings import Loadings
from fedsparse.transport.links import PartyLostError
from fedsparse.trusted.gate import conversation_for
from fedsparse.trusted.handshake import Conversation
from fedsparse.trusted.peer_gate import Channel, HaltedError, PeerGate


def take_part(peer: Peer, channel: Channel) -> Fit:
    """In any job that has no server."""
    return run_peer(peer, channel, _relayed if peer.job.relayed else gossip)


def _relayed(peer: Peer, gate: PeerGate, journal: SiteJournal) -> Fit:
    site, job = peer.site, peer.job
    if journal.ledger.finished and site.folder:
        gate.repeat_last()
        return Fit(*result_file.load(site.folder))
    site.party.check_job(job)
    greet(peer, gate, PeerNetwork(gate, peer.graph, job.sites, site.name))
    exact = partial(exact_conversation, site, journal)
    conversation = conversation_for(job, site.party, journal, journal.seal, exact)
    relay = _RelayingPeer(peer, gate, conversation, journal.secret)
    try:
        fit = relay.lead() if site.name == job.sites[0] else relay.follow()
    except (ProtocolError, ValidationError, np.linalg.LinAlgError) as error:
        cause = str(error).rstrip(".") if isinstance(error, ProtocolError) else "it is not finite"
        raise RefusedError("protocol", f"The run is void, as a check failed: {cause}.") from None
    journal.judge_if_private(conversation)
    if objection := conversation.objection:
        raise UnspokenError(objection.rule, str(objection))
    costs = {"sent": gate.bytes_sent, "received": gate.bytes_received}
    return fit.costing(rounds=relay.tree.rounds, seconds=fit.result.seconds, **costs)


class _RelayingPeer:
    """At the first peer it also stands in for the sites, towards the coordinator."""

    def __init__(self, peer: Peer, gate: PeerGate, conversation: Conversation, secret: str) -> None:
        self._combination = Combination(secret)
        self._peer, self._job, self.conversation = peer, peer.job, conversation
        self.tree = Tree(peer, gate, conversation)
        self.count = self.bytes_from_sites = self.bytes_to_sites = 0
        self._last: Query[Any] | None = None
        self._checked: tuple[Multiply, Product, float] | None = None
        self._solving = False
        self._hellos: list[Hello] = []

    def lead(self) -> Fit:
        site = self._peer.site
        server = Server(
            site.identity,
            self._job,
            None,
            self._peer.start,
            observer=site.observer,
            reference=self._peer.reference,
        )
        try:
            fit = Coordinator(replace(server, study=site.study), self).run()
        except (InputError, np.linalg.LinAlgError) as error:
            # An altered sum can look like a fault in the data, so rule that out first.
            if self._solving and not isinstance(error, ResumeError):
                self._probe()
            raise
        if not all(
            abilities.has(hello.member, abilities.RESULT_VERSION_3) for hello in self._hellos
        ):
            fit = replace(fit, result=fit.result.for_the_second_release())
        if isinstance(earlier := self.tree.on_record(), Summary):
            fit = replace(fit, result=earlier.result)
        return self._conclude(fit, self.tree.summary(fit.result))

    def on_record(self) -> Message | None:
        earlier = self.tree.on_record()
        return None if isinstance(earlier, Probe | Verify) else earlier

    def exchange(self, request: Message, schema: type[Reply], sizes: Sizes) -> list[Reply]:
        self._solving = False
        if isinstance(request, Finish) and (rule := self.conversation.rule):
            self._probe()
            shares = self._carry(Verify(z=np.ascontiguousarray(request.loadings[rule.scales != 0])))
            self._carry(shares)
        if isinstance(request, Roster):
            request = self._with_receipts(request)
        self.count += 1
        answer: Any = self._carry(request)
        if isinstance(answer, Hellos):
            self._hellos = self.tree.in_job_order(answer.hellos)
            return cast(list[Reply], self._hellos)
        if isinstance(request, Query) and not isinstance(answer, Signed):
            self._combination.add(request, self._total(request, answer))
            self._solving = True
        return self._parts(answer)

    def _with_receipts(self, roster: Roster) -> Roster:
        earlier = self.tree.on_record()
        if isinstance(earlier, Roster) and not receipts.are_in(earlier):
            # An earlier release began this run, and the roster that it sent stands.
            return roster
        return receipts.attach(roster, self._hellos)

    def _probe(self) -> None:
        probe, rule = self._combination.probe(), self.conversation.rule
        assert rule is not None
        noise, total = self._noise(probe), self._total(probe, self._carry(probe))
        self._combination.check(total.product, rule.total_variance, noise)

    def _noise(self, query: Multiply) -> float:
        ring = self.tree.ring(query)
        assert isinstance(ring, GridRing)
        return noise_between(len(self._job.sites), len(query.z), ring.units["product"])

    def _parts(self, answer: Message) -> list[Any]:
        return self.tree.checked(answer) if isinstance(answer, Signed) else [answer]

    def _total(self, query: Query[Any], answer: Message) -> Any:
        ring = self.tree.ring(query)
        return unmask_sum(query.share(), ring, self._parts(answer))

    def follow(self) -> Fit:
        finish = None
        while not isinstance(request := self.tree.await_request(), Summary):
            if isinstance(request, Invite) and (changed := request.job.differences(self._job)):
                raise ProtocolError(f"the first peer's invitation has other settings for {changed}")
            self._carry(request)
            finish = request if isinstance(request, Finish) else finish
        if finish is None:
            raise ProtocolError("a result came before the loadings")
        fit = Fit(request.result, Loadings(self.conversation.columns, finish.loadings))
        self.tree.check_origin(request)
        check_summary(fit, finish, self._job, self.conversation.rule)
        return self._conclude(fit, request)

    def _carry(self, request: Message) -> Message:
        if isinstance(request, Roster):
            self._check_roster(request)
        if isinstance(request, Standardise) and self.conversation.rounds > 1:
            check_summary_size(self.conversation.columns, request)
        if isinstance(request, Signed):
            if not isinstance(query := self._last, Verify):
                raise ProtocolError("shares came that nobody had asked for")
            self._checked = query, self._total(query, request), self._noise(query)
        if not isinstance(request, Query):
            return self.tree.carry(request)
        self._last = request
        summed = request.share().encoding == "bounded" and not isinstance(request, Probe | Verify)
        return self.tree.carry(request, signed=not summed)

    def _check_roster(self, roster: Roster) -> None:
        """Every peer checks the sizes, as the first may run a release that does not."""
        job, site = self._job, self._peer.site
        if self.tree.hello is None:
            raise ProtocolError("a roster came before the invitation")
        check_receipt(roster, self.tree.hello, job)
        if not receipts.are_in(roster) and self.tree.is_relayed_for:
            warn_of_no_receipt(site.observer, job)
        genotypes = isinstance(roster, Count) and roster.genotypes
        check_stacked_shares(job, len(roster.columns), genotypes=genotypes)

    def _conclude(self, fit: Fit, summary: Summary) -> Fit:
        if rule := self.conversation.rule:
            if self._checked is None:
                raise ProtocolError("the result came without the product that checks it")
            query, total, noise = self._checked
            check_product(fit, rule, query.z, total.product, noise)
        try:
            self.tree.carry(summary)
        except (PartyLostError, HaltedError) as error:
            # The result is complete and checked by now, so only an objection can undo it.
            if isinstance(error, HaltedError) and error.halt.reason not in ("lost", "stopped"):
                raise
        return fit
