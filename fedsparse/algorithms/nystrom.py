"""Solve on a model built from all products so far; ask only about what the model has not seen.

With V an orthonormal basis of every block asked about, the model B never exceeds C and agrees with
it on span(V). So the model's objective is an upper bound, exact in value and gradient at any Z
within span(V), and a Z that minimises it without leaving span(V) is stationary for C itself.

B is the Nystrom approximation (Tropp and others, arXiv:1706.05736). The constants were set by hand,
and `benchmarks/rounds.py` measures the rounds that they lead to.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from fedsparse.algorithms import local
from fedsparse.algorithms.base import (
    Ask,
    AskedOtherwiseError,
    Halves,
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
# A direction counts as within the basis if no more than this lies outside: a block that must be
# multiplied exactly, an error that is worth asking about, and a random direction.
_SEEN, _SEEN_ERROR, _SEEN_HINT = 1e-12, 1e-6, 1e-9
_WARM_UP_STEPS = 3
# An eigenvector has settled once its error is this share of the tolerance, or is only rounding.
_SETTLED, _ROUNDING = 0.03, 1e-14
# After so many steps in a row that ask nothing, the solver reports that it can do no more.
_MOST_IDLE_STEPS = 10
# The model is solved to this share of the true residual, and at least to this length of step. It
# need never be solved beyond this many times below the tolerance.
_OF_THE_RESIDUAL, _LOOSEST, _BEYOND_TOLERANCE = 1e-3, 1e-5, 30
# Of an adopted block, only directions that lie this far outside the basis are kept.
_ADOPTED = 0.1
# From this many features on, bytes cost more than rounds do. Plain PCA then asks about this share
# as many directions as it has components, which takes more rounds and under half the bytes.
_MANY_FEATURES, _NARROW_SHARE = 5000, 0.5
# That could make a job run out of rounds, unless it allows this many.
_AMPLE_ROUNDS = 100
# With no spare directions to speed it up, it also stops asking at this share of the tolerance.
_SETTLED_IF_NARROW = 0.3


class _Server(ServerHalf):
    solves_alone = True

    def __init__(self, ask: Ask, job: Job, variances: Array) -> None:
        super().__init__(ask, job, variances)
        n_features = len(variances)
        self._width = widest_block(n_features, job.components)
        plain = job.mu == 0 and not job.nonzeros
        self._narrow = plain and n_features >= _MANY_FEATURES and job.round_limit >= _AMPLE_ROUNDS
        if self._narrow:
            self._width = job.components
        self._capacity = max(_COLUMNS_PER_COMPONENT * job.components, _SMALLEST_CAPACITY)
        self._seen = Subspace(n_features, self._capacity)
        self._asked = 0
        self._rng = np.random.default_rng([job.seed, 1])

    def warm_up(self, pca: SparsePCA, z: Array) -> Iterator[Iterate]:
        return islice(self._plain(pca, z, 0.0), _WARM_UP_STEPS)

    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        return self._penalised(problem, z) if problem.mu else self._plain(problem, z, self._tol)

    def _plain(self, pca: SparsePCA, z: Array, tol: float) -> Iterator[Iterate]:
        """Ask about the errors of the basis's own best directions.

        This is Davidson's method (doi:10.1016/0021-9991(75)90065-0), in blocks and with no
        preconditioner.
        """
        seen, p = self._seen, self._job.components
        self.product(z)
        while True:
            values, leading, product = seen.leading(self._width)
            z, errors = np.ascontiguousarray(leading[:, :p]), product - leading * values
            lengths = np.linalg.norm(errors, axis=0)
            # Directions that are settled would only add to what the sites work out and send.
            settled = (_SETTLED_IF_NARROW if self._narrow else _SETTLED) * tol * values[p - 1]
            unsettled = np.flatnonzero(lengths > max(settled, _ROUNDING * values[0]))
            if self._narrow:
                unsettled = unsettled[: max(math.ceil(_NARROW_SHARE * p), 2)]
            yield Iterate(z, pca.residual(z, np.ascontiguousarray(product[:, :p])))
            self._make_room(leading)
            block = seen.unseen(errors[:, unsettled] / lengths[unsettled], _SEEN_ERROR)
            if block.size:
                self._ask_about(block)
            else:
                yield Iterate(z, 0.0)

    def _penalised(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        residual = problem.residual(z, self.product(z))
        idle = 0
        while True:
            asked, model = self._asked, self._seen.model(self._job.components)
            z = self._solve(problem, model, z, residual)
            residual = problem.residual(z, self.product(z))
            # Steps that ask nothing are not ended by the round limit.
            idle = idle + 1 if self._asked == asked else 0
            yield Iterate(z, residual if idle < _MOST_IDLE_STEPS else 0.0)

    def _solve(self, problem: SparsePCA, model: Model, z: Array, residual: float) -> Array:
        # Solving far below the model's own error would be wasted.
        tol = min(_OF_THE_RESIDUAL * residual, _LOOSEST)
        tol = max(tol, min(self._tol, residual) / _BEYOND_TOLERANCE)
        # The residual may take a far longer step than the solver, and grows by that factor.
        tol *= min(1, 4 * problem.scale(z, model.multiply(z)) / float(model.values[0]))
        return orthonormalise_keeping_zeros(local.solve(problem, model, z, max(tol, _ROUNDING)))

    def product(self, z: Array) -> Array:
        """One round, and none if Z lies within the basis."""
        seen = self._seen
        while (block := seen.unseen(z, _SEEN)).size:
            if self._make_room(z):
                block = seen.unseen(z, _SEEN)
            if self._ask_about(self._fill(block)):
                break
        return seen.product(z)

    def _make_room(self, z: Array) -> bool:
        full: bool = self._seen.size + self._width > self._capacity
        if full:
            self._seen.shrink(z, self._capacity // 2)
        return full

    def _ask_about(self, block: Array) -> bool:
        """False if the round went to what an interrupted run had asked instead."""
        self._asked += 1
        try:
            self._seen.add(block, super().product(block))
        except AskedOtherwiseError as earlier:
            self._adopt(earlier.z, earlier.product)
            return False
        return True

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
        return np.hstack([block, seen.unseen(hints, _SEEN_HINT, block)[:, :spare]])

    def _adopt(self, block: Array, product: Array) -> None:
        """Any product serves, so a run can go on where another release or machine left off."""
        seen = self._seen
        within = seen.basis.T @ block
        left, lengths, right = np.linalg.svd(block - seen.basis @ within, full_matrices=False)
        # Dividing by a short length would magnify the product's rounding.
        kept = lengths > _ADOPTED
        seen.add(left[:, kept], (product - seen.image @ within) @ (right[kept].T / lengths[kept]))


HALVES = Halves(SiteHalf, _Server)
