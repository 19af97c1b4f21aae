"""A peer method as the driver sees it. Every peer runs its own driver, on the same sums."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import islice
from typing import Protocol

import numpy as np

from fedsparse.algorithms.base import Ask, Iterate, ServerHalf, StopSolvingError
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.algorithms.peers.methods import Local, Method, step_size
from fedsparse.arrays import TINY, Array, LinearMap, norm
from fedsparse.errors import ProtocolError
from fedsparse.geometry.manifolds import Stiefel
from fedsparse.geometry.stiefel import polar, random_frame
from fedsparse.problems.distributed import PCA
from fedsparse.problems.sparse_pca import SparsePCA
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import ShareT
from fedsparse.protocol.peers import Launch, Tally
from fedsparse.tables.base import Centred

_HALVINGS = 6
# Tallies in a row that must show no progress before a method counts as diverging.
_PATIENCE = 4
_WARM_UP_TALLIES = 8
# Between two tallies come at least this many iterations, and this many for each round of a tally.
_FEWEST_ITERATIONS, _ITERATIONS_A_ROUND = 25, 8
# A method circles if it moves at least this share as much as before, and yet gets less than that
# share of its path from where it was, or takes steps this long.
_UNDIMINISHED, _NOWHERE, _WILD, _STANDING_STILL = 0.7, 0.2, 0.1, 1e-9
# A forecast needs this many tallies, and the movement must get this far below the tolerance.
_TALLIES_TO_FORECAST, _FORECAST_MARGIN = 10, 20
_SAME_MU = 1e-6
# The power method on a compact table. It only sizes the step, so a few per cent do not matter.
_POWER_WIDTH, _POWER_STEPS = 4, 12


class Network(Protocol):
    graph: Graph
    position: int
    rounds: int

    def total(self, share: ShareT) -> ShareT:
        """The sum over all peers, the same to the last bit at each. Takes 2 x height rounds."""

    def mix(
        self, arrays: Sequence[Array], exchange: int, step: float, mu: float
    ) -> Sequence[Array]:
        """One round: send these to the neighbours, and give the weighted means."""


def _largest_variance(table: Array | Centred) -> float:
    if not isinstance(table, Centred):
        small = table @ table.T if len(table) < table.shape[1] else table.T @ table
        return float(np.linalg.eigvalsh(small)[-1])
    z = random_frame(np.random.default_rng(0), table.shape[1], min(_POWER_WIDTH, table.shape[1]))
    for _ in range(_POWER_STEPS):
        z = np.linalg.qr(table.gram(z))[0]
    return float(np.linalg.eigvalsh(z.T @ table.gram(z))[-1])


class PeerHalf(ServerHalf):
    def __init__(
        self,
        ask: Ask,
        job: Job,
        variances: Array,
        *,
        method: type[Method],
        table: Array | Centred,
        network: Network,
        warn: Callable[[str], None],
    ) -> None:
        super().__init__(ask, job, variances)
        assert job.peers is not None
        self._method, self._network, self._options = method, network, job.peers
        self._schedule = job.peers.schedule or (
            "constant" if job.capabilities.converges or method.steady else "harmonic"
        )
        self._sum_rounds = 2 * network.graph.height
        self._size = len(job.sites)
        batch = job.peers.batch if method.sampled else None
        own = PCA(table, batch=batch, seed=[job.seed, network.position])
        # Scaled by the number of peers, so that the mean of theirs is the pooled gradient.
        self._gradient: LinearMap = lambda x: self._size * own.gradient(x)
        self._curvature = self._size * _largest_variance(table)
        self._caution = 1.0
        self._warn: Callable[[str], None] | None = warn

    def warm_up(self, pca: SparsePCA, z: Array) -> Iterator[Iterate]:
        return islice(self.iterate(pca, z), 0 if self._job.mu == 0 else _WARM_UP_TALLIES)

    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        while True:
            z, first = self._launch(problem, z)
            lowest = self._network.graph.lowest(self._options.consensus_steps)
            local = Local(self._gradient, Stiefel(), problem.penalty, problem.mu, lowest, first)
            z = yield from self._follow(self._method(local, z), first, problem.mu)
            if self._options.step or self._caution <= 0.5**_HALVINGS:
                raise StopSolvingError("diverged")
            self._caution /= 2

    def _launch(self, problem: SparsePCA, z: Array) -> tuple[Array, float]:
        """A common start and step. Machines may differ in the signs of their eigenvectors, so all
        take the first peer's start."""
        self._iterations_left(self._sum_rounds)
        unit = float(self._variances.sum())
        total = self._network.total(
            Launch(
                start=z if self._network.position == 0 else 0 * z,
                mu=np.array(problem.mu),
                curvature=np.array((self._curvature / unit) ** 2),
            )
        )
        if abs(total.mu / self._size - problem.mu) > _SAME_MU * problem.mu:
            raise ProtocolError("The peers worked out different weights. Give them all --mu.")
        curvature = max(unit * float(np.sqrt(abs(total.curvature) / self._size)), problem.mu)
        # Disagreement that takes long to even out needs shorter steps.
        gap = 1 - (1 - self._network.graph.spectral_gap) ** self._options.consensus_steps
        default = self._caution * self._method.default_step * min(1, 2 * gap) ** 0.5 / curvature
        return polar(total.start), self._options.step or default

    def _iterations_left(self, spent: int = 0) -> int:
        """Before the rounds that a tally, the last measurement and the farewell need."""
        left = self._job.round_limit - self._network.rounds - spent - 2 * self._sum_rounds - 1
        if left < self._options.consensus_steps:
            raise StopSolvingError("max-rounds")
        return left // self._options.consensus_steps

    def _forecast(self, tallies: Sequence[tuple[int, float]]) -> None:
        """From the rounds and movements at the tallies. It changes nothing that the peers send."""
        limit, (now, movement) = self._job.round_limit, tallies[-1]
        if not (
            self._warn
            and self._job.capabilities.converges
            and len(tallies) >= _TALLIES_TO_FORECAST
            and now > limit / 8
        ):
            return
        then, earlier = tallies[len(tallies) // 2]
        rate = np.log(max(earlier, TINY) / max(movement, TINY)) / (now - then)
        if (
            movement > self._tol
            and movement * np.exp(-max(rate, 0) * (limit - now)) > self._tol / _FORECAST_MARGIN
        ):
            self._warn(
                f"at this rate {self._job.algorithm} will not converge in its {limit} rounds. Its "
                "step must suit the most unlike site and the sparsest links, and is too short for "
                "the pooled problem. --algorithm nystrom with the same --topology takes about 20 "
                "rounds, and masks the sites' numbers too. Otherwise raise --tol or --max-rounds."
            )
            self._warn = None

    def _follow(self, method: Method, first: float, mu: float) -> Generator[Iterate, None, Array]:
        """Iterate until the method proves unstable, and then give the peers' mean."""
        iteration, mean = 0, method.x
        movements: deque[float] = deque(maxlen=_PATIENCE)
        circling, tallies = 0, list[tuple[int, float]]()
        while circling < _PATIENCE:
            count = max(_FEWEST_ITERATIONS, _ITERATIONS_A_ROUND * self._sum_rounds)
            count = min(count, self._iterations_left())
            for _ in range(count):
                step = step_size(first, self._schedule, self._options.decay, iteration)
                mixed, before = method.shared(), method.x
                for repeat in range(self._options.consensus_steps):
                    exchange = iteration * self._options.consensus_steps + repeat
                    mixed = self._network.mix(mixed, exchange, step, mu)
                method.update(mixed, step)
                iteration += 1
            tally = self._network.total(
                Tally(loadings=method.solution, movement=np.array(norm(method.x - before)))
            )
            previous, mean = mean, tally.loadings / self._size
            movement = float(tally.movement) / self._size
            tallies.append((self._network.rounds, movement))
            self._forecast(tallies)
            yield Iterate(mean, movement * first / max(step, TINY))
            restless = movement > max(
                _UNDIMINISHED * max(movements, default=np.inf), _STANDING_STILL
            )
            lost = norm(mean - previous) < _NOWHERE * count * movement or movement > _WILD
            circling = circling + 1 if restless and lost and self._schedule == "constant" else 0
            movements.append(movement)
        return polar(mean)
