"""What a peer's neighbours can see of it, cut from that peer's ledger."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.arrays import Array
from fedsparse.attacks.views.view import Exchange, Public, View
from fedsparse.errors import InputError
from fedsparse.ledger.reader import Entry
from fedsparse.preparation.standardise import pooled_means
from fedsparse.protocol.message import Message, Query, Share, subtract
from fedsparse.protocol.peers import ColumnList, Iterate, PeerProduct, TrackedIterate
from fedsparse.protocol.session import Centre, Count, Finish, Spread, Standardise, Totals
from fedsparse.protocol.solving import Multiply, Product
from fedsparse.verification.verify import Record


@dataclass(frozen=True)
class Step:
    """One iteration of the peer."""

    round: int
    sent: Iterate
    heard: Sequence[Entry]
    """All that the peer mixed, or nothing if the adversary does not hear all of it."""
    weights: Array

    @cached_property
    def mixed(self) -> Sequence[Array] | None:
        """The weighted means that the peer went on from."""
        arrays = [_arrays(entry.message()) for entry in self.heard]
        return list(np.tensordot(self.weights, arrays, 1)) if arrays else None


@dataclass(frozen=True)
class PeerView(View):
    """Its exchanges are the peer's own parts of sums, where the adversary can isolate them."""

    steps: Callable[[], Iterator[Step]]


class PeerTranscript:
    def __init__(self, record: Record) -> None:
        self.job, self._ledgers = record.job, record.ledgers
        assert self.job.peers is not None
        self._repeats = self.job.peers.consensus_steps
        self.graph = Graph(len(self.job.sites), self.job.peers.edges)
        self.sites = tuple(site for site in self.job.sites if site in record.ledgers)
        found = {e.kind: e for book in record.ledgers.values() for e in book.messages}
        if Standardise.kind not in found:
            raise InputError(
                "The run ended during its set-up, so there is nothing to attack. "
                "`fedsparse ledger show` lists what was sent."
            )
        last: Any = {
            k: found[k].message() for k in found if k in ("column-list", "standardise", "finish")
        }
        self.public = Public(
            self.job, last[ColumnList.kind].columns, last[Standardise.kind], last.get(Finish.kind)
        )

    def best_placed(self, site: str) -> str:
        """The neighbour that hears most of what enters this peer's updates and sums."""
        graph, own = self.graph, self.job.sites.index(site)

        def advantage(other: int) -> tuple[int, bool]:
            shared = set(graph.neighbours[own]) & set(graph.neighbours[other])
            return len(shared), graph.parent.get(own) == other

        return self.job.sites[max(graph.neighbours[own], key=advantage)]

    def view(self, site: str, listener: str | None = None) -> PeerView:
        """That of one neighbour, or of all the peer's neighbours together."""
        sites, graph = self.job.sites, self.graph
        own, entries = sites.index(site), self._ledgers[site].messages
        around = set(graph.neighbours[own])
        listeners = around if listener is None else {sites.index(listener)}
        # Iterates go to all of a sender's neighbours; parts of sums go along the tree alone.
        audible = listeners.union(*(graph.neighbours[other] for other in listeners))
        on_tree = {*graph.children(own), *([graph.parent[own]] if own else [])}
        exchanges = list(self._own_shares(entries, own)) if on_tree <= listeners else []
        steps = partial(self._steps, entries, own, around <= audible)
        return PeerView(self.public, (site,), False, exchanges, steps)

    def _own_shares(self, entries: Sequence[Entry], own: int) -> Iterator[Exchange]:
        """What the peer passed on, less what its children gave it."""
        children = len(self.graph.children(own))
        per_sum = children + (2 if own else 0) + (children > 0)
        queries = {
            Totals.kind: Count.kind,
            Spread.kind: Centre.kind,
            PeerProduct.kind: Multiply.kind,
        }
        relevant = [entry for entry in entries if entry.kind in queries]
        groups = [relevant[k : k + per_sum] for k in range(0, len(relevant), per_sum)]

        def load(group: Sequence[Entry]) -> tuple[Query[Any], Share]:
            parts: list[Any] = [entry.message() for entry in group[: children + 1]]
            share = subtract(parts[-1], parts[:-1])
            if isinstance(share, PeerProduct):
                return Multiply(z=share.z), Product(product=share.product)
            if isinstance(share, Totals):
                return Count(members=(), columns=self.public.columns), share
            pooled: Any = groups[0][-1].message()
            return Centre(means=pooled_means(pooled)), share

        for group in groups:
            if len(group) == per_sum:
                yield Exchange(group[0].round, queries[group[0].kind], partial(load, group))

    def _steps(self, entries: Sequence[Entry], own: int, hears_all: bool) -> Iterator[Step]:
        relevant = [entry for entry in entries if entry.kind in (Iterate.kind, TrackedIterate.kind)]
        senders = [own, *self.graph.neighbours[own]]
        weights, span = self.graph.weights[own, senders], len(senders) * self._repeats
        for start in range(0, len(relevant) - span + 1, span):
            sent, last = (
                relevant[start].message(),
                relevant[start + span - len(senders) : start + span],
            )
            assert isinstance(sent, Iterate)
            yield Step(relevant[start].round, sent, last if hears_all else (), weights)


def _arrays(message: Message) -> list[Array]:
    assert isinstance(message, Iterate)
    return [message.x, message.y] if isinstance(message, TrackedIterate) else [message.x]
