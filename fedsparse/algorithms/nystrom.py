"""Solve on a model built from all products so far; ask only about what the model has not seen.

With V an orthonormal basis of every block asked about, the model B never exceeds C and agrees with
it on span(V). So the model's objective is an upper bound, exact in value and gradient at any Z
within span(V), and a Z that minimises it without leaving span(V) is stationary for C itself.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fedsparse.algorithms import local
from fedsparse.algorithms.base import Algorithm, Ask, Iterate, ServerHalf, SiteHalf
from fedsparse.algorithms.model import Model
from fedsparse.arrays import Array
from fedsparse.geometry.proximal import orthonormalise_keeping_zeros
from fedsparse.geometry.stiefel import symmetric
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
        self._basis: Array = np.empty((n_features, 0))
        self._image: Array = np.empty((n_features, 0))
        self._width = widest_block(n_features, job.components)
        self._capacity = max(_COLUMNS_PER_COMPONENT * job.components, _SMALLEST_CAPACITY)
        self._rng = np.random.default_rng([job.seed, 1])

    def warm_up(self, pca: SparsePCA, z: Array) -> Iterator[Iterate]:
        return islice(self.iterate(pca, z), 2)

    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        residual = problem.residual(z, self.product(z))
        idle = 0
        while True:
            seen = self._basis
            model = Model.from_products(self._basis, self._image, self._job.components)
            # Solving far below the model's own error would be wasted.
            tol = max(min(1e-3 * residual, 1e-5), min(self._tol, residual) / 30)
            # The residual may take a far longer step than the solver, and grows by that factor.
            tol *= min(1, 4 * problem.scale(z, model.multiply(z)) / float(model.values[0]))
            y = local.solve(problem, model, z, max(tol, 1e-14)) if problem.mu else model.vectors
            z = orthonormalise_keeping_zeros(y)
            residual = problem.residual(z, self.product(z))
            # Steps that ask nothing are not ended by the round limit.
            idle = idle + 1 if self._basis is seen else 0
            yield Iterate(z, residual if idle < 10 else 0.0)

    def product(self, z: Array) -> Array:
        """At most one round, and none if Z lies within the basis."""
        if self._unseen(z, self._basis, _SEEN).size:
            if self._basis.shape[1] + self._width > self._capacity:
                self._shrink(z)
            block = self._fill(self._unseen(z, self._basis, _SEEN))
            self._image = np.hstack([self._image, super().product(block)])
            self._basis = np.hstack([self._basis, block])
        return self._image @ (self._basis.T @ z)

    def model(self) -> Model:
        return Model.from_products(self._basis, self._image, self._job.components, self._variances)

    def bound(self) -> Model:
        return Model.from_products(self._basis, self._image, self._width)

    def _fill(self, block: Array) -> Array:
        """Use the rest of the round for the directions in which C leads furthest out of V."""
        hints = (
            self._image if self._image.size else self._rng.normal(size=(len(block), self._width))
        )
        hints = hints / max(np.abs(hints).max(), 1e-300)
        extra = self._unseen(hints, np.hstack([self._basis, block]), 1e-9)
        return np.hstack([block, extra[:, : self._width - block.shape[1]]])

    def _shrink(self, z: Array) -> None:
        """Keep what the basis holds of Z, and then its directions of most variance."""
        leading = np.linalg.eigh(symmetric(self._basis.T @ self._image))[1][:, ::-1]
        keep = np.linalg.qr(np.hstack([self._basis.T @ z, leading[:, : self._capacity // 2]]))[0]
        self._basis, self._image = self._basis @ keep, self._image @ keep

    @staticmethod
    def _unseen(block: Array, basis: Array, floor: float) -> Array:
        """Orthonormal directions of `block` outside `basis`, the longest first."""
        left, lengths, _ = np.linalg.svd(block - basis @ (basis.T @ block), full_matrices=False)
        left = left[:, lengths > floor]
        # Normalising a short remainder magnifies what rounding left of the basis in it.
        unseen: Array = np.linalg.qr(left - basis @ (basis.T @ left))[0]
        return unseen


NYSTROM = Algorithm(SiteHalf, _Server)
