"""SOC: ADMM on three copies of the loadings (Lai and Osher, doi:10.1007/s10915-013-9740-x).

P carries the variance, Q the penalty and X the orthogonality. U and V are the multipliers of
P = Q and P = X, and rho is their weight.
"""

from collections.abc import Iterator

import numpy as np

from fedsparse.algorithms.base import Halves, Iterate, ServerHalf, SiteHalf
from fedsparse.arrays import TINY, Array, inner, norm
from fedsparse.geometry.stiefel import polar
from fedsparse.problems.sparse_pca import SparsePCA

# Each step costs a round, so the linear system is solved only until its squared error has fallen to
# this share.
_CONJUGATE_STEPS, _SOLVED = 20, 1e-4


class _Server(ServerHalf):
    # The largest eigenvalue of C seen so far, a lower bound on the true one.
    _largest = TINY

    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        p = q = x = z
        image = self._times(p)
        u = problem.mu * problem.penalty.subgradient(z)
        v = image - u
        while True:
            rho = max(self._largest, problem.mu)
            p, image = self._solve(2 * rho, rho * (q + x) - u - v, p, image)
            q = problem.penalty.prox(p + u / rho, problem.mu / rho)
            previous, x = x, polar(p + v / rho)
            u, v = u + rho * (p - q), v + rho * (p - x)
            yield Iterate(q, norm(p - q) + norm(p - x) + 3 * norm(x - previous))

    def _solve(self, shift: float, target: Array, p: Array, image: Array) -> tuple[Array, Array]:
        """(shift I - C) P = target by conjugate gradients from the last P. Returns P and CP."""
        direction = residual = target - shift * p + image
        fit = start = inner(residual, residual)
        for _ in range(_CONJUGATE_STEPS):
            pushed = self._times(direction)
            curvature = inner(direction, shift * direction - pushed)
            if curvature <= 0:
                # The shift was too small. It grows with `_largest` before the next solve.
                break
            length = fit / curvature
            p, image = p + length * direction, image + length * pushed
            residual = residual - length * (shift * direction - pushed)
            previous, fit = fit, inner(residual, residual)
            if fit <= _SOLVED * start:
                break
            direction = residual + (fit / previous) * direction
        return p, image

    def _times(self, block: Array) -> Array:
        """C times any block. Sites accept orthonormal ones only."""
        basis, coefficients = np.linalg.qr(block)
        product = self.product(basis)
        self._largest = max(self._largest, float(np.linalg.norm(product, 2)))
        return np.asarray(product @ coefficients)


HALVES = Halves(SiteHalf, _Server)
