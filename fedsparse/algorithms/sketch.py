"""A quick search for mu and a start, for the algorithms that then solve exactly on their model.

The others keep to the slower search in local.py, as their interrupted runs must replay to the bit.
The constants were set by hand, and `benchmarks/estimator.py` measures their speed and result.
"""

from collections import deque
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from fedsparse.algorithms import local
from fedsparse.algorithms.model import Model
from fedsparse.arrays import TINY, Array, inner
from fedsparse.geometry.penalties import L1, Penalty
from fedsparse.geometry.stiefel import polar, random_frame, varimax
from fedsparse.problems.sparse_pca import SparsePCA, sparsity

# A run ends once a step is this short. The product's costly part is renewed once in so many steps.
_SETTLED, _REFRESH = 1e-3, 4
# Every start gets the first number of steps, and only so many of the best go on to the next.
_HEATS = ((30, 3), (50, 1), (220, 1))
# Steps are sized for the strongest component. One that is this many times weaker moves so little
# in a step that it can seem settled while it still has many loadings to lose.
_UNEVEN = 5.0
# Beyond this the exact solver stops too early as well, unless it is given more steps. The limit
# keeps the search within ten times its usual length.
_VERY_UNEVEN, _MOST_PATIENCE = 500.0, 100.0
# How far the share of zeros may be from the exact solver's before the quick search is distrusted.
_MISCOUNT = 0.02
_TRIAL_STEPS = 150
# One step of Newton and Schulz will do while the squared error of orthonormality is below this.
_NEARLY_ORTHONORMAL = 1e-2
# Within a bracket, the next mu keeps this far from its ends, as a share of its width.
_INSIDE = (0.2, 0.8)
# Without one, mu moves by the ratio of the shares of zeros to this power, within these factors.
_OVERSHOOT, _RISE, _FALL, _LEAST_SHARE = 1.5, (1.2, 3), (0.3, 0.8), 1e-3
# Where the penalty is at most this strong beside the variance, all rotation trials are made.
_WEAK_PENALTY, _FEWEST_TRIALS = 0.1, 6


def steps(problem: SparsePCA, model: Model, z: Array) -> Iterator[Array]:
    """Proximal gradient steps with momentum, as in `local.solve`, but cheaper.

    Each step goes along C times the base point and shrinks the entries, while a multiplier holds it
    in the tangent space there. That multiplier is not solved for. It gets one step of Uzawa's
    method, which takes the constraint's violation off it, and is carried on to the next.
    """
    # With mu in it, the threshold is at most 1.
    step = 1 / max(float(model.values[0]), problem.mu)
    threshold, identity, streak = step * problem.mu, np.eye(z.shape[1]), 0
    z = previous = polar(z)
    multiplier = threshold * z.T @ problem.penalty.subgradient(z)
    leading, weighted = model.vectors, step * model.vectors * model.values
    for number in count():
        base = _retracted(z + local.momentum(streak) * (z - previous), identity) if streak else z
        pull = weighted @ (leading.T @ base)
        # What lies beyond the leading directions is the costly part, and changes slowly.
        if number % _REFRESH == 0:
            rest = step * model.multiply(base) - pull
        pull += rest
        # What is carried on is only the penalty's part. The gradient's part is known exactly.
        whole_multiplier = multiplier - base.T @ pull
        y = problem.penalty.prox(
            pull + base @ (identity + (whole_multiplier + whole_multiplier.T) / 2), threshold
        )
        move = y - base
        multiplier -= base.T @ move
        yield y
        # Only a step on a fresh product can show that the run has settled.
        if inner(move, move) <= _SETTLED**2 and number % _REFRESH == 0:
            return
        previous, z = z, _retracted(y, identity)
        # The momentum starts again if it opposes the step.
        streak = 0 if inner(move, z - previous) < 0 else streak + 1


def _retracted(y: Array, identity: Array) -> Array:
    """One step of Newton and Schulz is as good as the polar factor, if Y is near enough."""
    error = y.T @ y - identity
    return y @ (identity - error / 2) if inner(error, error) < _NEARLY_ORTHONORMAL else polar(y)


def _after(most: int, run: Iterator[Array], latest: Array) -> Array:
    """Where the run stands after this many more steps. `latest` is where it stands now."""
    last = deque(islice(run, most), maxlen=1)
    return last[0] if last else latest


def choose_mu(
    penalty: Penalty, model: Model, target: float | None, z: Array | None = None
) -> tuple[float, Array]:
    """As `local.choose_mu`, which takes over where the quick search miscounts the zeros."""
    if target == 0:
        return 0.0, model.vectors
    mu, found, zeros = _interpolate_mu(penalty, model, target, z)
    unevenness = model.values[0] / max(model.values[-1], TINY)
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
    mu, miss_at_low, miss_at_high = goal.first_guess, 0.0, 0.0
    for _ in range(local.MU_TRIALS):
        y = _after(_TRIAL_STEPS, steps(SparsePCA(penalty, mu), model, start), start)
        miss = goal.judge(mu, y)
        if goal.ended:
            break
        if mu == goal.high:
            miss_at_high = miss
        else:
            miss_at_low, start = miss, y
        if goal.low and goal.high < np.inf:
            # The rule of false position, on the logarithm of mu.
            part = 0.5
            if miss_at_high > 0:
                part = np.clip(miss_at_low / (miss_at_low - miss_at_high), *_INSIDE)
            mu = float(goal.low * (goal.high / goal.low) ** part)
        else:
            # The share of zeros grows about in step with mu. Overshooting brackets the goal.
            ratio = (goal.share / max(goal.share + miss, _LEAST_SHARE)) ** _OVERSHOOT
            mu *= float(np.clip(ratio, *(_RISE if goal.low else _FALL)))
    return *goal.best, goal.best_share


def race(problem: SparsePCA, model: Model, rng: np.random.Generator, *others: Array) -> Array:
    """The best of several starts, of which the poorer ones are dropped early."""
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
        order = np.argsort((values / max(np.abs(values).max(), TINY)).round(6), kind="stable")
        field = [field[k] for k in order[:kept]]
    return field[0][1]


def _sparse_rotations(problem: SparsePCA, model: Model, rng: np.random.Generator) -> list[Array]:
    """The weaker the penalty, the more the minima differ by a rotation alone, and so the more it
    pays to search rotations."""
    n, p = model.vectors.shape
    strength = problem.mu * np.sqrt(n) / model.values.mean()
    most = local.rotation_trials(n, p)
    trials = int(np.clip(most * _WEAK_PENALTY / strength, _FEWEST_TRIALS, most))
    return local.sparse_rotations(problem, model, rng, trials)
