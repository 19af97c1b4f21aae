"""Sparse PCA on a model of C. It runs on one machine and costs no rounds."""

import numpy as np

from fedsparse.algorithms.model import Model
from fedsparse.arrays import Array, inner, norm
from fedsparse.geometry.penalties import L1, Penalty
from fedsparse.geometry.stiefel import polar, random_frame, varimax
from fedsparse.problems.sparse_pca import SparsePCA, adjusted_variances, sparsity

_RANDOM_STARTS = 2
_ROTATED_STARTS = 3
_ROUGH = 1e-4
# Without --mu or --sparsity: aim for this share of zeros, unless it costs too much variance.
_DEFAULT_SPARSITY = 0.5
_DEFAULT_VARIANCE_KEPT = 0.8


def solve(problem: SparsePCA, model: Model, z: Array, tol: float, max_steps: int = 2000) -> Array:
    """Tangent proximal steps with momentum, dropped whenever it points uphill.

    The result has true zeros, and is orthonormal up to the square of the last step.
    """
    prox = problem.prox()
    step = 1 / max(float(model.values[0]), problem.mu)
    z = previous = polar(z)
    streak, length = 0, 1e-2
    for _ in range(max_steps):
        base = polar(z + streak / (streak + 3) * (z - previous)) if streak else z
        y = prox.newton(base, -model.multiply(base), step, max(1e-2 * length, 1e-13))
        move = y - base
        length = norm(move)
        if length <= tol:
            break
        previous, z = z, polar(y)
        streak = 0 if inner(move, z - previous) < 0 else streak + 1
    return y


def best_start(problem: SparsePCA, model: Model, rng: np.random.Generator, *others: Array) -> Array:
    """The best rough solution from several rotations of the leading eigenvectors."""
    if problem.mu == 0:
        return model.vectors
    p = len(model.values)
    starts = [*others, model.vectors]
    if p > 1 and isinstance(problem.penalty, L1):
        starts.insert(len(others), varimax(model.vectors))
        starts += sparse_rotations(problem, model, rng, rotation_trials(*model.vectors.shape))
        starts += [model.vectors @ random_frame(rng, p, p) for _ in range(_RANDOM_STARTS)]
    return best_of(problem, model, [polar(solve(problem, model, z, _ROUGH, 300)) for z in starts])


def best_of(problem: SparsePCA, model: Model, found: list[Array]) -> Array:
    values = np.array([problem.objective(z, model.multiply(z)) for z in found])
    # Of equals take the first, so that rounding cannot change the choice.
    return found[int(np.argmax(values <= values.min() + 1e-6 * abs(values.min())))]


def rotation_trials(n: int, p: int) -> int:
    return int(np.clip(1e7 / (n * p * p), 8, min(6 * p, 60)))


def sparse_rotations(
    problem: SparsePCA, model: Model, rng: np.random.Generator, trials: int
) -> list[Array]:
    """Local minima differ mostly by a rotation, and rotations alone are cheap to search: first
    from random ones, then by stirring a few columns of the best so far."""
    basis = model.vectors
    n, p = basis.shape
    widest = 0.5 / np.sqrt(n)
    thresholds = np.geomspace(widest, min(widest, problem.mu / model.values.mean()), 4)
    found: dict[float, Array] = {}
    for trial in range(trials):
        size = p if trial < trials // 3 else min(p, 4)
        z = (found[min(found)] if size < p else basis).copy()
        stirred = rng.choice(p, size, replace=False)
        z[:, stirred] = z[:, stirred] @ random_frame(rng, size, size)
        for threshold in thresholds:
            previous = z
            for _ in range(25):
                target = problem.penalty.prox(z + 0.8 * (z - previous), threshold)
                previous, z = z, basis @ polar(basis.T @ target)
        # Rounded, so that the same minimum found twice counts once.
        found.setdefault(float(f"{problem.penalty.value(z):.4g}"), z)
    return [found[value] for value in sorted(found)[:_ROTATED_STARTS]]


def trial(problem: SparsePCA, model: Model, start: Array, patience: float = 1.0) -> Array:
    """A solution that is good enough to count its zeros.

    With `patience`, steps that are that many times shorter still count as progress. With momentum,
    the number of them that it takes grows by the square root.
    """
    return solve(problem, model, start, _ROUGH / 3 / patience, int(500 * np.sqrt(patience)))


def choose_mu(
    penalty: Penalty,
    model: Model,
    target: float | None,
    z: Array | None = None,
    patience: float = 1.0,
) -> tuple[float, Array]:
    """A weight that gives the `target` share of zeros, or the default, and its rough solution."""
    if target == 0:
        return 0.0, model.vectors
    start = varimax(model.vectors) if z is None else z
    goal = Goal(model, target, start)
    mu = goal.first_guess
    for _ in range(16):
        goal.judge(mu, trial(SparsePCA(penalty, mu), model, start, patience))
        if goal.ended:
            break
        low, high = goal.low, goal.high
        mu = 2 * low if high == np.inf else high / 2 if low == 0 else float(np.sqrt(low * high))
    return goal.best


class Goal:
    """The share of zeros to reach, and the bracket on mu that the trials so far give."""

    def __init__(self, model: Model, target: float | None, start: Array) -> None:
        self._model, self._least_miss = model, np.inf
        self._floor = _DEFAULT_VARIANCE_KEPT * model.values.sum() if target is None else 0.0
        self.share = _DEFAULT_SPARSITY if target is None else target
        # An entry survives about where |CZ| exceeds mu.
        self.first_guess = float(np.quantile(np.abs(model.multiply(start)), self.share))
        self.first_guess += 1e-9 * float(model.values[0])
        self.low, self.high, self.best, self.ended = 0.0, np.inf, (0.0, start), False
        self.best_share = 0.0

    def judge(self, mu: float, y: Array) -> float:
        """Gives the excess of zeros."""
        miss = sparsity(y) - self.share
        affordable = adjusted_variances(y.T @ self._model.multiply(y)).sum() >= self._floor
        if affordable and abs(miss) < self._least_miss:
            self._least_miss, self.best = abs(miss), (mu, polar(y))
            self.best_share = sparsity(y)
        self.low, self.high = (mu, self.high) if affordable and miss < 0 else (self.low, mu)
        sparsest = mu == self.low and np.count_nonzero(y) <= y.shape[1]
        near = self._least_miss <= max(0.003, 0.5 / y.size)
        self.ended = near or sparsest or self.high < 1.005 * self.low
        return miss
