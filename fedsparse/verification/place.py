"""A peer's place among the others, as its own ledger gives it."""

from dataclasses import dataclass
from typing import Self

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.errors import InputError, LedgerError
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import Greeting

# The greeting has number 1. Each later round of a protected algorithm takes three numbers: for the
# request, for the peer's own answer, which it keeps, and for what it passes up.
GREETING, INVITATION, OWN_HELLO, HELLOS, ROSTER, OWN_FIRST_SHARE = range(1, 7)
NUMBERS_A_ROUND = 3


@dataclass(frozen=True)
class Place:
    job: Job
    graph: Graph
    position: int

    @classmethod
    def of(cls, ledger: Ledger) -> Self:
        first = ledger.exchanged[0]
        job = first.read(Greeting).job
        if job.peers is None or ledger.name not in job.sites:
            raise LedgerError(f"The job in {first.place} does not have {ledger.name!r} as a peer.")
        try:
            return cls(job, Graph(len(job.sites), job.peers.edges), job.sites.index(ledger.name))
        except InputError:
            raise LedgerError(f"The job in {first.place} does not join its peers.") from None

    @property
    def neighbours(self) -> tuple[str, ...]:
        return self._names(self.graph.neighbours[self.position])

    @property
    def above(self) -> tuple[str, ...]:
        """Its parent in the spanning tree. The first peer has none."""
        return self._names([self.graph.parent[self.position]] if self.position else [])

    @property
    def below(self) -> tuple[str, ...]:
        """Its children in the spanning tree."""
        return self._names(self.graph.children(self.position))

    def branch(self, name: str) -> tuple[str, ...]:
        """That peer and all beyond it, in the order in which their answers come up."""
        return self._names(self.graph.branch(self.job.sites.index(name)))

    def _names(self, positions: list[int]) -> tuple[str, ...]:
        return tuple(self.job.sites[position] for position in positions)


def relayed_requests(ledger: Ledger) -> dict[int, Entry]:
    """Each request by its number: as it came or, at the first peer, as it was sent."""
    requests: dict[int, Entry] = {}
    for entry in ledger.exchanged:
        if entry.round % NUMBERS_A_ROUND == INVITATION:
            requests.setdefault(entry.round, entry)
    return requests


def numbered(ledger: Ledger, number: int) -> list[Entry]:
    return [entry for entry in ledger.exchanged if entry.round == number]
