"""One peer's update in each decentralized method.

X is the peer's iterate and Y its estimate of the mean gradient, where it tracks one. WX and WY are
their weighted means over the peer and its neighbours. The peers minimise the mean of their own
functions plus mu r(X).

The methods come from these papers. docs/algorithms.md says where they depart from them.

- DRDGD, DRSGD and DRGTA: Chen, Garcia, Hong and Shahrampour, arXiv:2102.07091.
- DRSM: Wang and others, arXiv:2303.17779.
- DPRGD and DPRGT: Deng and Hu, arXiv:2304.08241.
- DSA: Gang and Bajwa, arXiv:2101.01300.
- DR-ProxGT: Wang, Bao and Liu, "A Decentralized Proximal Gradient Tracking Algorithm for Composite
  Optimization on Riemannian Manifolds".
- REXTRA: Wu and others, "Riemannian EXTRA: Communication-efficient decentralized optimization over
  compact submanifolds with data heterogeneity".
- THANOS: Wang and Liu, "Smoothing gradient tracking for decentralized optimization over the Stiefel
  manifold with non-smooth regularizers".
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fedsparse.arrays import Array, LinearMap
from fedsparse.geometry.manifolds import Manifold
from fedsparse.geometry.penalties import Penalty
from fedsparse.geometry.stiefel import symmetric
from fedsparse.protocol.job import StepSchedule

# The harmonic schedule has halved the step after this many iterations.
_HARMONIC_HALVING = 100
_COUNTS_AS_ZERO = 1e-5
# DR-ProxGT's eta is this share of the largest that lets its zeros settle.
_ETA_MARGIN = 0.75


@dataclass(frozen=True)
class Local:
    """One peer's part of the problem."""

    gradient: LinearMap
    """A Euclidean gradient or subgradient of its own function."""
    manifold: Manifold
    penalty: Penalty
    mu: float
    lowest: float
    """The lowest eigenvalue of W."""
    first_step: float


def step_size(first: float, schedule: StepSchedule, decay: float, iteration: int) -> float:
    if schedule == "geometric":
        return first * decay**iteration
    if schedule == "harmonic":
        return first / (1 + iteration / _HARMONIC_HALVING)
    return float(first / (1 + iteration) ** 0.5) if schedule == "sqrt" else first


class Method(ABC):
    sampled: ClassVar[bool] = False
    """Whether its gradients come from a few rows at a time."""
    steady: ClassVar[bool] = False
    """Whether its default step is constant although it only nears a solution."""
    on_manifold: ClassVar[bool] = True
    """If not, its iterates only near the orthonormal matrices, and it knows no other manifold."""
    default_step: ClassVar[float] = 1.0
    """The default step, in units of one over the sites' curvature. Each was set by hand."""

    def __init__(self, local: Local, x: Array) -> None:
        self._local, self._manifold = local, local.manifold
        self.x = x
        self._gradient = self._gradient_here()
        self._y = self._gradient

    def shared(self) -> Sequence[Array]:
        """What the neighbours are sent."""
        return (self.x,)

    @property
    def solution(self) -> Array:
        return self.x

    @abstractmethod
    def update(self, mixed: Sequence[Array], step: float) -> None:
        """`mixed` holds the weighted mean of each thing shared."""

    def _gradient_here(self) -> Array:
        return self._manifold.tangent(self.x, self._local.gradient(self.x))

    def _move(self, point: Array) -> Array:
        """Go to the nearest feasible point, and give the change in the gradient."""
        self.x, previous = self._manifold.project(point), self._gradient
        self._gradient = self._gradient_here()
        return self._gradient - previous


class Drdgd(Method):
    """Riemannian gradient descent with a consensus term in the tangent space."""

    def update(self, mixed: Sequence[Array], step: float) -> None:
        self._move(self.x + self._manifold.tangent(self.x, mixed[0]) - step * self._gradient)


class Drsgd(Drdgd):
    sampled = True


class Drsm(Drdgd):
    """The same step, along a subgradient that includes the penalty's."""

    def _gradient_here(self) -> Array:
        local = self._local
        pull = local.mu * local.penalty.subgradient(self.x)
        return self._manifold.tangent(self.x, local.gradient(self.x) + pull)

    @property
    def solution(self) -> Array:
        """Subgradient steps never land on zero, so the papers count small entries as zero."""
        return self.x * (abs(self.x) >= _COUNTS_AS_ZERO) if self._local.mu else self.x


class Dprgd(Method):
    def update(self, mixed: Sequence[Array], step: float) -> None:
        self._move(mixed[0] - step * self._gradient)


class Rextra(Method):
    """EXTRA with V = (I + W)/2: past disagreement stands in for a tracked gradient."""

    default_step = 0.8
    _drift: Array | float = 0.0

    def update(self, mixed: Sequence[Array], step: float) -> None:
        # The paper's s is this drift, less the step times the gradient.
        point = mixed[0] + self._drift - step * self._gradient
        self._drift = self._drift + (mixed[0] - self.x) / 2
        self._move(point)


class _Tracking(Method):
    default_step = 0.3

    def shared(self) -> Sequence[Array]:
        return self.x, self._y

    def update(self, mixed: Sequence[Array], step: float) -> None:
        self._y = mixed[1] + self._move(self._target(mixed[0], step))

    @abstractmethod
    def _target(self, mixed_x: Array, step: float) -> Array: ...


class Drgta(_Tracking):
    def _target(self, mixed_x: Array, step: float) -> Array:
        return self.x + self._manifold.tangent(self.x, mixed_x - step * self._y)


class Dprgt(_Tracking):
    def _target(self, mixed_x: Array, step: float) -> Array:
        return mixed_x - step * self._manifold.tangent(self.x, self._y)


class DrProxGt(_Tracking):
    """Tracks the Euclidean gradient. `step` is the product of the paper's eta and tau."""

    def __init__(self, local: Local, x: Array) -> None:
        super().__init__(local, x)
        self._prox = local.manifold.proximal_step(local.penalty, local.mu)
        self._sparse = x
        # Entries that the penalty holds at zero are multiplied by W - eta I in each iteration, so
        # they oscillate for ever unless eta < 1 + the lowest eigenvalue of W.
        self._eta = min(1.0, _ETA_MARGIN * (1 + local.lowest))

    def _gradient_here(self) -> Array:
        return self._local.gradient(self.x)

    def _target(self, mixed_x: Array, step: float) -> Array:
        self._sparse = self._prox(self.x, self._y, step / self._eta)
        return mixed_x + self._eta * (self._sparse - self.x)

    @property
    def solution(self) -> Array:
        return self._sparse


def _bounded(x: Array) -> Array:
    """No orthonormal matrix has an entry over 1. Too long a step would otherwise overflow before
    the peers could notice it together."""
    return np.asarray(x.clip(-2, 2))


class Dsa(Method):
    """Gang and Bajwa's: mix, then step along Sanger's direction CX - X triu(X'CX)."""

    on_manifold = False
    default_step = 0.4

    def _gradient_here(self) -> Array:
        gradient = self._local.gradient(self.x)
        return gradient - self.x @ np.triu(self.x.T @ gradient)

    def update(self, mixed: Sequence[Array], step: float) -> None:
        self.x = _bounded(mixed[0] - step * self._gradient)
        self._gradient = self._gradient_here()


class Thanos(Method):
    """Wang and Liu's: the penalty is smoothed over sigma, and orthogonality is only penalised, by
    beta. Both follow from the first step, as the stiffest that it can bear.

    It tracks G (3I - X'X) / 2 - X sym(X'G) + beta X (X'X - I), where G is the gradient with the
    penalty's Moreau envelope. That form could not be checked against their paper.
    """

    steady = True
    on_manifold = False
    default_step = 0.12

    SIGMA: ClassVar[float] = 4.0
    """In units of the first step."""
    BETA: ClassVar[float] = 0.05
    """In units of one over the first step."""

    @classmethod
    def smoothed(cls, x: Array, penalty: Penalty, mu: float, first_step: float) -> Array:
        """The gradient of the penalty's Moreau envelope."""
        sigma = cls.SIGMA * first_step
        return (x - penalty.prox(x, sigma * mu)) / sigma

    def _gradient_here(self) -> Array:
        local, x = self._local, self.x
        g = local.gradient(x) + self.smoothed(x, local.penalty, local.mu, local.first_step)
        excess, beta = x.T @ x - np.eye(x.shape[1]), self.BETA / local.first_step
        return g - g @ excess / 2 + x @ (beta * excess - symmetric(x.T @ g))

    def shared(self) -> Sequence[Array]:
        return self.x, self._y

    def update(self, mixed: Sequence[Array], step: float) -> None:
        self.x, previous = _bounded(mixed[0] - step * mixed[1]), self._gradient
        self._gradient = self._gradient_here()
        self._y = mixed[1] + self._gradient - previous

    @property
    def solution(self) -> Array:
        """Smoothing leaves small entries where there should be zeros."""
        local = self._local
        kept = local.penalty.prox(self.x, self.SIGMA * local.first_step * local.mu) != 0
        return np.where(kept, self.x, 0.0)
