"""Who talks to whom, and how their messages are weighted."""

from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError

_TOPOLOGIES = "ring, grid, complete, erdos-renyi:PROB, or a file of edges"
_DRAWS = 200


class Graph:
    """A connected graph on peers 0 to size - 1, with a spanning tree rooted at peer 0."""

    def __init__(self, size: int, edges: Iterable[tuple[int, int]]) -> None:
        self.size = size
        self.edges = tuple(sorted({(min(edge), max(edge)) for edge in edges}))
        self.neighbours: list[list[int]] = [[] for _ in range(size)]
        for a, b in self.edges:
            if not 0 <= a < b < size:
                raise InputError("An edge must join two different peers. Mend the topology.")
            self.neighbours[a].append(b)
            self.neighbours[b].append(a)
        self.parent: dict[int, int] = {}
        self.depth = {0: 0}
        reached = [0]
        for peer in reached:
            for other in self.neighbours[peer]:
                if other not in self.depth:
                    self.parent[other], self.depth[other] = peer, self.depth[peer] + 1
                    reached.append(other)
        if len(reached) < size:
            raise InputError(
                f"The graph is disconnected: only {len(reached)} of its {size} peers can reach the "
                "first. Add edges, or raise the probability."
            )
        self.height = max(self.depth.values())

    @classmethod
    def named(cls, topology: str, size: int, seed: int = 0) -> Self:
        import networkx as nx

        kind, _, argument = topology.partition(":")
        if topology == "ring":
            return cls(size, nx.cycle_graph(size).edges if size > 1 else ())
        if topology == "complete":
            return cls(size, nx.complete_graph(size).edges)
        if topology == "grid":
            width = int(np.ceil(np.sqrt(size)))
            full = nx.convert_node_labels_to_integers(nx.grid_2d_graph(width, width))
            return cls(size, full.subgraph(range(size)).edges)
        try:
            chance = float(argument) if kind == "erdos-renyi" else -1.0
        except ValueError:
            chance = -1.0
        if not 0 <= chance <= 1:
            raise InputError(f"{topology!r} is no topology. Use {_TOPOLOGIES}.")
        for draw in range(_DRAWS):
            if nx.is_connected(drawn := nx.gnp_random_graph(size, chance, seed * _DRAWS + draw)):
                break
        return cls(size, drawn.edges)

    def children(self, peer: int) -> list[int]:
        return [other for other in self.neighbours[peer] if self.parent.get(other) == peer]

    def branch(self, peer: int) -> list[int]:
        """The peer, and then each of its children's branches."""
        found, waiting = [], [peer]
        while waiting:
            found.append(waiting.pop())
            waiting += reversed(self.children(found[-1]))
        return found

    @cached_property
    def weights(self) -> Array:
        """Metropolis weights: symmetric, with rows that add up to one."""
        weights = np.zeros((self.size, self.size))
        for a, b in self.edges:
            degree = max(len(self.neighbours[a]), len(self.neighbours[b]))
            weights[a, b] = weights[b, a] = 1 / (1 + degree)
        return np.asarray(weights + np.diag(1 - weights.sum(axis=1)))

    @cached_property
    def spectral_gap(self) -> float:
        """The share of any disagreement that one exchange is sure to remove."""
        return 1 - float(np.linalg.norm(self.weights - 1 / self.size, 2))

    def lowest(self, exchanges: int) -> float:
        """The lowest eigenvalue of this many exchanges in a row."""
        return float((np.linalg.eigvalsh(self.weights) ** exchanges).min())
