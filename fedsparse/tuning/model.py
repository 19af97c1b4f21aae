"""The pooled matrix, as far as the records of the server or the first peer give it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.algorithms.model import Model, nystrom_factor
from fedsparse.arrays import TINY, Array, from_triangle
from fedsparse.attacks.methods import moments
from fedsparse.attacks.views.releases import read_releases
from fedsparse.attacks.views.server import Transcript
from fedsparse.attacks.views.tree import TreeTranscript
from fedsparse.attacks.views.view import View
from fedsparse.errors import InputError
from fedsparse.geometry.stiefel import symmetric
from fedsparse.planning import single_release
from fedsparse.protocol.peers import PeerProduct
from fedsparse.protocol.result import Result
from fedsparse.protocol.session import Release
from fedsparse.protocol.solving import Multiply, SendGram
from fedsparse.trusted import ranges
from fedsparse.verification.verify import Record

# The first and the last so many products are read. Those between them add little.
_PRODUCTS_AT_EACH_END = 25
# A direction that lies less far than this outside the others would magnify their rounding.
_NEW_DIRECTION = 1e-5
# Further directions are kept only as each column's own variance, which keeps the draws quick.
_MOST_DIRECTIONS = 200
# The products have reached a principal component if they hold this share of its variance.
_REACHED = 0.9
_ROUNDING = 1e-12


@dataclass(frozen=True)
class PooledModel:
    """C as FF' plus a diagonal, on the columns that the run used."""

    factor: Array
    own: Array
    """Each column's variance beyond the factor."""
    reached: int
    """How many leading principal components the run's sums determine."""

    @classmethod
    def of(cls, record: Record, result: Result) -> Self:
        job = result.job
        if job.gossips:
            return cls._from_products(list(_peers_products(record)), None, job.scale)
        transcript = (TreeTranscript if job.relayed else Transcript)(record)
        if not transcript.complete:
            raise _no_sums()
        sums = transcript.sums()
        if job.privacy:
            return cls._from_releases(sums, result)
        if whole := sums.first(SendGram):
            return cls._from_matrix(from_triangle(whole.triangle))
        asked = sums.of_kind(Multiply)
        asked = (
            asked[:_PRODUCTS_AT_EACH_END] + asked[_PRODUCTS_AT_EACH_END:][-_PRODUCTS_AT_EACH_END:]
        )
        pairs = [(query.z, share.product) for _, query, share in sums.read(asked)]
        return cls._from_products(pairs, _variances(sums), job.scale)

    @classmethod
    def _from_matrix(cls, matrix: Array) -> Self:
        values, vectors = np.linalg.eigh(matrix)
        factor = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :_MOST_DIRECTIONS]
        return cls(factor, (np.diag(matrix) - np.sum(factor**2, axis=1)).clip(0), factor.shape[1])

    @classmethod
    def _from_products(
        cls, pairs: list[tuple[Array, Array]], variances: Array | None, scale: bool
    ) -> Self:
        if not pairs:
            raise _no_sums()
        blocks, images = (np.hstack(each) for each in zip(*pairs, strict=True))
        basis, lengths, right = np.linalg.svd(blocks, full_matrices=False)
        new = lengths > _NEW_DIRECTION
        basis, image = basis[:, new], images @ (right[new].T / lengths[new])
        left, roots, _ = np.linalg.svd(nystrom_factor(basis, image), full_matrices=False)
        factor = (left * roots)[:, :_MOST_DIRECTIONS]
        # Both are lower bounds on C's eigenvalues, and they meet once a direction is reached.
        inside = np.linalg.eigvalsh(symmetric(basis.T @ image))[::-1]
        short = inside < _REACHED * roots**2 - _ROUNDING * inside[0]
        # The last directions would agree even if a stronger one lay outside all the products.
        if basis.shape[1] < len(basis) and inside[-1] > _ROUNDING * inside[0]:
            short[(len(short) + 1) // 2 :] = True
        reached = int(np.argmax(short)) if short.any() else len(short)
        explained = np.sum(factor**2, axis=1)
        variances = np.ones(len(factor)) if scale else explained if variances is None else variances
        return cls(factor, (variances - explained).clip(0), reached)

    @classmethod
    def _from_releases(cls, sums: View, result: Result) -> Self:
        job = result.job
        assert job.privacy is not None
        if job.reference:
            raise InputError(
                "A run with --reference cannot be simulated. Tune an exact run of the reference "
                "itself, or try other lists with `fedsparse refit`."
            )
        if (once := sums.first(Release)) is not None:
            privacy = ranges.listed(job.privacy, result.features)
            return cls._from_matrix(
                single_release.interpret(once, privacy, len(job.sites), scale=job.scale)[1]
            )
        if (released := read_releases(sums).released) is None:
            raise _no_sums()
        factor, own = released.factor, np.full(len(released.factor), released.level)
        if job.scale and released.level:
            own = (1 - np.sum(factor**2, axis=1)).clip(min(released.level, 1) / 10)
        return cls(factor, own, released.clear)

    @property
    def variances(self) -> Array:
        return np.asarray(np.sum(self.factor**2, axis=1) + self.own)

    def times(self, z: Array) -> Array:
        return np.asarray(self.factor @ (self.factor.T @ z) + self.own[:, None] * z)

    def on(self, columns: NDArray[np.intp]) -> Self:
        return type(self)(self.factor[columns], self.own[columns], self.reached)

    def standardised(self) -> Self:
        spreads = np.sqrt(np.maximum(self.variances, TINY))
        return type(self)(self.factor / spreads[:, None], self.own / spreads**2, self.reached)

    def rows(self, count: int, rng: np.random.Generator) -> Array:
        """Normal rows with this covariance."""
        shared = rng.normal(size=(count, self.factor.shape[1])) @ self.factor.T
        return np.asarray(shared + rng.normal(size=shared.shape) * np.sqrt(self.own))

    def for_solvers(self, components: int) -> Model:
        factor, own = self.factor, self.own
        if len(factor) <= 2 * factor.shape[1] or factor.shape[1] < components:
            return Model.from_matrix(factor @ factor.T + np.diag(own), components)
        leading = Model.from_factor(factor, factor.T @ factor, components)
        return Model(
            self.times,
            leading.values + own @ leading.vectors**2,
            leading.vectors,
            lambda some: factor[some] @ factor[some].T + np.diag(own[some]),
        )


def _variances(sums: View) -> Array:
    rule = sums.public.rule
    assert rule is not None
    return np.asarray(moments.read_set_up(sums)[0].squares[rule.scales != 0] / (rule.rows - 1))


def _peers_products(record: Record) -> Iterator[tuple[Array, Array]]:
    """The first peer adds up each product, and sends the total down the tree."""
    if (ledger := record.ledgers.get(record.job.sites[0])) is None:
        return
    for entry in ledger.messages:
        if entry.event == "sent" and entry.holds(PeerProduct):
            total = entry.read(PeerProduct)
            yield total.z / len(record.job.sites), total.product


def _no_sums() -> InputError:
    return InputError(
        "This folder does not hold the run's pooled sums. Give the folder of the server, or of the "
        "first peer."
    )
