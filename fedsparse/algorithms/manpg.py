"""ManPG-Ada: tangent proximal gradient steps with a line search and an adaptive step size."""

from collections.abc import Iterator

import numpy as np

from fedsparse.algorithms.base import Halves, Iterate, ServerHalf, SiteHalf
from fedsparse.arrays import Array, norm
from fedsparse.geometry.stiefel import polar
from fedsparse.problems.sparse_pca import SparsePCA

_GROWTH = 1.01


class _Server(ServerHalf):
    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        prox = problem.prox()
        product = self.product(z)
        value = problem.objective(z, product)
        largest, stretch, length = max(problem.mu, 1e-300), 1.0, 0.1
        while True:
            # No party knows C's largest eigenvalue; the products bound it from below.
            largest = max(largest, float(np.linalg.norm(product, 2)))
            step = stretch / largest
            y = prox.newton(z, -product, step, max(1e-3 * length**2, 1e-13))
            length = norm(y - z)
            yield Iterate(y, length / stretch)
            for halvings in range(14):
                fraction = 0.5**halvings
                trial = polar(z + fraction * (y - z))
                product = self.product(trial)
                reached = problem.objective(trial, product)
                if reached <= value - fraction * length**2 / (2 * step) + 1e-13 * largest:
                    break
            z, value = trial, reached
            stretch = max(1.0, stretch / _GROWTH) if halvings else stretch * _GROWTH


HALVES = Halves(SiteHalf, _Server)
