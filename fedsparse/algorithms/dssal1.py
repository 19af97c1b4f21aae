"""DSSAL1: each site tracks the shared subspace with a private estimate of its own.

Z is the shared iterate. At a site, C is its Gram matrix, X its estimate, M = X'CX, W = XM - CX and
beta its weight. Equation numbers are those of Wang, Liu and Zhang, "A Communication-Efficient and
Privacy-Aware Distributed Algorithm for Sparse PCA".

What the paper lacks was set by hand for unlike sites, such as the heart hospitals, on which its own
rule does not converge. docs/algorithms.md lists the differences.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fedsparse.algorithms.base import Halves, Iterate, ServerHalf, SiteHalf
from fedsparse.algorithms.local import momentum
from fedsparse.arrays import Array, LinearMap, inner, norm
from fedsparse.errors import ProtocolError
from fedsparse.geometry.proximal import EXACT
from fedsparse.geometry.stiefel import polar, subspace_distance
from fedsparse.problems.sparse_pca import SparsePCA
from fedsparse.protocol.message import Query, Share
from fedsparse.protocol.solving import MAX_STIFFNESS, Dssal1Share, Dssal1Step, Multiply

# |W| measures how hard a site pulls away from the shared subspace. A beta below it cannot hold X.
_HOLD = 1.25
# The paper's rule: beta is this share of |CX| + mu. The floor is for a site whose matrix is zero.
_BETA_SHARE, _LEAST_BETA = 0.1, 1e-140
_PAPERS_DISTANCE = 1e-6
_WARM_UP_STEPS = 60
_MOST_MOMENTUM = 0.95
# Z circles if, over a window of rounds, it has gone at least this share of the last window's path,
# and yet has ended within that share of its own path from where it began. Betas then grow by half.
_WINDOW, _UNDIMINISHED, _NOWHERE, _STIFFENING = 20, 0.7, 0.3, 1.5
_STANDING_STILL = 1e-12


class State(NamedTuple):
    x: Array
    m: Array
    beta: Array


def next_estimate(state: State, z: Array) -> Array:
    """(27), in which CX + W has been simplified to XM."""
    return polar(state.x @ state.m + z @ (state.beta * (z.T @ state.x)))


def site_step(
    multiply: LinearMap, state: State | None, query: Dssal1Step, *, paper_rules: bool
) -> tuple[State, Array, Array]:
    """The new state, the masked product and the distance from Z.

    `multiply` may give a stack of products, for an attack that simulates many sites at once.
    """
    z = query.z
    x = z if state is None else next_estimate(state, z)
    image = multiply(x)
    m = x.mT @ image
    w = x @ m - image  # (14)
    beta = np.maximum(_BETA_SHARE * (_lengths(image) + query.mu), _LEAST_BETA)
    if not paper_rules:
        pull = np.sqrt(np.abs(np.linalg.eigvalsh(w.mT @ w)[..., -1:, None]))
        beta = query.stiffness * np.maximum(beta, _HOLD * pull)
    elif state is not None:
        beta = state.beta
    overlap = x.mT @ z
    product = x @ (w.mT @ z - beta * overlap) + w @ overlap  # (20)
    distance = np.broadcast_to(2**0.5 * _lengths(z - x @ overlap), beta.shape)
    return State(x, m, beta), product, distance


def _lengths(matrices: Array) -> Array:
    flat = matrices.reshape(*matrices.shape[:-2], 1, -1)
    return np.sqrt(flat @ flat.mT)


class _Site(SiteHalf):
    queries = (Dssal1Step, Multiply)
    _state: State | None = None

    def answer(self, query: Query[Any]) -> Share:
        if not isinstance(query, Dssal1Step):
            return super().answer(query)
        self._state, product, distance = site_step(
            self._gram, self._state, query, paper_rules=self._job.paper_rules
        )
        beta = self._state.beta
        return Dssal1Share(product=product, beta=beta.reshape(()), distance=distance.reshape(()))


class _Server(ServerHalf):
    _stiffness = 1.0

    def warm_up(self, pca: SparsePCA, z: Array) -> Iterator[Iterate]:
        return islice(self.iterate(pca, z), _WARM_UP_STEPS)

    def iterate(self, problem: SparsePCA, z: Array) -> Iterator[Iterate]:
        paper = self._job.paper_rules
        prox, spin, circling = problem.prox(), _Spin(), _Circling(z)
        length = 0.1
        while True:
            total = self._ask(Dssal1Step(z=z, mu=problem.mu, stiffness=self._stiffness))
            if total.beta <= 0:
                raise ProtocolError("The sites' betas do not add up to a positive number.")
            step, distance = 1 / float(total.beta), float(total.distance) / len(self._job.sites)
            # The subproblem need only be solved well below the length of the last step.
            y, solved = prox.uzawa(z, total.product, step, length if paper else length / 10)
            if not (solved or paper):
                y = prox.newton(z, total.product, step, max(length / 100, EXACT))
            length = norm(y - z)
            if paper:
                # (28) wants the distance that small when the step is under the tolerance.
                yield Iterate(y, max(length, distance * self._tol / _PAPERS_DISTANCE))
                z = polar(y)
                continue
            yield Iterate(y, max(length, distance))
            z = spin.rotate(z, y) if problem.mu else polar(y)
            if circling.detected(z):
                self._stiffness = min(_STIFFENING * self._stiffness, MAX_STIFFNESS)


class _Spin:
    """Momentum for the part of the step that only rotates Z within its subspace.

    The variance does not depend on that rotation, so its steps are small and many; and sites
    track the subspace alone, so hurrying it does not disturb them.
    """

    def __init__(self) -> None:
        self._velocity: Array | float = 0.0
        self._streak = 0

    def rotate(self, z: Array, y: Array) -> Array:
        overlap = z.T @ y
        turn = (overlap - overlap.T) / 2
        velocity = self._weight() * self._velocity + turn
        self._streak = self._streak + 1 if inner(turn, velocity) >= 0 else 0
        self._velocity = velocity
        return polar(y) @ polar(np.eye(len(turn)) + self._weight() * velocity)

    def _weight(self) -> float:
        return min(momentum(self._streak), _MOST_MOMENTUM)


class _Circling:
    """Notices when Z keeps moving without getting anywhere. Slow progress is not trouble."""

    def __init__(self, z: Array) -> None:
        self._anchor = self._last = z
        self._steps = 0
        self._path, self._previous_path = 0.0, np.inf

    def detected(self, z: Array) -> bool:
        self._path += subspace_distance(z, self._last)
        self._last = z
        self._steps += 1
        if self._steps % _WINDOW:
            return False
        undiminished = self._path > max(_UNDIMINISHED * self._previous_path, _STANDING_STILL)
        circling = undiminished and subspace_distance(z, self._anchor) < _NOWHERE * self._path
        self._anchor, self._previous_path, self._path = z, self._path, 0.0
        return circling


HALVES = Halves(_Site, _Server)
