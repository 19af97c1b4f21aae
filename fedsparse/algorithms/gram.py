"""One sum of the sites' Gram matrices, solved at the server, which so learns the pooled matrix."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from fedsparse.algorithms import local
from fedsparse.algorithms.base import Ask, Halves, Iterate, MakeSolver, ServerHalf, SiteHalf
from fedsparse.algorithms.model import Model
from fedsparse.arrays import Array, from_triangle, to_triangle
from fedsparse.geometry.stiefel import polar
from fedsparse.problems.sparse_pca import SparsePCA
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query, Share
from fedsparse.protocol.solving import SendGram, Triangle

# Each is ten times as exact as the last, down to rounding.
_ATTEMPTS, _ROUNDING = 10, 1e-14


class _Site(SiteHalf):
    queries = (SendGram,)

    def answer(self, query: Query[Any]) -> Share:
        return Triangle(triangle=to_triangle(self._gram.matrix))


class _Server(ServerHalf):
    solves_alone = True

    @cached_property
    def _model(self) -> Model:
        return Model.from_matrix(
            from_triangle(self._ask(SendGram()).triangle), self._job.components
        )

    def warm_up(self, pca: SparsePCA, z: Array) -> Iterator[Iterate]:
        return iter(())

    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        tol = self._tol
        # No round limit ends this loop, so it ends by reporting that it can do no more.
        for attempts_left in reversed(range(_ATTEMPTS)):
            tol = max(tol / 10, _ROUNDING)
            y = local.solve(problem, self._model, z, tol)
            z = polar(y)
            yield Iterate(y, tol if attempts_left else 0)

    def product(self, z: Array) -> Array:
        return self._model.multiply(z)

    def model(self) -> Model:
        return self._model

    def bound(self) -> Model:
        return self._model


def solver_on(model: Model) -> MakeSolver:
    """For a matrix that is at hand already, so that nobody is asked."""

    def make(ask: Ask, job: Job, variances: Array) -> ServerHalf:
        solver = _Server(ask, job, variances)
        solver._model = model
        return solver

    return make


HALVES = Halves(_Site, _Server)
