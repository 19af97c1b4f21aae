"""Sparsity penalties r(Z). Both are norms, which the proximal solver relies on."""

from typing import Protocol

import numpy as np

from fedsparse.arrays import Array, LinearMap


class Penalty(Protocol):
    def value(self, z: Array) -> float: ...

    def subgradient(self, z: Array) -> Array: ...

    def prox(self, point: Array, threshold: float) -> Array:
        """The minimiser of threshold * r(Y) + |Y - point|^2 / 2."""

    def prox_derivative(self, point: Array, threshold: float) -> tuple[LinearMap, Array]:
        """A generalised derivative of `prox` at `point`, and an estimate of its diagonal."""


class L1:
    """The sum of absolute values: single loadings become zero."""

    def value(self, z: Array) -> float:
        return float(np.abs(z).sum())

    def subgradient(self, z: Array) -> Array:
        return np.sign(z)

    def prox(self, point: Array, threshold: float) -> Array:
        return np.asarray(point - point.clip(-threshold, threshold))

    def prox_derivative(self, point: Array, threshold: float) -> tuple[LinearMap, Array]:
        kept = (np.abs(point) >= threshold).astype(np.float64)
        return (lambda change: kept * change), kept


class L21:
    """The sum of the rows' lengths: whole features become zero."""

    def value(self, z: Array) -> float:
        return float(_row_lengths(z).sum())

    def subgradient(self, z: Array) -> Array:
        return z / _row_lengths(z)

    def prox(self, point: Array, threshold: float) -> Array:
        return point * np.maximum(1 - threshold / _row_lengths(point), 0)

    def prox_derivative(self, point: Array, threshold: float) -> tuple[LinearMap, Array]:
        lengths = _row_lengths(point)
        unit = point / lengths
        across = np.maximum(1 - threshold / lengths, 0)
        along = (lengths > threshold) * (1 - across) * unit

        def apply(change: Array) -> Array:
            result: Array = across * change + along * (unit * change).sum(axis=1, keepdims=True)
            return result

        return apply, across + along * unit


def _row_lengths(matrix: Array) -> Array:
    """As a column, kept above zero so that it can divide."""
    return np.asarray(np.maximum(np.sqrt(np.einsum("ij,ij->i", matrix, matrix)), 1e-150)[:, None])


PENALTIES: dict[str, Penalty] = {"l1": L1(), "l21": L21()}
