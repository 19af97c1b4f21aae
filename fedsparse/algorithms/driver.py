"""Takes any algorithm from no start to loadings whose stationarity has been measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Protocol

import numpy as np

from fedsparse.algorithms import counted, local, sketch
from fedsparse.algorithms.base import WARM_ENOUGH, MakeSolver, StopSolvingError, report_iterate
from fedsparse.algorithms.model import Model
from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.geometry.penalties import PENALTIES
from fedsparse.geometry.proximal import orthonormalise_keeping_zeros
from fedsparse.geometry.stiefel import polar, random_frame
from fedsparse.observer import Observer
from fedsparse.problems.sparse_pca import SparsePCA, sparsity
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query, ShareT
from fedsparse.protocol.result import StopReason

_SPARSITY_ATTEMPTS = 5
SPARSITY_SLACK = 0.01
"""How far the share of zeros may miss --sparsity."""
# Retuning goes on only while it cuts the miss to this share, and moves mu by more than that one.
_WORTH_RETUNING, _SAME_MU = 0.8, 1e-3
# After a measurement that fails, the solver must aim this much below what seems needed, but never
# below that share of its last step.
_AIM, _FURTHEST_AIM = 0.7, 1e-3
# A step this short is rounding, so the solver has stalled.
_STALLED = 1e-15
# With few loadings, one feature more or less makes another minimum, and the slow search is cheap.
_FEW_LOADINGS = 1000
# With --nonzeros: the passes that try fresh starts, and the most passes in all.
_SEARCHES, _COUNTED_ATTEMPTS = 4, 200


class Sites(Protocol):
    @property
    def rounds(self) -> int:
        """How many exchanges there have been."""

    def ask(self, query: Query[ShareT], /) -> ShareT: ...


@dataclass(frozen=True)
class Solution:
    problem: SparsePCA
    loadings: Array
    product: Array
    """C times the loadings."""
    residual: float
    stop_reason: StopReason
    leading: float = 0.0
    """The most variance that any of the run's models gave as many components of plain PCA."""


def require_rank(model: Model) -> None:
    if model.rank < len(model.values):
        raise InputError(
            f"The data vary in only {model.rank} independent direction(s), fewer than the "
            f"{len(model.values)} components asked for. Pass --components {model.rank} or fewer. "
            "In a job with --no-scale, one column may also dwarf the rest."
        )


class Driver:
    def __init__(
        self,
        solver: MakeSolver,
        sites: Sites,
        job: Job,
        variances: Array,
        observer: Observer,
        rounds_per_sum: int = 1,
    ) -> None:
        n_features = len(variances)
        self._sites, self._job, self._observer = sites, job, observer
        self._tol = job.tolerance(n_features)
        self._rng = np.random.default_rng(job.seed)
        self._penalty = PENALTIES[job.penalty]
        self._problem = SparsePCA(self._penalty, job.mu or 0.0)
        self._latest = random_frame(self._rng, n_features, job.components)
        # The last rounds are kept for evaluating the loadings and handing them out.
        self._last_round: float = job.round_limit - 2 * rounds_per_sum - 1
        self._solver = solver(self._ask, job, variances)
        self._search = sketch if self._solver.solves_alone else local
        self._leading = 0.0

    def run(self, start: Array | None) -> Solution:
        report_iterate(self._observer, self._sites.rounds, self._latest if start is None else start)
        solution = self._run_counted(start) if self._job.nonzeros else self._run_penalised(start)
        if self._solver.solves_alone:
            self._model()
        report_iterate(self._observer, self._sites.rounds, solution.loadings)
        return replace(solution, leading=self._leading)

    def _move_to(self, loadings: Array) -> None:
        self._latest = loadings
        report_iterate(self._observer, self._sites.rounds, loadings)

    def _model(self) -> Model:
        """No model has larger eigenvalues than C itself, so the largest seen are the nearest."""
        model = self._solver.model()
        self._leading = max(self._leading, float(model.values.sum()))
        return model

    def _run_penalised(self, start: Array | None) -> Solution:
        solutions: list[Solution] = []
        try:
            self._begin(start)
            for _ in range(_SPARSITY_ATTEMPTS):
                solutions.append(self._converge())
                if not self._retune(*solutions[::-1]):
                    break
        except StopSolvingError as stop:
            if not solutions:
                self._last_round = np.inf
                solutions.append(self._measure(stop.reason))
        if start is not None:
            require_rank(self._solver.model())
        return min(solutions, key=lambda s: (s.stop_reason != "stationary", self._miss(s)))

    def _run_counted(self, start: Array | None) -> Solution:
        """Solve on the model, ask about the answer, and repeat until it stands."""
        counts, last, solutions = self._job.counts, start, list[Solution]()
        kept: Sequence[int] = counts
        try:
            self._solver.product(self._latest if start is None else start)
            if start is None:
                self._warm_up()
            require_rank(self._solver.model())
            for attempt in range(_COUNTED_ATTEMPTS):
                searching = start is None and attempt < _SEARCHES
                self._observer.progress(f"round {self._sites.rounds}: choosing features")
                # In the end places that were given up stay so, or the passes could go in circles.
                allowed = counts if attempt < _SEARCHES else kept
                z, kept = counted.solve_and_count(
                    self._solver.bound(), allowed, last, self._rng if searching else None
                )
                same = last is not None and np.array_equal(z != 0, last != 0)
                if same and not searching and solutions and solutions[-1].residual <= self._tol:
                    return replace(solutions[-1], stop_reason="stationary")
                solutions.append(self._measure_counted(last := z, "stalled"))
            return solutions[-1]
        except StopSolvingError as stop:
            self._last_round = np.inf
            if solutions:
                return replace(solutions[-1], stop_reason=stop.reason)
            # The rounds ran out before any search, so the latest subspace stands in for C.
            guess = Model.from_products(self._latest, self._latest, self._job.components)
            return self._measure_counted(
                counted.solve(guess, counts, start, self._rng), stop.reason
            )

    def _measure_counted(self, z: Array, otherwise: StopReason) -> Solution:
        product = self._solver.product(z)
        return Solution(self._problem, z, product, counted.residual(z, product), otherwise)

    def _ask(self, query: Query[Any]) -> Any:
        if self._sites.rounds > self._last_round:
            raise StopSolvingError("max-rounds")
        return self._sites.ask(query)

    def _begin(self, start: Array | None) -> None:
        """Settle mu and the first iterate."""
        if start is None:
            self._warm_up()
        else:
            self._latest = start
            if self._job.mu is not None:
                return
        self._solver.product(polar(self._latest))
        model = self._model()
        if start is None:
            require_rank(model)
        found = []
        if self._job.mu is None:
            self._observer.progress("choosing mu")
            mu, z = self._search.choose_mu(self._penalty, model, self._job.sparsity, start)
            self._problem, found = SparsePCA(self._penalty, mu), [z]
        if start is None:
            self._observer.progress("choosing a start")
            self._latest = self._best_start(model, found)

    def _best_start(self, model: Model, others: list[Array]) -> Array:
        if self._problem.mu == 0:
            return model.vectors
        if not self._solver.solves_alone:
            return local.try_all(self._problem, model, self._rng, *others)
        searches = [sketch.race]
        if model.vectors.size <= _FEW_LOADINGS:
            searches.insert(0, local.try_all)
        found = [search(self._problem, model, self._rng, *others) for search in searches]
        return local.best_of(self._problem, model, found)

    def _warm_up(self) -> None:
        """Find the leading subspace roughly, with the algorithm's own messages and no penalty."""
        steps = self._solver.warm_up(SparsePCA(self._penalty, 0.0), self._latest)
        # Two thirds of the rounds stay for the problem itself.
        for step in islice(steps, self._job.round_limit // 3):
            self._move_to(step.loadings)
            self._observer.progress(f"round {self._sites.rounds}: warming up")
            if step.estimate <= WARM_ENOUGH:
                break

    def _converge(self) -> Solution:
        threshold = self._tol
        for step in self._solver.iterate(self._problem, polar(self._latest)):
            self._move_to(step.loadings)
            self._observer.progress(
                f"round {self._sites.rounds}: step {step.estimate:.1e}, aiming for {threshold:.1e}"
            )
            if step.estimate <= threshold:
                solution = self._measure("stalled")
                if solution.stop_reason == "stationary" or step.estimate < _STALLED:
                    break
                # The estimate flattered the solver by this factor, so wait for that much more.
                threshold = step.estimate * max(_AIM * self._tol / solution.residual, _FURTHEST_AIM)
        return solution

    def _measure(self, otherwise: StopReason) -> Solution:
        """Judge exactly the loadings that would be reported, on a true product."""
        z = orthonormalise_keeping_zeros(self._latest)
        product = self._solver.product(z)
        solution = Solution(
            self._problem, z, product, self._problem.residual(z, product), otherwise
        )
        if solution.residual <= self._tol:
            return replace(solution, stop_reason="stationary")
        return solution

    def _miss(self, solution: Solution) -> float:
        target = self._job.sparsity
        return 0.0 if target is None else abs(sparsity(solution.loadings) - target)

    def _retune(self, solution: Solution, *earlier: Solution) -> bool:
        """If --sparsity was missed and another mu promises better, move to it."""
        if self._miss(solution) <= max(SPARSITY_SLACK, 0.5 / solution.loadings.size):
            return False
        # Where the share jumps past the target, retuning only goes from one side to the other.
        if earlier and self._miss(solution) > _WORTH_RETUNING * min(map(self._miss, earlier)):
            return False
        model = self._solver.model()
        mu, self._latest = self._search.choose_mu(
            self._penalty, model, self._job.sparsity, solution.loadings
        )
        moved: bool = abs(mu - self._problem.mu) > _SAME_MU * mu
        self._problem = SparsePCA(self._penalty, mu)
        return moved
