"""The decentralized methods on any problem, simulated in one process with no messages."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Literal

import numpy as np

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.algorithms.peers.methods import Local, step_size
from fedsparse.algorithms.registry import PEER_METHODS, require_penalty_taken
from fedsparse.arrays import Array, norm
from fedsparse.errors import FedsparseError, InputError
from fedsparse.geometry.manifolds import MANIFOLDS
from fedsparse.geometry.penalties import PENALTIES
from fedsparse.problems.distributed import (
    PCA,
    DictionaryLearning,
    MatrixCompletion,
    Problem,
    RobustSubspace,
    SparseNMF,
)
from fedsparse.protocol.job import StepSchedule

__all__ = [
    "PCA",
    "DictionaryLearning",
    "MatrixCompletion",
    "Problem",
    "RobustSubspace",
    "SparseNMF",
    "State",
    "iterate",
]


@dataclass(frozen=True)
class State:
    """Where the peers stand after an iteration.

    Attributes
    ----------
    x : ndarray of shape (n_features, n_components)
        The peers' mean, projected onto the manifold.
    consensus_error : float
        The mean distance of the peers from it.
    rounds : int
        Exchanges so far.
    values_sent : int
        Numbers sent so far, over all links.
    """

    x: Array
    consensus_error: float
    rounds: int
    values_sent: int


def iterate(
    problems: Sequence[Problem],
    start: Array,
    *,
    algorithm: str,
    step: float,
    topology: str | Iterable[tuple[int, int]] = "ring",
    manifold: Literal["stiefel", "oblique"] = "stiefel",
    penalty: Literal["l1", "l21"] = "l1",
    mu: float = 0.0,
    schedule: StepSchedule = "constant",
    decay: float = 0.98,
    consensus_steps: int = 1,
    seed: int = 0,
) -> Iterator[State]:
    """Minimise the mean of the peers' functions plus mu r(X), yielding after every iteration.

    Parameters
    ----------
    problems : sequence of Problem
        One for each peer.
    start : ndarray of shape (n_features, n_components)
        Every peer's first iterate. It is projected onto the manifold.
    algorithm : str
        A method of docs/algorithms.md, such as "rextra" or "dr-proxgt".
    step : float
        The first step size.
    topology : str or iterable of (int, int), default="ring"
        "ring", "grid", "complete" or "erdos-renyi:PROB", or the pairs of peers that are joined.
    manifold : {"stiefel", "oblique"}, default="stiefel"
        Whether the columns of X are orthonormal, or only of unit length.
    penalty : {"l1", "l21"}, default="l1"
        r(X): the sum of the entries' sizes, or of the rows' lengths.
    mu : float, default=0
        The penalty's weight. Only some methods take one.
    schedule : {"constant", "harmonic", "sqrt", "geometric"}, default="constant"
        How the step shrinks.
    decay : float, default=0.98
        The ratio of the geometric schedule.
    consensus_steps : int, default=1
        Exchanges in each iteration.
    seed : int, default=0
        Seeds a random topology.

    Yields
    ------
    state : State
        After every iteration, without end. The caller decides when to stop.
    """
    if algorithm not in PEER_METHODS:
        raise InputError(f"{algorithm!r} is no peer method. Use {', '.join(PEER_METHODS)}.")
    if not (problems and step > 0 and mu >= 0 and consensus_steps >= 1):
        raise InputError("Give at least one problem, step > 0, mu >= 0 and consensus_steps >= 1.")
    require_penalty_taken(algorithm, penalised=mu > 0)
    if manifold != "stiefel" and not PEER_METHODS[algorithm].on_manifold:
        raise InputError(f"{algorithm} knows only the Stiefel manifold. Use another method.")
    size, space = len(problems), MANIFOLDS[manifold]
    graph = (
        Graph.named(topology, size, seed) if isinstance(topology, str) else Graph(size, topology)
    )
    weights = np.linalg.matrix_power(graph.weights, consensus_steps)
    shared_parts = space, PENALTIES[penalty], mu, graph.lowest(consensus_steps), step
    method, first = PEER_METHODS[algorithm], space.project(start)
    peers = [method(Local(problem.gradient, *shared_parts), first) for problem in problems]
    for iteration in count():
        shared = np.array([peer.shared() for peer in peers])
        if not np.isfinite(shared).all():
            raise FedsparseError(f"{algorithm} diverged. Lower the step, or check the gradients.")
        for peer, mixed in zip(peers, np.tensordot(weights, shared, 1), strict=True):
            peer.update(mixed, step_size(step, schedule, decay, iteration))
        x = space.project(np.mean([peer.x for peer in peers], axis=0))
        rounds = (iteration + 1) * consensus_steps
        error = sum(norm(peer.x - x) for peer in peers) / size
        yield State(x, error, rounds, rounds * 2 * len(graph.edges) * shared[0].size)
