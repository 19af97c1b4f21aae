"""The course of a run at a peer: greet, standardise, solve, compare results."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from fedsparse.algorithms.driver import Driver
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.algorithms.peers.half import PeerHalf
from fedsparse.algorithms.registry import PEER_METHODS
from fedsparse.arrays import Array, norm
from fedsparse.clients.journal import Journal
from fedsparse.clients.peer_gate import HaltedError, PeerGate
from fedsparse.clients.peer_network import PeerNetwork
from fedsparse.clients.site import Offer, Site
from fedsparse.data import columns, screen, standardise
from fedsparse.errors import InputError, LedgerError, ProtocolError, RefusedError, ResumeError
from fedsparse.ledger.reader import Outcome
from fedsparse.privacy import members
from fedsparse.problems.sparse_pca import Gram
from fedsparse.protocol.job import NEWER, Job
from fedsparse.protocol.message import Query
from fedsparse.protocol.peers import ColumnList, Greeting, Halt, PeerProduct
from fedsparse.protocol.session import Rule
from fedsparse.protocol.solving import Multiply, Product, job_sizes
from fedsparse.runs import results
from fedsparse.runs.conclude import Fit
from fedsparse.runs.disclosure import warn_site
from fedsparse.runs.loadings import Loadings
from fedsparse.runs.prepare import Prepared, align_job, align_start, check_feasible
from fedsparse.tables.base import dense
from fedsparse.text import listing
from fedsparse.transport.channels import Channel
from fedsparse.transport.links import PartyLostError


@dataclass(frozen=True)
class Peer:
    site: Site
    job: Job
    start: Loadings | None = None
    timeout: float = 600.0
    resume: bool = False

    @property
    def graph(self) -> Graph:
        assert self.job.peers is not None
        return Graph(len(self.job.sites), self.job.peers.edges)

    @property
    def neighbours(self) -> list[str]:
        sites = self.job.sites
        return [sites[other] for other in self.graph.neighbours[sites.index(self.site.name)]]


Course = Callable[[Peer, PeerGate, Journal], Fit]


class UnspokenError(RefusedError):
    """The result is void, and saying so would tell the others too much."""


def gossip(peer: Peer, gate: PeerGate, journal: Journal) -> Fit:
    return _Course(peer, gate).run(journal)


def run_peer(peer: Peer, channel: Channel, course: Course = gossip) -> Fit:
    """Raises unless the run finished, after telling the neighbours so that none is left waiting."""
    site = peer.site
    journal = Journal(site, resume=peer.resume)
    gate = PeerGate(journal.ledger, channel, peer.neighbours, peer.timeout)
    outcome: Outcome = "stopped"
    saved = b""
    try:
        fit = course(peer, gate, journal)
        journal.ledger.commit(durable=True)
        if site.folder:
            saved = results.save(
                site.folder, fit.result, fit.loadings, journal.ledger.sealed_result
            )
        outcome = "finished"
        return fit
    except UnspokenError:
        journal.ledger.commit(durable=True)
        outcome = "refused"
        raise
    except BaseException as error:
        halt = _halt_for(error, site.name)
        with suppress(LedgerError):
            gate.halt(halt)
        if halt.reason not in ("lost", "stopped") and not journal.ledger.past:
            outcome = "refused"
        raise
    finally:
        journal.close(outcome, result=saved)


def _halt_for(error: BaseException, name: str) -> Halt:
    match error:
        case HaltedError():
            return error.halt
        case PartyLostError():
            return Halt(peer=error.party, reason="lost")
        case RefusedError():
            return Halt(peer=name, reason=cast(Rule, error.rule))
        case InputError() if not isinstance(error, ResumeError):
            return Halt(peer=name, reason="data")
    return Halt(peer=name, reason="stopped")


def greet(peer: Peer, gate: PeerGate, network: PeerNetwork) -> None:
    """Neighbours show each other their keys and their job, and nothing of their data."""
    site = peer.site
    site.policy.check_pins({site.name: site.identity.certificate})
    if peer.job.gossips and (
        unseen := sorted(site.policy.pins.keys() - {site.name, *peer.neighbours})
    ):
        site.observer.notice(
            f"a peer sees only its neighbours' keys, so the pins of {listing(unseen)} hold "
            "only if their own neighbours pin them too"
        )
    certificate = site.identity.certificate.pem
    job, run = peer.job, secrets.token_hex(32)
    study, protocol = (site.study.name, NEWER) if site.study else (None, job.protocol)
    greeting = Greeting(protocol=protocol, run=run, job=job, certificate=certificate, study=study)
    if gate.past and isinstance(earlier := gate.past[0].message(), Greeting):
        earlier.job.require_same(peer.job)
        site.require_same_study(earlier.study.fingerprint if earlier.study else None)
        greeting = earlier
    for name, theirs in network.swap(greeting).items():
        shown = members.check_certificate(theirs.certificate, name, site.identity.authority)
        site.check_keys({name: shown})
        if site.study:
            site.study.require_proposed(theirs.job, theirs.study)
        if changed := theirs.job.differences(peer.job):
            raise InputError(
                f"Site {name!r} has other settings for {changed}. Give every peer the same job."
                + f" It needs {job.protocol}." * (job.protocol != 1)
            )


class _Course:
    def __init__(self, peer: Peer, gate: PeerGate) -> None:
        self._peer, self._site, self._job, self._gate = peer, peer.site, peer.job, gate
        self._network = PeerNetwork(gate, peer.graph, peer.job.sites, peer.site.name)

    @property
    def rounds(self) -> int:
        return self._network.rounds

    def ask(self, query: Query[Any], /) -> Any:
        assert isinstance(query, Multiply)
        total = self._network.total(PeerProduct(z=query.z, product=self._gram(query.z)))
        if norm(total.z / len(self._job.sites) - query.z) > 1e-9:
            raise ProtocolError("The peers do not hold the same loadings. Check their --start.")
        return Product(product=total.product)

    def run(self, journal: Journal) -> Fit:
        job, network = self._job, self._network
        offer = self._site.offer(job)
        journal.note_totalled(offer.totalled)
        greet(self._peer, self._gate, network)
        began = time.monotonic()
        prepared, table = self._standardise(offer, self._agree_columns(offer))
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
                if norm(theirs.loadings - fit.loadings.values) > 1e-6:
                    raise ProtocolError(f"Site {name!r} ended with other loadings. Run it again.")
        return fit.costing(
            rounds=self.rounds,
            sent=self._gate.bytes_sent,
            received=self._gate.bytes_received,
            seconds=time.monotonic() - began,
        )

    def _agree_columns(self, offer: Offer) -> tuple[str, ...]:
        def common(parts: dict[str, ColumnList]) -> ColumnList:
            names = columns.agree(parts, common=self._job.common_columns)
            return ColumnList(columns=names, alleles=columns.other_alleles(parts.values(), names))

        own = ColumnList(columns=offer.columns, alleles=offer.alleles)
        names = self._network.reduce(own, common).columns
        columns.require_offered(names, offer.columns)
        check_feasible(self._job, len(names))
        return names

    def _standardise(self, offer: Offer, names: tuple[str, ...]) -> tuple[Prepared, Array]:
        job, network, values = self._job, self._network, dense(offer.values(names))
        network.sizes = job_sizes(len(names), len(names), job.components)
        totals = network.total(standardise.totals(values))
        centre = standardise.pooled_means(totals)
        spread = network.total(standardise.spread(values, centre))
        rule, variances = standardise.pooled_scaling(totals, spread, scale=job.scale)
        if job.screen:
            own = screen.share(values, stated := screen.request(totals, spread), centre)
            left_out = np.flatnonzero(network.total(own).counts + own.counts)
            rule, variances = screen.scaling(stated, centre, left_out, job)
        check_feasible(job, rule.features, rule.rows)
        warn_site(self._site.observer, job, names, values, rule)
        for name, theirs in network.swap(rule).items():
            if not np.allclose(theirs.scales, rule.scales, rtol=1e-9, atol=0):
                raise ProtocolError(f"Site {name!r} has other scales. Check its release.")
        network.sizes = job_sizes(len(names), rule.features, job.components)
        return Prepared(names, rule, variances), standardise.standardised(values, rule)
