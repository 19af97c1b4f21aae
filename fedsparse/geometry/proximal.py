"""The proximal step in the tangent space of the orthonormal matrices.

With Z the current point, G a gradient, t a step size and r a penalty, find the Y = Z + D that
minimises <G, D> + |D|^2 / 2t + mu r(Z + D) subject to sym(Z'D) = 0: subproblem (18) of the DSSAL1
paper. For a symmetric multiplier U, Y(U) = prox(Z - tG + tZU), and sym(Z'Y(U)) - I is the gradient
of a convex function of U. Both solvers drive that gradient to zero.
"""

import numpy as np

from fedsparse.arrays import Array, LinearMap, inner, norm
from fedsparse.geometry.penalties import Penalty
from fedsparse.geometry.stiefel import orthonormality_error, polar, symmetric, tangent

# The DSSAL1 paper's limit.
_UZAWA_STEPS = 10
# The other constants are safeguards, set by hand. They bear on the speed, and not on Y.
_NEWTON_STEPS, _LINE_STEPS, _ORTHONORMALISING_STEPS, _CONJUGATE_STEPS = 100, 30, 60, 200
# The damping falls after a full step and rises after a shortened one.
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_FALL, _DAMPING_RISE = 0.1, 1e-8, 10, 4
# A step may overshoot the minimum along its line, up to this share of the first slope. One that
# goes further is shortened by the secant rule, but to no less than this share.
_OVERSHOOT, _SHORTEST_CUT = 0.1, 0.1
# Each linear system is solved only to this share, as the next Newton step mends the rest.
_INEXACT = 1e-2
EXACT = 1e-13
"""A violation that is as small as rounding lets it be."""
# Errors of orthonormality: the aim for each column, and the most that is accepted in all.
_AIMED_ERROR, _ACCEPTED_ERROR = 1e-14, 1e-10
# Of that error. It keeps the system solvable where columns share no feature.
_RIDGE = 1e-3


class TangentProx:
    """Solves a sequence of nearby subproblems, starting each from the last multiplier."""

    def __init__(self, penalty: Penalty, mu: float) -> None:
        self._penalty = penalty
        self._mu = mu
        self._multiplier: Array | None = None

    def uzawa(self, z: Array, gradient: Array, step: float, tol: float) -> tuple[Array, bool]:
        """Up to ten steps of (21) and (22). Returns Y and whether |D'Z + Z'D| reached `tol`."""
        point, multiplier = self._begin(z, gradient, step)
        for _ in range(_UZAWA_STEPS):
            y, violation = self._evaluate(z, point + z @ multiplier, step)
            multiplier = multiplier - violation
            if solved := 2 * norm(violation) <= tol:
                break
        self._multiplier = multiplier / step
        return y, solved

    def newton(self, z: Array, gradient: Array, step: float, tol: float = EXACT) -> Array:
        """Y by a damped semi-smooth Newton method, for when the step must be exact.

        The method is that of ManPG (Chen, Ma, So and Zhang, arXiv:1811.00980).
        """
        point, multiplier = self._begin(z, gradient, step)
        point = point + z @ multiplier
        y, violation = self._evaluate(z, point, step)
        damping = _FIRST_DAMPING
        for _ in range(_NEWTON_STEPS):
            size = norm(violation)
            if size <= tol:
                break
            derivative, diagonal = self._penalty.prox_derivative(point, step * self._mu)
            change = _solve(z, derivative, diagonal, -violation, damping * min(size, 1.0))
            slope, shift, length = inner(violation, change), z @ change, 1.0
            # Slopes, unlike function values, stay informative down to rounding error.
            for _ in range(_LINE_STEPS):
                y, violation = self._evaluate(z, point + length * shift, step)
                slope_there = inner(violation, change)
                if slope_there <= -_OVERSHOOT * slope:
                    break
                length *= max(_SHORTEST_CUT, slope / (slope - slope_there))
            if length == 1:
                damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING)
            else:
                damping = min(damping * _DAMPING_RISE, 1.0)
            point, multiplier = point + length * shift, multiplier + length * change
        self._multiplier = multiplier / step
        return y

    def _begin(self, z: Array, gradient: Array, step: float) -> tuple[Array, Array]:
        if self._multiplier is None:
            self._multiplier = self._mu * symmetric(z.T @ self._penalty.subgradient(z))
        # G's normal part only shifts the multiplier; without it the last one stays a good guess.
        return z - step * tangent(z, gradient), step * self._multiplier

    def _evaluate(self, z: Array, point: Array, step: float) -> tuple[Array, Array]:
        y = self._penalty.prox(point, step * self._mu)
        return y, symmetric(z.T @ (y - z))


def orthonormalise_keeping_zeros(y: Array) -> Array:
    """Make a nearly orthonormal Y orthonormal by moving its non-zero entries only.

    Falls back on the plain projection, which fills in zeros, where that cannot be done.
    """
    support = (y != 0).astype(np.float64)
    identity = np.eye(y.shape[1])
    z = y
    for _ in range(_ORTHONORMALISING_STEPS):
        error = orthonormality_error(z)
        if error < _AIMED_ERROR * len(identity):
            return z
        if error > 1:
            break
        change = _solve(z, lambda m: support * m, support, (identity - z.T @ z) / 2, _RIDGE * error)
        z = z + support * (z @ change)
    return z if orthonormality_error(z) < _ACCEPTED_ERROR else polar(y)


def _solve(z: Array, derivative: LinearMap, diagonal: Array, target: Array, ridge: float) -> Array:
    """A symmetric S with sym(Z' derivative(ZS)) + ridge S near `target`, by conjugate gradients."""
    # Columns with nearly disjoint supports give tiny diagonal entries, so scaling matters.
    scaling = symmetric((z * z).T @ diagonal) + ridge
    solution = np.zeros_like(target)
    residual = target
    direction = residual / scaling
    fit = inner(residual, direction)
    goal = _INEXACT * norm(target)
    for _ in range(min(target.size + 2, _CONJUGATE_STEPS)):
        image = symmetric(z.T @ derivative(z @ direction)) + ridge * direction
        length = fit / inner(direction, image)
        solution = solution + length * direction
        residual = residual - length * image
        if norm(residual) <= goal:
            break
        scaled = residual / scaling
        previous, fit = fit, inner(residual, scaled)
        direction = scaled + (fit / previous) * direction
    return solution
