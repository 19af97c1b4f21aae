"""What an attack gives back: a matrix in factors, or the reason why it has none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fedsparse.arrays import TINY, Array, norm

# Below this share of the squares, their difference has lost half its digits.
_CANCELLING = 1e-8
# Below this share of the largest, an eigenvalue is only rounding.
_ROUNDING = 1e-9
_WIDE = 2000


class NotApplicableError(Exception):
    """The view holds nothing that this attack could work on."""


class UnsettledError(Exception):
    """The attack could not be carried through. That says nothing about what else could."""


class UnreadableError(UnsettledError):
    """The messages lack the structure that real ones have."""


def _triangular(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@dataclass(frozen=True)
class Estimate:
    """The matrix left @ right.T + shift * I, never formed unless it is small."""

    left: Array
    right: Array
    shift: float = 0.0

    @classmethod
    def of_table(cls, table: Array) -> Self:
        """The Gram matrix of a table."""
        rows, features = table.shape
        factor = (_triangular(table) if rows > features else table).T
        return cls(factor, factor)

    @classmethod
    def of_matrix(cls, matrix: Array) -> Self:
        return cls(matrix, np.eye(len(matrix)))

    @property
    def symmetric(self) -> bool:
        return self.left is self.right

    def __call__(self, block: Array) -> Array:
        return self.left @ (self.right.T @ block) + self.shift * block

    def diagonal(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.left, self.right) + self.shift)

    def corner(self, size: int) -> Array:
        return self(np.eye(len(self.left), min(size, len(self.left))))[:size]

    def inner(self, other: "Estimate") -> float:
        lefts, both = self.left.T @ other.left, self.symmetric and other.symmetric
        low_rank = np.vdot(lefts, lefts if both else self.right.T @ other.right)
        if not (self.shift or other.shift):
            return float(low_rank)
        shifts = self.shift * other.diagonal().sum() + other.shift * np.vdot(self.left, self.right)
        return float(low_rank + shifts)

    @cached_property
    def energy(self) -> float:
        """The squared Frobenius norm, kept above zero so that it can divide."""
        return max(self.inner(self), TINY)

    def relative_error(self, other: "Estimate") -> float:
        """In the Frobenius norm, against `other` as the truth."""
        own, theirs = self.energy, other.energy
        squared = own + theirs - 2 * self.inner(other)
        if self.shift != other.shift or not squared < _CANCELLING * theirs:
            return float(np.sqrt(abs(squared) / theirs))
        # Small distances are the ones that matter, so those are worked out directly.
        right = _triangular(np.hstack([self.right, other.right]))
        return norm(np.hstack([self.left, -other.left]) @ right.T) / float(np.sqrt(theirs))

    def error_of(self, estimate: "Estimate") -> float:
        """With this as the truth."""
        return estimate.relative_error(self)

    def share_explained_by(self, guess: "Estimate") -> float:
        """Of the squared norm, by the guess's best multiple."""
        return guess.inner(self) ** 2 / guess.energy / self.energy

    @cached_property
    def eigen(self) -> tuple[Array, Array]:
        """Of the symmetric part, within the factors' span: the positive eigenpairs."""
        if self.symmetric and not self.shift:
            values, vectors = np.linalg.eigh(self.left.T @ self.left)
            kept = values > _ROUNDING * values.max(initial=0)
            return values[kept], self.left @ (vectors[:, kept] / np.sqrt(values[kept]))
        basis = np.linalg.qr(np.hstack([self.left, self.right]))[0]
        core = basis.T @ self(basis)
        values, vectors = np.linalg.eigh(core + core.T)
        kept = values > _ROUNDING * values.max(initial=0)
        return values[kept] / 2, basis @ vectors[:, kept]


@dataclass(frozen=True)
class Stage:
    """An attack's estimate after reading some of the rounds."""

    rounds: int
    """How many rounds it has read."""
    last_round: int
    """The number of the last of them. Later messages are unseen, and can test the estimate."""
    estimate: Estimate
    note: str = ""
    up_to_identity: bool = False
    cut_short: bool = False
    """Whether the attack stopped here for lack of time, with rounds left to read."""


def checkpoints(features: int) -> Iterator[int]:
    """After how many rounds an attack reports. Each report on a wide table takes seconds."""
    yield from (1, 2, 3, 4, 6, 8, 10, 12, 15, 20, 25) if features <= _WIDE else (1, 3, 10)
    count = 30
    while True:
        yield count
        count = count * 3 // 2
