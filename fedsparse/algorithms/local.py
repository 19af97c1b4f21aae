"""Sparse PCA on a model of C. It runs on one machine and costs no rounds.

The constants of the searches were set by hand. They bear on which local optimum is found and how
soon, which `benchmarks/estimator.py` and `benchmarks/rounds.py` measure. Interrupted runs replay
them to the bit, so they must not change.
"""

import numpy as np

from fedsparse.algorithms.model import Model
from fedsparse.arrays import Array, inner, norm
from fedsparse.geometry.penalties import L1, Penalty
from fedsparse.geometry.proximal import EXACT
from fedsparse.geometry.stiefel import polar, random_frame, varimax
from fedsparse.problems.sparse_pca import SparsePCA, adjusted_variances, sparsity

_RANDOM_STARTS, _ROTATED_STARTS = 2, 3
# Starts are compared on rough solutions: to this length of step, in at most so many steps.
_ROUGH, _ROUGH_STEPS = 1e-4, 300
# Counting zeros takes a little more.
_COUNTING, _COUNTING_STEPS = _ROUGH / 3, 500
# Each subproblem is solved to this share of the last step's length, at first taken to be this.
_SUBPROBLEM_SHARE, _FIRST_LENGTH = 1e-2, 1e-2
# Objectives that are this close count as equal.
_TIE = 1e-6
# The search of rotations: about this many multiplications, in between 8 and 60 trials.
_ROTATION_WORK, _FEWEST_TRIALS, _MOST_TRIALS, _TRIALS_PER_COMPONENT = 1e7, 8, 60, 6
_STIRRED_COLUMNS, _THRESHOLDS, _STEPS_A_THRESHOLD, _ROTATION_MOMENTUM = 4, 4, 25, 0.8
MU_TRIALS = 16
# The search for mu ends this near to the share of zeros, or once its bracket is this narrow.
_NEAR_SHARE, _NARROW_BRACKET = 0.003, 1.005
# Of the largest eigenvalue. It keeps the first guess at mu above zero.
_LEAST_MU = 1e-9
# Without --mu or --sparsity: aim for this share of zeros, unless it costs too much variance.
_DEFAULT_SPARSITY = 0.5
_DEFAULT_VARIANCE_KEPT = 0.8


def momentum(streak: int) -> float:
    """Nesterov's weight, after this many steps in a row that went downhill. Starting again after
    any other is the adaptive restart of O'Donoghue and Candes (arXiv:1204.3982)."""
    return streak / (streak + 3)


def solve(problem: SparsePCA, model: Model, z: Array, tol: float, max_steps: int = 2000) -> Array:
    """Tangent proximal steps with momentum, dropped whenever it points uphill.

    The result has true zeros, and is orthonormal up to the square of the last step.
    """
    prox = problem.prox()
    step = 1 / max(float(model.values[0]), problem.mu)
    z = previous = polar(z)
    streak, length = 0, _FIRST_LENGTH
    for _ in range(max_steps):
        base = polar(z + momentum(streak) * (z - previous)) if streak else z
        y = prox.newton(base, -model.multiply(base), step, max(_SUBPROBLEM_SHARE * length, EXACT))
        move = y - base
        length = norm(move)
        if length <= tol:
            break
        previous, z = z, polar(y)
        streak = 0 if inner(move, z - previous) < 0 else streak + 1
    return y


def try_all(problem: SparsePCA, model: Model, rng: np.random.Generator, *others: Array) -> Array:
    """The best rough solution from several rotations of the leading eigenvectors."""
    p = len(model.values)
    starts = [*others, model.vectors]
    if p > 1 and isinstance(problem.penalty, L1):
        starts.insert(len(others), varimax(model.vectors))
        starts += sparse_rotations(problem, model, rng, rotation_trials(*model.vectors.shape))
        starts += [model.vectors @ random_frame(rng, p, p) for _ in range(_RANDOM_STARTS)]
    rough = [polar(solve(problem, model, z, _ROUGH, _ROUGH_STEPS)) for z in starts]
    return best_of(problem, model, rough)


def best_of(problem: SparsePCA, model: Model, found: list[Array]) -> Array:
    values = np.array([problem.objective(z, model.multiply(z)) for z in found])
    # Of equals take the first, so that rounding cannot change the choice.
    return found[int(np.argmax(values <= values.min() + _TIE * abs(values.min())))]


def rotation_trials(n: int, p: int) -> int:
    most = min(_TRIALS_PER_COMPONENT * p, _MOST_TRIALS)
    return int(np.clip(_ROTATION_WORK / (n * p * p), _FEWEST_TRIALS, most))


def sparse_rotations(
    problem: SparsePCA, model: Model, rng: np.random.Generator, trials: int
) -> list[Array]:
    """Local minima differ mostly by a rotation, and rotations alone are cheap to search: first
    from random ones, then by stirring a few columns of the best so far."""
    basis = model.vectors
    n, p = basis.shape
    # Each trial shrinks the entries and rotates back, with thresholds that fall from half a usual
    # entry to the penalty's own.
    widest = 0.5 / np.sqrt(n)
    thresholds = np.geomspace(widest, min(widest, problem.mu / model.values.mean()), _THRESHOLDS)
    found: dict[float, Array] = {}
    for trial in range(trials):
        size = p if trial < trials // 3 else min(p, _STIRRED_COLUMNS)
        z = (found[min(found)] if size < p else basis).copy()
        stirred = rng.choice(p, size, replace=False)
        z[:, stirred] = z[:, stirred] @ random_frame(rng, size, size)
        for threshold in thresholds:
            previous = z
            for _ in range(_STEPS_A_THRESHOLD):
                target = problem.penalty.prox(z + _ROTATION_MOMENTUM * (z - previous), threshold)
                previous, z = z, basis @ polar(basis.T @ target)
        # Rounded, so that the same minimum found twice counts once.
        found.setdefault(float(f"{problem.penalty.value(z):.4g}"), z)
    return [found[value] for value in sorted(found)[:_ROTATED_STARTS]]


def trial(problem: SparsePCA, model: Model, start: Array, patience: float = 1.0) -> Array:
    """A solution that is good enough to count its zeros.

    With `patience`, steps that are that many times shorter still count as progress. With momentum,
    the number of them that it takes grows by the square root.
    """
    most = int(_COUNTING_STEPS * np.sqrt(patience))
    return solve(problem, model, start, _COUNTING / patience, most)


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
    for _ in range(MU_TRIALS):
        goal.judge(mu, trial(SparsePCA(penalty, mu), model, start, patience))
        if goal.ended:
            break
        if goal.high == np.inf:
            mu = 2 * goal.low
        elif goal.low == 0:
            mu = goal.high / 2
        else:
            mu = float(np.sqrt(goal.low * goal.high))
    return goal.best


class Goal:
    """The share of zeros to reach, and the bracket on mu that the trials so far give."""

    def __init__(self, model: Model, target: float | None, start: Array) -> None:
        self._model, self._least_miss = model, np.inf
        self._floor = _DEFAULT_VARIANCE_KEPT * model.values.sum() if target is None else 0.0
        self.share = _DEFAULT_SPARSITY if target is None else target
        # An entry survives about where |CZ| exceeds mu.
        self.first_guess = float(np.quantile(np.abs(model.multiply(start)), self.share))
        self.first_guess += _LEAST_MU * float(model.values[0])
        self.low, self.high, self.best, self.ended = 0.0, np.inf, (0.0, start), False
        self.best_share = 0.0

    def judge(self, mu: float, y: Array) -> float:
        """Narrow the bracket by this trial, and give its excess of zeros."""
        miss = sparsity(y) - self.share
        affordable = adjusted_variances(y.T @ self._model.multiply(y)).sum() >= self._floor
        if affordable and abs(miss) < self._least_miss:
            self._least_miss, self.best = abs(miss), (mu, polar(y))
            self.best_share = sparsity(y)
        if affordable and miss < 0:
            self.low = mu
        else:
            self.high = mu
        sparsest = mu == self.low and np.count_nonzero(y) <= y.shape[1]
        near = self._least_miss <= max(_NEAR_SHARE, 0.5 / y.size)
        self.ended = near or sparsest or self.high < _NARROW_BRACKET * self.low
        return miss
