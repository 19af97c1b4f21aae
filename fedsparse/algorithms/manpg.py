"""ManPG-Ada: tangent proximal gradient steps with a line search and an adaptive step size.

It is by Chen, Ma, So and Zhang (arXiv:1811.00980).
"""

from collections.abc import Iterator

import numpy as np

from fedsparse.algorithms.base import Halves, Iterate, ServerHalf, SiteHalf
from fedsparse.arrays import TINY, Array, norm
from fedsparse.geometry.proximal import EXACT
from fedsparse.geometry.stiefel import polar
from fedsparse.problems.sparse_pca import SparsePCA

# The step grows by this factor after a full step, and shrinks by it after a shortened one.
_GROWTH = 1.01
_MOST_HALVINGS = 14
# The subproblem is solved to this share of the last step's squared length.
_SUBPROBLEM_SHARE = 1e-3


class _Server(ServerHalf):
    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        prox = problem.prox()
        product = self.product(z)
        value = problem.objective(z, product)
        largest, stretch, length = max(problem.mu, TINY), 1.0, 0.1
        while True:
            # No party knows C's largest eigenvalue; the products bound it from below.
            largest = max(largest, float(np.linalg.norm(product, 2)))
            step = stretch / largest
            y = prox.newton(z, -product, step, max(_SUBPROBLEM_SHARE * length**2, EXACT))
            length = norm(y - z)
            yield Iterate(y, length / stretch)
            for halvings in range(_MOST_HALVINGS):
                fraction = 0.5**halvings
                trial = polar(z + fraction * (y - z))
                product = self.product(trial)
                reached = problem.objective(trial, product)
                # Armijo's condition, with room for rounding.
                if reached <= value - fraction * length**2 / (2 * step) + EXACT * largest:
                    break
            z, value = trial, reached
            stretch = max(1.0, stretch / _GROWTH) if halvings else stretch * _GROWTH


HALVES = Halves(SiteHalf, _Server)
