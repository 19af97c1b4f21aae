"""Separating the sites' Gram matrices from DSSAL1's sums, with no sight of any single message.

A site's DSSAL1 answer is not linear in its Gram matrix, so the sum over sites depends on how the
pooled matrix is split among them. This attack simulates all the sites, and adjusts a guess at each
one's matrix until the simulated sums are the observed ones. It does not learn which is whose.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedsparse.algorithms import dssal1
from fedsparse.arrays import Array, from_triangle, norm
from fedsparse.attacks.outcomes import NotApplicableError, UnsettledError
from fedsparse.attacks.views.view import View
from fedsparse.protocol.message import Share, array_fields
from fedsparse.protocol.solving import Dssal1Step, Multiply

# The constants of the fit were set by hand. With them it settles on scikit-learn's iris and wine
# data, and not on heart: see `benchmarks/leakage.py`.
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 300, 500
# Rounds fitted, and steps spent on them. Short histories are cheap and find the right region.
_SCHEDULE = ((8, 80), (20, 50), (60, 30))
_FEWEST_ROUNDS, _UNSEEN_ROUNDS = 3, 20
_ATTEMPTS = 3
# A first guess is the matrix of this many random rows for each feature.
_RANDOM_ROWS = 3
# Relative errors: at the first the fit counts as right, and at the second it can do no better.
_SETTLED, _ROUNDING = 1e-9, 1e-13
# The step of the finite differences, about the root of a double's precision.
_NUDGE = 1e-7
_FIRST_DAMPING, _DAMPING_FACTOR, _DAMPING_TRIALS = 1e-2, 5, 12
# The curvature along a step is measured at this share of it.
_PROBE = 0.1
# How far below zero an eigenvalue may go, in units of one feature's variance.
_NEGATIVE_SLACK = 0.02


@dataclass(frozen=True)
class Unmixed:
    matrices: Array
    """Sites by features by features, in no particular order."""
    rounds: int
    check: float
    """The relative error in predicting later sums that the fit did not use."""


def unmix(view: View) -> Unmixed:
    rule, sites = view.public.rule, len(view.sites)
    if rule is None or not view.of_kind(Dssal1Step):
        raise NotApplicableError("the run has no DSSAL1 messages")
    n = rule.features
    if (unknowns := sites * n * (n + 1) // 2) > _MOST_UNKNOWNS:
        raise UnsettledError(
            f"the fit has {unknowns} unknowns and is only tried up to {_MOST_UNKNOWNS}; "
            "an attacker with more time need not stop there"
        )
    exchanges = view.of_kind(Dssal1Step, Multiply)[: _SCHEDULE[-1][0] + _UNSEEN_ROUNDS]
    history = [(query, share) for _, query, share in view.read(exchanges)]
    # At least a quarter of the rounds stay unseen, to check the fit.
    fitted = min(_SCHEDULE[-1][0], len(history) * 3 // 4)
    if fitted < _FEWEST_ROUNDS:
        raise UnsettledError("the run has too few rounds to fit")
    unit = rule.total_variance / n
    attempts = _ATTEMPTS if unknowns <= _FEW_UNKNOWNS else 1
    for attempt in range(attempts):
        factors = np.random.default_rng(attempt).normal(size=(sites, n, _RANDOM_ROWS * n))
        matrices = factors @ factors.mT * (unit / (_RANDOM_ROWS * n * sites))
        try:
            for rounds, steps in _SCHEDULE:
                fit = _Fit(history[: min(rounds, fitted)], view.public.job.paper_rules, unit)
                matrices = fit.improve(matrices, steps)
            check = _Fit(history, view.public.job.paper_rules, unit).misfit(matrices)
        except np.linalg.LinAlgError:
            continue
        if check < _SETTLED:
            return Unmixed(matrices, fitted, check)
    raise UnsettledError(
        f"{attempts} fit(s) did not reproduce the sums; a better optimiser might still do so"
    )


def _moved(matrices: Array, step: Array, moves: Array) -> Array:
    return matrices + np.tensordot(step.reshape(len(matrices), -1), moves, 1)


class _Fit:
    """Least squares between the simulated sums and the observed ones, over all sites' matrices."""

    def __init__(
        self, history: Sequence[tuple[Any, Share]], paper_rules: bool, unit: float
    ) -> None:
        self._queries = [query for query, _ in history]
        self._paper_rules, self._unit = paper_rules, unit
        self._observed = np.hstack(
            [
                getattr(share, name).ravel() / (1 if name == "distance" else unit)
                for _, share in history
                for name in array_fields(type(share))
            ]
        )

    def misfit(self, matrices: Array) -> float:
        return norm(self._residual(matrices)) / norm(self._observed)

    def improve(self, matrices: Array, steps: int) -> Array:
        """The Levenberg-Marquardt method with geodesic acceleration (Transtrum and Sethna,
        arXiv:1201.5885). The valleys are long and curved, and a bent step follows them further."""
        n = matrices.shape[1]
        # One for each unknown of a symmetric matrix.
        moves = self._unit * np.array([from_triangle(row) for row in np.eye(n * (n + 1) // 2)])
        residual, damping = self._residual(matrices), _FIRST_DAMPING
        for _ in range(steps):
            if norm(residual) < _ROUNDING * norm(self._observed):
                break
            slopes = self._slopes(matrices, moves)
            values, vectors = np.linalg.eigh(slopes @ slopes.T)
            for _ in range(_DAMPING_TRIALS):
                inverse = vectors / (values.clip(0) + damping) @ vectors.T
                velocity = -inverse @ (slopes @ residual)
                # The residual's second derivative along that step, by a finite difference.
                probe = self._residual(_moved(matrices, _PROBE * velocity, moves))
                curvature = 2 / _PROBE * ((probe - residual) / _PROBE - velocity @ slopes)
                acceleration = -inverse @ (slopes @ curvature)
                trial = self._plausible(_moved(matrices, velocity + acceleration / 2, moves))
                if norm(after := self._residual(trial)) < norm(residual):
                    break
                damping *= _DAMPING_FACTOR
            else:
                break
            matrices, residual, damping = trial, after, damping / _DAMPING_FACTOR
        return matrices

    def _slopes(self, matrices: Array, moves: Array) -> Array:
        """The Jacobian, one unknown a row. Sites do not interact, so each is nudged by itself."""
        nudged = (matrices[:, None] + _NUDGE * moves).reshape(-1, *matrices.shape[1:])
        here = self._simulate(matrices).repeat(len(moves), axis=0)
        return (self._simulate(nudged) - here) / _NUDGE

    def _plausible(self, matrices: Array) -> Array:
        """Nearly positive semi-definite: a hard edge at zero would trap the fit."""
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray(
            vectors * values.clip(-_NEGATIVE_SLACK * self._unit)[:, None] @ vectors.mT
        )

    def _residual(self, matrices: Array) -> Array:
        return np.asarray(self._simulate(matrices).sum(axis=0) - self._observed)

    def _simulate(self, matrices: Array) -> Array:
        """For each matrix, all that a site holding it would have answered, in one row."""
        answers, state = [], None
        for query in self._queries:
            if isinstance(query, Multiply):
                answers.append(matrices @ query.z / self._unit)
                continue
            state, product, distance = dssal1.site_step(
                matrices.__matmul__, state, query, paper_rules=self._paper_rules
            )
            answers += [product / self._unit, state.beta / self._unit, distance]
        return np.hstack([answer.reshape(len(matrices), -1) for answer in answers])
