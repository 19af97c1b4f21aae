"""Rebuilding a DSSAL1 site's private state from its messages.

Z is the server's iterate and S the site's answer. C is the site's Gram matrix, X its private
estimate, M = X'CX and W = XM - CX. With T = X'Z, the answer is S = X(W'Z - beta T) + WT.

1. The first X is the first Z, which the server chose.
2. W is orthogonal to X, so a known X gives W = (I - XX') S inv(T).
3. The next X, N, is the orthonormal factor of XM + beta ZZ'X for the next Z. Only M is secret.
4. C is symmetric, so X'(CN) = (CX)'N. With CX = XM - W, that is a linear equation for the next M.

So the first M decides the whole history. It has p(p + 1) / 2 unknowns, and each round checks a
guess twice: the part of S along X must be W'Z - beta T, and each M must be symmetric. It is fitted
to two, three and then five rounds. The warm-up, the server's rotations and a changing beta do not
matter, since Z and beta are on record.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fedsparse.algorithms.dssal1 import State, next_estimate
from fedsparse.arrays import Array, from_triangle, norm, to_triangle
from fedsparse.attacks.methods import least_squares
from fedsparse.attacks.methods.least_squares import Pair
from fedsparse.attacks.outcomes import NotApplicableError, Stage, UnreadableError, UnsettledError
from fedsparse.attacks.views.view import View
from fedsparse.geometry.stiefel import symmetric
from fedsparse.protocol.solving import Dssal1Step

# The fit reads this many rounds in turn, as a short history has fewer false minima.
_HORIZONS = (2, 3, 5)
# The first M is guessed as the identity times each of these multiples of beta.
_GUESSES = (1.0, 0.3, 3.0, 0.1, 10.0, 0.01, 30.0)
_STEPS_AN_UNKNOWN, _ROUNDING = 40, 1e-15
# A fit is right below the first error. Rounding grows in later rounds, which get the second.
_SETTLED, _STILL_FOLLOWING = 1e-9, 1e-6
_MOST_COMPONENTS = 40


@dataclass(frozen=True)
class _Step:
    number: int
    z: Array
    s: Array
    beta: float


def replay(view: View) -> Iterator[Stage]:
    exchanges = view.of_kind(Dssal1Step)
    if not exchanges:
        raise NotApplicableError("the run has no DSSAL1 messages")
    if view.public.job.components > _MOST_COMPONENTS:
        raise UnsettledError(f"it is not tried with more than {_MOST_COMPONENTS} components")

    def steps() -> Iterator[_Step]:
        for number, query, share in view.read(exchanges):
            yield _Step(number, query.z, share.product, float(share.beta))

    first = _fit(list(islice(steps(), _HORIZONS[-1])))
    stages = least_squares.stages(_pairs(first, steps()), least_squares.completion)
    # The fit has read its rounds already, whatever the solve uses.
    read = min(_HORIZONS[-1], len(exchanges))
    yield from (stage for stage in stages if stage.rounds >= read)


def _follow(m: Array, steps: Iterable[_Step]) -> Iterator[tuple[_Step, Array, Array, Array]]:
    """Each step with X, CX, and a residual that is zero if M was right."""
    state: State | None = None
    image = np.empty((0, 0))
    for step in steps:
        x = step.z if state is None else next_estimate(state, step.z)
        overlap, along = x.T @ step.z, x.T @ step.s
        # The part of the answer that is orthogonal to X is W (X'Z).
        w = np.linalg.solve(overlap.T, (step.s - x @ along).T).T
        if state is not None:
            # C is symmetric, so the old X' times the new CX is the old CX' times the new X.
            m = np.asarray(np.linalg.solve(state.x.T @ x, image.T @ x + state.x.T @ w))
        # The part along X must be W'Z - beta X'Z, and M must be symmetric.
        residual = np.hstack([along + step.beta * overlap - w.T @ step.z, m - m.T]).ravel()
        m = symmetric(m)
        state, image = State(x, m, np.array(step.beta)), x @ m - w
        yield step, x, image, residual


def _pairs(first: Array, steps: Iterable[_Step]) -> Iterator[Pair]:
    for step, x, image, residual in _follow(first, steps):
        if not norm(residual) < _STILL_FOLLOWING * norm(step.s):
            return
        yield step.number, x, image


def _fit(steps: list[_Step]) -> Array:
    """The first M."""
    from scipy.optimize import least_squares as levenberg_marquardt

    z, s, beta = steps[0].z, steps[0].s, steps[0].beta
    identity = np.eye(z.shape[1])
    if not (beta > 0 and norm(z.T @ s + beta * identity) < _STILL_FOLLOWING * norm(s)):
        raise UnreadableError("the first one breaks an identity that DSSAL1's first message obeys")
    if len(steps) < 3:
        raise UnsettledError("the run has too few rounds to fit the site's state")
    # All that is fitted lies in the span of these few blocks, however many features there are.
    basis = np.linalg.qr(np.hstack([block for step in steps for block in (step.z, step.s)]))[0]
    small = [_Step(t.number, basis.T @ t.z, basis.T @ t.s / beta, t.beta / beta) for t in steps]

    def residuals(packed: Array, horizon: int) -> Array:
        return np.hstack([r for *_, r in _follow(from_triangle(packed), small[:horizon])])

    for guess in _GUESSES:
        packed = to_triangle(guess * identity)
        try:
            for horizon in _HORIZONS:
                found = levenberg_marquardt(
                    residuals,
                    packed,
                    args=(horizon,),
                    method="lm",
                    x_scale=1.0,
                    ftol=_ROUNDING,
                    xtol=_ROUNDING,
                    gtol=_ROUNDING,
                    max_nfev=_STEPS_AN_UNKNOWN * (len(packed) + 1),
                )
                packed = found.x
        except (np.linalg.LinAlgError, ValueError):
            continue
        if norm(found.fun) < _SETTLED:
            return beta * from_triangle(packed)
    raise UnsettledError("no guess at the site's first state reproduced its messages")
