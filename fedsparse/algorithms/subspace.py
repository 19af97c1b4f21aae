"""What the server has asked about, V, and what it has learnt, CV. A round adds to both."""

import numpy as np

from fedsparse.algorithms.model import Model, nystrom_factor
from fedsparse.arrays import TINY, Array, norm, times
from fedsparse.geometry.stiefel import polar, symmetric

# Small matrices of inner products stand in for tall ones only this far above their rounding error.
_CLEAR = 1e-9
# A direction leads out of the basis if this share of the longest product lies outside.
_LEADS_OUT = 1e-10
# A step of Cholesky's method is taken only where its pivots are this share of the largest.
_SAFE_PIVOT = 1e-6


class Subspace:
    """Adding b columns to k costs nkb, where building the model afresh would cost nk^2."""

    def __init__(self, n_features: int, capacity: int) -> None:
        # It holds V, CV and the model's factor.
        # Each column is contiguous, so the unused ones take no memory.
        self._store = np.empty((3, min(capacity, n_features), n_features)).mT
        self._reset(*np.empty((2, n_features, 0)))

    def _reset(self, basis: Array, image: Array) -> None:
        self.size = basis.shape[1]
        self._store[0, :, : self.size], self._store[1, :, : self.size] = basis, image
        self._core, self._lengths = symmetric(basis.T @ image), np.empty((0, 0))
        self._factored = 0
        self._factor_gram = np.empty((0, 0))

    @property
    def basis(self) -> Array:
        return self._store[0, :, : self.size]

    @property
    def image(self) -> Array:
        return self._store[1, :, : self.size]

    def add(self, block: Array, product: Array) -> None:
        """`block` is orthonormal, and orthogonal to the basis."""
        new = np.s_[self.size : self.size + block.shape[1]]
        self._store[0, :, new], self._store[1, :, new], self.size = block, product, new.stop
        self._core = _bordered(self._core, block.T @ self.image)

    def leading(self, count: int) -> tuple[Array, Array, Array]:
        """The directions of most variance within the basis: those variances, Z and CZ."""
        values, mixes = np.linalg.eigh(self._core)
        mixes = mixes[:, ::-1][:, :count].copy()
        return values[::-1][:count], times(self.basis, mixes), times(self.image, mixes)

    def product(self, z: Array) -> Array:
        """CZ, for a Z within the basis."""
        return np.ascontiguousarray(times(self.image, (z.T @ self.basis).T))

    def shrink(self, z: Array, size: int) -> None:
        """Keep what the basis holds of Z, and then this many directions of most variance."""
        leading = np.linalg.eigh(self._core)[1][:, ::-1]
        keep = np.linalg.qr(np.hstack([self.basis.T @ z, leading[:, :size]]))[0]
        self._reset(times(self.basis, keep), times(self.image, keep))

    def unseen(self, block: Array, floor: float, besides: Array | None = None) -> Array:
        """Orthonormal directions of `block` outside the basis, the longest first."""

        def outside(part: Array) -> Array:
            part = part - times(self.basis, (part.T @ self.basis).T)
            return part if besides is None else part - besides @ (besides.T @ part)

        if norm(block := outside(block)) <= floor:
            return block[:, :0]
        squares, mixes = np.linalg.eigh(block.T @ block)
        if squares[0] > max(_CLEAR * squares[-1], floor**2):
            left, lengths = times(block, (mixes / np.sqrt(squares))[:, ::-1]), np.sqrt(squares)
        else:
            left, lengths, _ = np.linalg.svd(block, full_matrices=False)
        left = left[:, lengths > floor]
        # Normalising a short remainder magnifies what rounding left of the basis in it.
        return polar(outside(left)) if left.size else left

    def leads(self, count: int, besides: Array) -> Array:
        """Up to this many directions in which C leads furthest out of the basis and `besides`."""
        self._lengths = _bordered(self._lengths, self.image[:, len(self._lengths) :].T @ self.image)
        within = np.vstack([self._core, besides.T @ self.image])
        squares, mixes = np.linalg.eigh(self._lengths - within.T @ within)
        largest = max(float(self._lengths.diagonal().max()), TINY)
        clear = squares[-count:][0] > _CLEAR * largest
        hints = times(self.image, mixes[:, -count:]) if clear else self.image
        return self.unseen(hints / np.sqrt(largest), _LEADS_OUT, besides)[:, :count]

    def model(self, components: int) -> Model:
        """Valid until the subspace next changes."""
        if self._factored < self.size and not self._extend_factor():
            factor = self._store[2, :, : self.size] = nystrom_factor(self.basis, self.image)
            self._factor_gram = factor.T @ factor
        self._factored = self.size
        return Model.from_factor(self._store[2, :, : self.size], self._factor_gram, components)

    def _extend_factor(self) -> bool:
        """One step of a block Cholesky factorisation, unless V reaches beyond C's range."""
        new, factor = np.s_[self._factored : self.size], self._store[2, :, : self._factored]
        rest = self.image[:, new] - times(factor, (self.basis[:, new].T @ factor).T)
        values, rotation = np.linalg.eigh(symmetric(self.basis[:, new].T @ rest))
        if not values[0] > _SAFE_PIVOT * self._core.diagonal().max():
            return False
        added = self._store[2, :, new] = rest @ (rotation / np.sqrt(values))
        self._factor_gram = _bordered(self._factor_gram, added.T @ self._store[2, :, : self.size])
        return True


def _bordered(square: Array, rows: Array) -> Array:
    """The symmetric matrix that begins with `square` and ends with these rows."""
    old = len(square)
    return np.block([[square, rows[:, :old].T], [rows[:, :old], symmetric(rows[:, old:])]])
