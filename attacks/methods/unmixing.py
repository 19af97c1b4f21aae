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

_FEW_UNKNOWNS, _MOST_UNKNOWNS = 300, 500
# Rounds fitted, and steps spent on them. Short histories are cheap and find the right region.
_SCHEDULE = ((8, 80), (20, 50), (60, 30))
_UNSEEN_ROUNDS = 20
_ATTEMPTS = 3
_SETTLED = 1e-9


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
    fitted = min(_SCHEDULE[-1][0], len(history) * 3 // 4)
    if fitted < 3:
        raise UnsettledError("the run has too few rounds to fit")
    unit = rule.total_variance / n
    attempts = _ATTEMPTS if unknowns <= _FEW_UNKNOWNS else 1
    for attempt in range(attempts):
        factors = np.random.default_rng(attempt).normal(size=(sites, n, 3 * n))
        matrices = factors @ factors.mT * (unit / (3 * n * sites))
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
    """Levenberg-Marquardt. Sites do not interact, so each needs only its own perturbations."""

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
        n = matrices.shape[1]
        moves = self._unit * np.array([from_triangle(row) for row in np.eye(n * (n + 1) // 2)])
        residual, damping = self._residual(matrices), 1e-2
        for _ in range(steps):
            if norm(residual) < 1e-13 * norm(self._observed):
                break
            nudged = (matrices[:, None] + 1e-7 * moves).reshape(-1, n, n)
            here = self._simulate(matrices).repeat(len(moves), axis=0)
            slopes = (self._simulate(nudged) - here) / 1e-7
            values, vectors = np.linalg.eigh(slopes @ slopes.T)
            for _ in range(12):
                solve = vectors / (values.clip(0) + damping) @ vectors.T
                step = -solve @ (slopes @ residual)
                # The valleys are long and curved; bending the step follows them much further.
                probe = self._residual(_moved(matrices, 0.1 * step, moves))
                bend = 20 * ((probe - residual) / 0.1 - step @ slopes)
                trial = _moved(matrices, step - solve @ (slopes @ bend) / 2, moves)
                trial = self._plausible(trial)
                if norm(after := self._residual(trial)) < norm(residual):
                    break
                damping *= 5
            else:
                break
            matrices, residual, damping = trial, after, damping / 5
        return matrices

    def _plausible(self, matrices: Array) -> Array:
        """Nearly positive semi-definite: a hard edge at zero would trap the fit."""
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray(vectors * values.clip(-0.02 * self._unit)[:, None] @ vectors.mT)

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
