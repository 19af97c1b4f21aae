"""What every peer does, whatever its method: greet its neighbours, and halt or seal its run."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.clients.journal import SiteJournal
from fedsparse.clients.peer_network import PeerNetwork
from fedsparse.clients.site import Site
from fedsparse.errors import InputError, LedgerError, RefusedError, ResumeError
from fedsparse.identity import members
from fedsparse.ledger.reader import Outcome
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import Greeting, Halt
from fedsparse.protocol.session import Rule
from fedsparse.results.conclude import Fit
from fedsparse.stored import result_file
from fedsparse.stored.loadings import Loadings
from fedsparse.text import listing
from fedsparse.transport.links import PartyLostError
from fedsparse.trusted.peer_gate import Channel, HaltedError, PeerGate

if TYPE_CHECKING:
    from fedsparse.planning.reference.summary import Source


@dataclass(frozen=True)
class Peer:
    site: Site
    job: Job
    start: Loadings | None = None
    timeout: float = 600.0
    resume: bool = False
    reference: "Source | None" = None

    @property
    def graph(self) -> Graph:
        assert self.job.peers is not None
        return Graph(len(self.job.sites), self.job.peers.edges)

    @property
    def neighbours(self) -> list[str]:
        sites = self.job.sites
        return [sites[other] for other in self.graph.neighbours[sites.index(self.site.name)]]


Conduct = Callable[[Peer, PeerGate, SiteJournal], Fit]


class UnspokenError(RefusedError):
    """The result is void, and saying so would tell the others too much."""


def run_peer(peer: Peer, channel: Channel, conduct: Conduct) -> Fit:
    """Raises unless the run finished, after telling the neighbours so that none is left waiting."""
    site = peer.site
    journal = SiteJournal(site, resume=peer.resume)
    gate = PeerGate(journal.ledger, channel, peer.neighbours, peer.timeout)
    outcome: Outcome = "stopped"
    saved = b""
    try:
        fit = conduct(peer, gate, journal)
        journal.ledger.commit(durable=True)
        if site.folder:
            saved = result_file.save(
                site.folder, fit.result, fit.loadings, journal.ledger.sealed_result, fit.table1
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
    study, protocol = (
        (site.study.name, job.protocol_under_a_study) if site.study else (None, job.protocol)
    )
    greeting = Greeting(protocol=protocol, run=run, job=job, certificate=certificate, study=study)
    if gate.past and isinstance(earlier := gate.past[0].message(), Greeting):
        earlier.job.require_same(peer.job)
        site.party.require_same_study(earlier.study.fingerprint if earlier.study else None)
        greeting = earlier
    for name, theirs in network.swap(greeting).items():
        shown = members.check_certificate(theirs.certificate, name, site.identity.authority)
        site.party.check_keys({name: shown})
        if site.study:
            site.study.require_proposed(theirs.job, theirs.study)
        if changed := theirs.job.differences(peer.job):
            raise InputError(
                f"Site {name!r} has other settings for {changed}. Give every peer the same job."
                + ("" if job.protocol == 1 else f" It needs {job.protocol}.")
            )
