"""A quick search for mu and a start, for the algorithms that then solve exactly on their model.

The others keep to the slower search in local.py, as their interrupted runs must replay to the bit.
"""

from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from fedsparse.algorithms import local
from fedsparse.algorithms.model import Model
from fedsparse.arrays import Array, inner
from fedsparse.geometry.penalties import L1, Penalty
from fedsparse.geometry.stiefel import polar, random_frame, varimax
from fedsparse.problems.sparse_pca import SparsePCA, sparsity

_SETTLED, _REFRESH = 1e-3, 4
# Every start gets the first number of steps, and only so many of the best go on to the next.
_HEATS = ((30, 3), (50, 1), (220, 1))
# With few loadings, one feature more or less makes another minimum, and the slow search is cheap.
_FEW_LOADINGS = 1000
# Steps are sized for the strongest component. One that is this many times weaker moves so little
# in a step that it can seem settled while it still has many loadings to lose.
_UNEVEN = 5.0
# Beyond this the exact solver stops too early as well, unless it is given more steps. The limit
# keeps the search within ten times its usual length.
_VERY_UNEVEN, _MOST_PATIENCE = 500.0, 100.0
# How far the share of zeros may be from the exact solver's before the quick search is distrusted.
_MISCOUNT = 0.02


def steps(problem: SparsePCA, model: Model, z: Array) -> Iterator[Array]:
    """`local.solve` with one step of Uzawa's method in place of each exact subproblem."""
    step = 1 / max(float(model.values[0]), problem.mu)
    threshold, identity, streak = step * problem.mu, np.eye(z.shape[1]), 0
    z = previous = polar(z)
    multiplier = threshold * z.T @ problem.penalty.subgradient(z)
    leading, weighted = model.vectors, step * model.vectors * model.values
    for number in count():
        base = _retracted(z + streak / (streak + 3) * (z - previous), identity) if streak else z
        pull = weighted @ (leading.T @ base)
        # What lies beyond the leading directions is the costly part, and changes slowly.
        if number % _REFRESH == 0:
            rest = step * model.multiply(base) - pull
        pull += rest
        turn = multiplier - base.T @ pull
        y = problem.penalty.prox(pull + base @ (identity + (turn + turn.T) / 2), threshold)
        move = y - base
        multiplier -= base.T @ move
        yield y
        if inner(move, move) <= _SETTLED**2 and number % _REFRESH == 0:
            return
        previous, z = z, _retracted(y, identity)
        streak = 0 if inner(move, z - previous) < 0 else streak + 1


def _retracted(y: Array, identity: Array) -> Array:
    """One step of Newton and Schulz is as good as the polar factor, if Y is near enough."""
    error = y.T @ y - identity
    return y @ (identity - error / 2) if inner(error, error) < 1e-2 else polar(y)


def _after(most: int, run: Iterator[Array], latest: Array) -> Array:
    for latest in islice(run, most):  # noqa: B007
        pass
    return latest


def choose_mu(
    penalty: Penalty, model: Model, target: float | None, z: Array | None = None
) -> tuple[float, Array]:
    """As `local.choose_mu`, which takes over where the quick search miscounts the zeros."""
    if target == 0:
        return 0.0, model.vectors
    mu, found, zeros = _interpolate_mu(penalty, model, target, z)
    unevenness = model.values[0] / max(model.values[-1], 1e-300)
    if unevenness > _UNEVEN:
        patience = float(np.clip(unevenness / _VERY_UNEVEN, 1, _MOST_PATIENCE))
        settled = local.trial(SparsePCA(penalty, mu), model, found, patience)
        if abs(sparsity(settled) - zeros) > _MISCOUNT:
            return local.choose_mu(penalty, model, target, z, patience)
    return mu, found


def _interpolate_mu(
    penalty: Penalty, model: Model, target: float | None, z: Array | None
) -> tuple[float, Array, float]:
    """Mu, its rough solution and that one's share of zeros.

    Each trial goes on from the last denser one.
    """
    start = varimax(model.vectors) if z is None else z
    goal = local.Goal(model, target, start)
    mu, misses = goal.first_guess, [0.0, 0.0]
    for _ in range(16):
        y = _after(150, steps(SparsePCA(penalty, mu), model, start), start)
        miss = goal.judge(mu, y)
        if goal.ended:
            break
        misses[mu == goal.high] = miss
        start = y if mu == goal.low else start
        if goal.low and goal.high < np.inf:
            part = np.clip(misses[0] / (misses[0] - misses[1]), 0.2, 0.8) if misses[1] > 0 else 0.5
            mu = float(goal.low * (goal.high / goal.low) ** part)
        else:
            # The share of zeros grows about in step with mu. Overshooting brackets the goal.
            ratio = (goal.share / max(goal.share + miss, 1e-3)) ** 1.5
            mu *= float(np.clip(ratio, 1.2, 3) if goal.low else np.clip(ratio, 0.3, 0.8))
    return *goal.best, goal.best_share


def best_start(problem: SparsePCA, model: Model, rng: np.random.Generator, *others: Array) -> Array:
    if problem.mu == 0:
        return model.vectors
    searches = [local.best_start] * (model.vectors.size <= _FEW_LOADINGS) + [_winner]
    return local.best_of(problem, model, [find(problem, model, rng, *others) for find in searches])


def _winner(problem: SparsePCA, model: Model, rng: np.random.Generator, *others: Array) -> Array:
    p = len(model.values)
    starts = [*others, model.vectors]
    if p > 1 and isinstance(problem.penalty, L1):
        starts += [] if others else [varimax(model.vectors)]
        starts += _sparse_rotations(problem, model, rng)
        starts += [model.vectors @ random_frame(rng, p, p)]
    field = [(steps(problem, model, z), z) for z in starts]
    for most, kept in _HEATS:
        field = [(run, polar(_after(most, run, z))) for run, z in field]
        values = np.array([problem.objective(z, model.multiply(z)) for _, z in field])
        # Rounded, so that rounding cannot change the order.
        order = np.argsort((values / max(np.abs(values).max(), 1e-300)).round(6), kind="stable")
        field = [field[k] for k in order[:kept]]
    return field[0][1]


def _sparse_rotations(problem: SparsePCA, model: Model, rng: np.random.Generator) -> list[Array]:
    """The weaker the penalty, the more the minima differ by a rotation alone, and so the more it
    pays to search rotations."""
    n, p = model.vectors.shape
    bend = problem.mu * np.sqrt(n) / model.values.mean()
    trials = int(np.clip(local.rotation_trials(n, p) * 0.1 / bend, 6, local.rotation_trials(n, p)))
    return local.sparse_rotations(problem, model, rng, trials)
