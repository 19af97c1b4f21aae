"""Sparse PCA: minimise -tr(Z'CZ)/2 + mu r(Z) over n x p matrices Z with orthonormal columns."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from fedsparse.arrays import TINY, Array, inner, norm
from fedsparse.geometry.penalties import Penalty
from fedsparse.geometry.proximal import TangentProx
from fedsparse.geometry.stiefel import symmetric
from fedsparse.tables.base import Centred

# Stationarity is judged at a step that suits this multiple of the weakest component's variance, but
# no less than this share of the strongest one's.
_WEAKEST_MULTIPLE, _LEAST_SHARE = 100, 1e-6
# What a score adds is only rounding, below this share of its own variance.
_ROUNDING = 1e-13


class Gram:
    """Multiplies by C = A'A for a table A (rows x features), in the cheaper of the two ways."""

    def __init__(self, table: Array | Centred) -> None:
        self._table = table
        self._forgone = 0

    @cached_property
    def matrix(self) -> Array:
        blocks = self._table.blocks() if isinstance(self._table, Centred) else [self._table]
        return reduce(np.add, (block.T @ block for block in blocks))

    def __call__(self, block: Array) -> Array:
        if isinstance(self._table, Centred):
            return self._table.gram(block)
        rows, features = self._table.shape
        # Forming C pays only after many products, so wait until it would have paid already.
        self._forgone += (2 * rows - features) * block.shape[1]
        if self._forgone > rows * features / 4:
            # C is symmetric, and OpenBLAS is about a tenth faster with the thin factor first.
            return (block.T @ self.matrix).T
        return self._table.T @ (self._table @ block)


@dataclass(frozen=True)
class SparsePCA:
    """The problem apart from its data, which enter as the product CZ."""

    penalty: Penalty
    mu: float

    def objective(self, z: Array, product: Array) -> float:
        return -inner(z, product) / 2 + self.mu * self.penalty.value(z)

    def prox(self) -> TangentProx:
        return TangentProx(self.penalty, self.mu)

    def residual(self, z: Array, product: Array) -> float:
        """The length of an exact proximal step, which is zero just at stationary points.

        The step size comes from the data, never from a solver, so a timid solver cannot shrink it.
        """
        return norm(self.prox().newton(z, -product, 1 / self.scale(z, product)) - z)

    def scale(self, z: Array, product: Array) -> float:
        """The reciprocal of the step size at which stationarity is judged."""
        variances = np.linalg.eigvalsh(symmetric(z.T @ product))
        # Where one component dwarfs another, a step sized for the first cannot see the second.
        scale = np.clip(
            _WEAKEST_MULTIPLE * variances[0], _LEAST_SHARE * variances[-1], variances[-1]
        )
        return max(float(scale), self.mu, TINY)


def sparsity(z: Array) -> float:
    return float(np.mean(z == 0))


def adjusted_variances(covariance: Array) -> Array:
    """What each score adds to those before it, given Z'CZ, so that nothing counts twice.

    This is the adjusted variance of Zou, Hastie and Tibshirani (doi:10.1198/106186006X113430).
    A stack of matrices gives a row for each.
    """
    rest = (covariance + covariance.mT) / 2
    added = np.zeros(rest.shape[:-1])
    for k in range(rest.shape[-1]):
        row, adds = rest[..., k, :], rest[..., k, k] > _ROUNDING * covariance[..., k, k]
        added[..., k] = np.where(adds, row[..., k], 0)
        row = np.where(adds[..., None], row, 0)
        slopes = row / np.where(adds, added[..., k], 1)[..., None]
        rest = rest - row[..., :, None] * slopes[..., None, :]
    return added


def captured_variances(z: Array, product: Array) -> Array:
    """How much of all features' variance each score predicts, beyond the earlier ones, given CZ.

    A score with variance v and covariances c predicts |c|^2 / v by regression (Shen and Huang,
    doi:10.1016/j.jmva.2007.06.007). For plain PCA that is its eigenvalue.
    """
    rest, captured = product.copy(), np.zeros(z.shape[1])
    for k, component in enumerate(z.T):
        covariances = rest[:, k].copy()
        variance = float(component @ covariances)
        if variance > _ROUNDING * float(component @ product[:, k]) > 0:
            captured[k] = covariances @ (covariances / variance)
            rest -= np.outer(covariances, covariances @ z / variance)
    return captured


def canonical(z: Array, product: Array, *, reorder: bool = True) -> tuple[Array, Array]:
    """Order Z and CZ by falling variance, and make each column's largest entry positive."""
    # Rounded, so that ties fall the same way whatever the last bits are.
    sizes = np.abs(z).round(6)
    peaks = sizes.argmax(axis=0)
    variances = np.einsum("ij,ij->j", z, product)
    order = np.lexsort((peaks, -(variances / max(variances.max(), TINY)).round(9)))
    order = order if reorder else np.sort(order)
    signs = np.sign(z[peaks, np.arange(z.shape[1])])
    # Adding zero turns -0.0 into 0.0.
    return (z * signs)[:, order] + 0.0, (product * signs)[:, order]
