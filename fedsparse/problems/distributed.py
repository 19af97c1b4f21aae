"""One peer's function in each of the decentralized papers' problems. Rows are samples."""

from typing import Protocol

import numpy as np

from fedsparse.arrays import Array, inner
from fedsparse.geometry.penalties import L1, L21
from fedsparse.problems.sparse_pca import Gram
from fedsparse.tables.base import Centred


class Problem(Protocol):
    """All that a problem of your own needs."""

    def value(self, x: Array) -> float:
        """The function at x, which has the shape (n_features, n_components)."""

    def gradient(self, x: Array) -> Array:
        """The Euclidean gradient, or any subgradient, in the shape of x."""


class PCA:
    """-|AX|^2 / 2. With the l21 penalty this is CISE. With `batch`, gradients are sampled.

    Parameters
    ----------
    table : ndarray of shape (n_samples, n_features)
        A, this peer's rows. They are not centred or scaled here.
    batch : int, default=None
        How many rows, drawn at random, each gradient uses. If None, all.
    seed : int or list of int, default=0
        Seeds those draws.
    """

    def __init__(
        self, table: Array | Centred, *, batch: int | None = None, seed: int | list[int] = 0
    ) -> None:
        self._table, self._gram = table, Gram(table)
        self._batch = batch and min(batch, len(table))
        self._rng = np.random.default_rng(seed)

    def value(self, x: Array) -> float:
        return -inner(x, self._gram(x)) / 2

    def gradient(self, x: Array) -> Array:
        if not self._batch:
            return -self._gram(x)
        rows = self._table[self._rng.choice(len(self._table), self._batch, replace=False)]
        return np.asarray(rows.T @ (rows @ x) * (-len(self._table) / self._batch))


class _MeanNorm:
    _norm: L1 | L21

    def __init__(self, table: Array) -> None:
        self._table = table

    def value(self, x: Array) -> float:
        return self._norm.value(self._table @ x) / len(self._table)

    def gradient(self, x: Array) -> Array:
        return self._table.T @ self._norm.subgradient(self._table @ x) / len(self._table)


class RobustSubspace(_MeanNorm):
    """Dual principal component pursuit: the mean length of the rows of AX.

    Its minimiser spans the directions orthogonal to the inliers.

    Parameters
    ----------
    table : ndarray of shape (n_samples, n_features)
        A, this peer's rows.
    """

    _norm = L21()


class DictionaryLearning(_MeanNorm):
    """The mean l1 norm of the rows of AX, least where the square X is the dictionary.

    Parameters
    ----------
    table : ndarray of shape (n_samples, n_features)
        A, this peer's rows.
    """

    _norm = L1()


class MatrixCompletion:
    """Half the squared error of fitting each row's known entries (not NaN) within span(X).

    Parameters
    ----------
    table : ndarray of shape (n_samples, n_features)
        This peer's rows, with NaN for each unknown entry.
    """

    def __init__(self, table: Array) -> None:
        self._known = (~np.isnan(table)).astype(np.float64)
        self._table = np.nan_to_num(table)

    def _fit(self, x: Array) -> tuple[Array, Array]:
        p = x.shape[1]
        normal = (self._known @ (x[:, :, None] * x[:, None]).reshape(len(x), -1)).reshape(-1, p, p)
        # A row may have fewer known entries than there are components.
        weights = np.linalg.solve(normal + 1e-12 * np.eye(p), (self._table @ x)[..., None])[..., 0]
        return self._known * (weights @ x.T - self._table), np.asarray(weights)

    def value(self, x: Array) -> float:
        misfit, _ = self._fit(x)
        return inner(misfit, misfit) / 2

    def gradient(self, x: Array) -> Array:
        misfit, weights = self._fit(x)
        return misfit.T @ weights


class SparseNMF:
    """|P - Q(X * X)|^2 / 4 on the oblique manifold, where each column of X * X sums to one.

    Parameters
    ----------
    targets : ndarray of shape (n_samples, n_components)
        P, what is to be fitted.
    basis : ndarray of shape (n_samples, n_features)
        Q, whose columns are mixed to fit it.
    """

    def __init__(self, targets: Array, basis: Array) -> None:
        self._targets, self._basis = targets, basis

    def value(self, x: Array) -> float:
        misfit = self._basis @ (x * x) - self._targets
        return inner(misfit, misfit) / 4

    def gradient(self, x: Array) -> Array:
        return x * (self._basis.T @ (self._basis @ (x * x) - self._targets))
