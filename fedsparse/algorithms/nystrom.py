"""Solve on a model built from all products so far; ask only about what the model has not seen.

With V an orthonormal basis of every block asked about, the model B never exceeds C and agrees with
it on span(V). So the model's objective is an upper bound, exact in value and gradient at any Z
within span(V), and a Z that minimises it without leaving span(V) is stationary for C itself.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fedsparse.algorithms import local
from fedsparse.algorithms.base import (
    Algorithm,
    Ask,
    AskedOtherwiseError,
    Iterate,
    ServerHalf,
    SiteHalf,
)
from fedsparse.algorithms.model import Model
from fedsparse.algorithms.subspace import Subspace
from fedsparse.arrays import Array
from fedsparse.geometry.proximal import orthonormalise_keeping_zeros
from fedsparse.problems.sparse_pca import SparsePCA
from fedsparse.protocol.job import Job
from fedsparse.protocol.solving import widest_block

# The basis holds at most this many columns for each component, so memory is linear in features.
_COLUMNS_PER_COMPONENT = 24
_SMALLEST_CAPACITY = 96
_SEEN = 1e-12


class _Server(ServerHalf):
    def __init__(self, ask: Ask, job: Job, variances: Array) -> None:
        super().__init__(ask, job, variances)
        n_features = len(variances)
        self._width = widest_block(n_features, job.components)
        self._capacity = max(_COLUMNS_PER_COMPONENT * job.components, _SMALLEST_CAPACITY)
        self._seen = Subspace(n_features, self._capacity)
        self._asked = 0
        self._rng = np.random.default_rng([job.seed, 1])

    def warm_up(self, pca: SparsePCA, z: Array) -> Iterator[Iterate]:
        return islice(self.iterate(pca, z), 2)

    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        residual = problem.residual(z, self.product(z))
        idle = 0
        while True:
            asked, model = self._asked, self._seen.model(self._job.components)
            z = self._solve(problem, model, z, residual) if problem.mu else model.vectors
            residual = problem.residual(z, self.product(z))
            # Steps that ask nothing are not ended by the round limit.
            idle = idle + 1 if self._asked == asked else 0
            yield Iterate(z, residual if idle < 10 else 0.0)

    def _solve(self, problem: SparsePCA, model: Model, z: Array, residual: float) -> Array:
        # Solving far below the model's own error would be wasted.
        tol = max(min(1e-3 * residual, 1e-5), min(self._tol, residual) / 30)
        # The residual may take a far longer step than the solver, and grows by that factor.
        tol *= min(1, 4 * problem.scale(z, model.multiply(z)) / float(model.values[0]))
        return orthonormalise_keeping_zeros(local.solve(problem, model, z, max(tol, 1e-14)))

    def product(self, z: Array) -> Array:
        """One round, and none if Z lies within the basis."""
        seen = self._seen
        while (block := seen.unseen(z, _SEEN)).size:
            if seen.size + self._width > self._capacity:
                seen.shrink(z, self._capacity // 2)
                block = seen.unseen(z, _SEEN)
            block = self._fill(block)
            self._asked += 1
            try:
                seen.add(block, super().product(block))
                break
            except AskedOtherwiseError as earlier:
                self._adopt(earlier.z, earlier.product)
        return seen.image @ (seen.basis.T @ z)

    def model(self) -> Model:
        seen = self._seen
        return Model.from_products(seen.basis, seen.image, self._job.components, self._variances)

    def bound(self) -> Model:
        return self._seen.model(self._width)

    def _fill(self, block: Array) -> Array:
        """Use the rest of the round for the directions in which C leads furthest out of V."""
        seen, spare = self._seen, self._width - block.shape[1]
        if spare and seen.size:
            return np.hstack([block, seen.leads(spare, block)])
        hints = self._rng.normal(size=(len(block), self._width))
        return np.hstack([block, seen.unseen(hints, 1e-9, block)[:, :spare]])

    def _adopt(self, block: Array, product: Array) -> None:
        """Any product serves, so a run can go on where another release or machine left off."""
        seen = self._seen
        within = seen.basis.T @ block
        left, lengths, right = np.linalg.svd(block - seen.basis @ within, full_matrices=False)
        # Dividing by a short length would magnify the product's rounding.
        kept = lengths > 0.1
        seen.add(left[:, kept], (product - seen.image @ within) @ (right[kept].T / lengths[kept]))


NYSTROM = Algorithm(SiteHalf, _Server)
