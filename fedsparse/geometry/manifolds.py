"""The constraint sets that the decentralized methods can work on."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fedsparse.arrays import Array
from fedsparse.geometry import stiefel
from fedsparse.geometry.penalties import L1, Penalty
from fedsparse.geometry.proximal import TangentProx

ProximalStep = Callable[[Array, Array, float], Array]
"""From a point X, a gradient and a step size to X plus the tangent proximal step."""
# Each halves the interval, which so ends near a double's rounding.
_BISECTIONS = 45


class Manifold(Protocol):
    def project(self, matrix: Array) -> Array: ...

    def tangent(self, x: Array, direction: Array) -> Array: ...

    def proximal_step(self, penalty: Penalty, mu: float) -> ProximalStep: ...


class Stiefel:
    """Orthonormal columns."""

    def project(self, matrix: Array) -> Array:
        return stiefel.polar(matrix)

    def tangent(self, x: Array, direction: Array) -> Array:
        return stiefel.tangent(x, direction)

    def proximal_step(self, penalty: Penalty, mu: float) -> ProximalStep:
        prox = TangentProx(penalty, mu)
        return lambda x, gradient, step: prox.newton(x, gradient, step, 1e-11)


class Oblique:
    """Columns of unit length."""

    def project(self, matrix: Array) -> Array:
        return np.asarray(matrix / np.linalg.norm(matrix, axis=0))

    def tangent(self, x: Array, direction: Array) -> Array:
        return np.asarray(direction - x * (x * direction).sum(axis=0))

    def proximal_step(self, penalty: Penalty, mu: float) -> ProximalStep:
        if not isinstance(penalty, L1):
            raise ValueError("on the oblique manifold the penalty must be 'l1'")

        def step_from(x: Array, gradient: Array, step: float) -> Array:
            # Each column has one multiplier, in which x'y rises, so all are bisected at once.
            point = x - step * self.tangent(x, gradient)
            middle, half_width = np.zeros(x.shape[1]), step * mu * np.sqrt(len(x))
            for _ in range(_BISECTIONS):
                y = penalty.prox(point + x * middle, step * mu)
                half_width /= 2
                middle += np.where((x * y).sum(axis=0) < 1, half_width, -half_width)
            return y

        return step_from


MANIFOLDS: dict[str, Manifold] = {"stiefel": Stiefel(), "oblique": Oblique()}
