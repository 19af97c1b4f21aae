"""What a peer does under the papers' methods: greet, standardise, solve, compare results."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedsparse.algorithms.driver import Driver
from fedsparse.algorithms.peers.half import PeerHalf
from fedsparse.algorithms.registry import PEER_METHODS
from fedsparse.arrays import Array, norm
from fedsparse.clients.journal import SiteJournal
from fedsparse.clients.peer import Peer, greet
from fedsparse.clients.peer_network import PeerNetwork
from fedsparse.describing.disclosure import warn_site
from fedsparse.errors import ProtocolError
from fedsparse.preparation import standardise, steps
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.prepared import Prepared, align_job, align_start
from fedsparse.preparation.step import OwnRows, Summed
from fedsparse.problems.sparse_pca import Gram
from fedsparse.protocol.message import Query
from fedsparse.protocol.peers import ColumnList, PeerProduct
from fedsparse.protocol.session import Count
from fedsparse.protocol.solving import Multiply, Product, job_sizes
from fedsparse.resources import needs
from fedsparse.resources.feasibility import check_feasible
from fedsparse.results import describe
from fedsparse.results.conclude import Fit
from fedsparse.tables import columns
from fedsparse.tables.base import Centred, dense
from fedsparse.transport.links import PartyLostError
from fedsparse.trusted.handshake import accept_columns
from fedsparse.trusted.peer_gate import HaltedError, PeerGate

# Peers work the same figures out for themselves, and machines differ in their last bits.
_SAME_START, _SAME_SCALES, _SAME_LOADINGS = 1e-9, 1e-9, 1e-6


def gossip(peer: Peer, gate: PeerGate, journal: SiteJournal) -> Fit:
    return _GossipingPeer(peer, gate).run(journal)


class _GossipingPeer:
    def __init__(self, peer: Peer, gate: PeerGate) -> None:
        self._peer, self._site, self._job, self._gate = peer, peer.site, peer.job, gate
        self._network = PeerNetwork(gate, peer.graph, peer.job.sites, peer.site.name)

    @property
    def rounds(self) -> int:
        return self._network.rounds

    def ask(self, query: Query[Any], /) -> Any:
        assert isinstance(query, Multiply)
        total = self._network.total(PeerProduct(z=query.z, product=self._gram(query.z)))
        if norm(total.z / len(self._job.sites) - query.z) > _SAME_START:
            raise ProtocolError("The peers do not hold the same loadings. Check their --start.")
        return Product(product=total.product)

    def run(self, journal: SiteJournal) -> Fit:
        job, network = self._job, self._network
        offer = journal.offer(job)
        greet(self._peer, self._gate, network)
        began = time.monotonic()
        prepared, table = self._standardise(
            offer, self._agree_columns(offer), expand=not journal.checkpoint.compact
        )
        self._gram = Gram(table)
        # Under `run`, the first peer speaks for all.
        warn = self._site.observer.caution if network.position else self._site.observer.warning
        method = PEER_METHODS[job.algorithm]
        half = partial(PeerHalf, method=method, table=table, network=network, warn=warn)
        sum_rounds = 2 * network.graph.height
        aligned = align_job(job, prepared)
        driver = Driver(half, self, aligned, prepared.variances, self._site.observer, sum_rounds)
        fit = Fit.of(driver.run(align_start(self._peer.start, prepared, job)), prepared, job)
        # The result is complete by now, so a neighbour that is lost here cannot undo it.
        with suppress(PartyLostError, HaltedError):
            for name, theirs in network.swap(fit.finish()).items():
                if norm(theirs.loadings - fit.loadings.values) > _SAME_LOADINGS:
                    raise ProtocolError(f"Site {name!r} ended with other loadings. Run it again.")
        for warning in prepared.mostly_gaps(fit.loadings.values):
            warn(warning)
        journal.judge(offer, job, prepared.columns, fit.finish(), prepared.rule)
        return replace(fit, table1=self._table1).costing(
            rounds=self.rounds,
            sent=self._gate.bytes_sent,
            received=self._gate.bytes_received,
            seconds=time.monotonic() - began,
        )

    def _agree_columns(self, offer: Offer) -> tuple[str, ...]:
        def common(parts: dict[str, ColumnList]) -> ColumnList:
            names = columns.agree(
                parts, common=self._job.common_columns, notice=self._site.observer.notice
            )
            return ColumnList(columns=names, alleles=columns.other_alleles(parts.values(), names))

        own = ColumnList(columns=offer.columns, alleles=offer.alleles)
        names = self._network.reduce(own, common).columns
        site, job = self._site, self._job
        accept_columns(site.party, offer.columns, names, common=job.common_columns)
        if job.common_columns:
            needs.require_at_a_site(job, offer.table.values, len(names))
        offer.tell_of_columns_left_out(names, site.observer)
        check_feasible(self._job, len(names))
        return names

    def _standardise(
        self, offer: Offer, names: tuple[str, ...], *, expand: bool
    ) -> tuple[Prepared, Array | Centred]:
        job, network, uncentred = self._job, self._network, offer.values(names)
        values = steps.as_summed(uncentred, job)
        values = dense(values) if expand else values
        network.sizes = job_sizes(len(names), len(names), job.components)
        set_up = steps.SetUp(
            OwnRows(job, values, uncentred, bool(offer.alleles), self._site.identity)
        )

        def summed(query: Query[Any], /) -> Summed[Any]:
            """Each peer asks itself what a server would ask, and the answers are added up."""
            answers = set_up.answers_to(query)
            assert answers is not None
            answers.receive(query)
            own = answers.share(query)
            return Summed(network.total(own), own=own)

        pooled = steps.ask(Count(members=(), columns=names), job, summed)
        rule, variances = pooled.rule, pooled.variances
        self._table1 = describe.of_exact_sums(pooled)
        check_feasible(job, rule.features, rule.rows)
        warn_site(self._site.observer, job, names, uncentred, rule)
        for name, theirs in network.swap(rule).items():
            if not np.allclose(theirs.scales, rule.scales, rtol=_SAME_SCALES, atol=0):
                raise ProtocolError(f"Site {name!r} has other scales. Check its release.")
        network.sizes = job_sizes(len(names), rule.features, job.components)
        return Prepared(names, rule, variances, pooled.totals.counts), standardise.operator(
            values, rule
        )
