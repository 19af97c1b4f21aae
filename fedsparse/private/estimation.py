"""The server's half of `private`: what to ask next, and what the noisy sums say.

All of it is processing of what was released, so nothing here bears on the guarantee.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedsparse.algorithms.model import Model
from fedsparse.arrays import Array, norm
from fedsparse.geometry.stiefel import polar, random_frame
from fedsparse.preparation import standardise
from fedsparse.private import clipping
from fedsparse.private.outlook import Outlook
from fedsparse.private.schedule import ReleaseSchedule
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import (
    Clipped,
    Noisy,
    SumProducts,
    SumRows,
    SumScores,
    SumSizes,
    SumSquares,
)
from fedsparse.protocol.session import Standardise

# A normal variable's mean distance from its centre, over its standard deviation.
_MEAN_SIZE = math.sqrt(2 / math.pi)
# For products, nearly every row is cut to one length, and scores at this multiple of their mean.
_PRODUCT_REACH, _SCORE_REACH = 0.5, 3.0


@dataclass(frozen=True)
class Released:
    """The pooled matrix C as FF' + level I."""

    rule: Standardise
    factor: Array
    """Orthogonal columns, the longest first."""
    level: float
    clear: int
    """How many of them stand clear of the noise."""

    @property
    def variances(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.factor, self.factor) + self.level)

    def model(self, components: int) -> Model:
        factor, level = self.factor, self.level
        lengths = np.maximum(np.linalg.norm(factor[:, :components], axis=0), 1e-300)
        return Model(
            lambda z: factor @ (factor.T @ z) + level * z,
            lengths**2 + level,
            factor[:, :components] / lengths,
            lambda some: factor[some] @ factor[some].T + level * np.eye(len(some)),
        )

    def noise_components(self, z: Array) -> tuple[int, ...]:
        """Numbered from 1: those that owe under half their variance to the clear directions."""
        scores, base = self.factor.T @ z, self.level * np.eye(z.shape[1])
        whole = adjusted_variances(scores.T @ scores + base)
        clear = adjusted_variances(scores[: self.clear].T @ scores[: self.clear])
        return tuple(int(k) + 1 for k in np.flatnonzero(clear < whole / 2))


class Estimator:
    def __init__(self, job: Job, low: Array, high: Array) -> None:
        assert job.privacy is not None
        self._job, self._low, self._high = job, low, high
        self._schedule = ReleaseSchedule(job.privacy, len(job.sites))
        self._half = (high - low) / 2
        self._means, self._spreads, self._doubt = (low + high) / 2, self._half, np.inf * self._half
        self._counts: list[tuple[float, float]] = []
        self._products: list[tuple[Array, Array, float]] = []
        self._directions = random_frame(np.random.default_rng(job.seed), len(low), job.components)
        self.released: Released | None = None
        """Set by the last release."""

    @property
    def rows(self) -> float:
        counts, errors = np.array(self._counts).T
        return max(float(np.average(counts, weights=errors**-2)), float(errors.min()), 2.0)

    @property
    def rule(self) -> Standardise:
        """As far as it is known."""
        rows = round(self.rows)
        squares = self._spreads**2 * (rows - 1)
        return standardise.scaling(rows, self._means, squares, scale=self._job.scale)[0]

    def next_query(self) -> Clipped:
        allowed, means, root = self._schedule.allowed, self._means, math.sqrt(len(self._means))
        if not self._counts:
            return SumRows(centre=means, scales=self._half * root)
        outlook = Outlook.of(self._job, self.rows, len(means))
        usual = np.hypot(self._spreads, self._doubt)
        if SumRows in allowed:
            return SumRows(centre=means, scales=usual * root * max(outlook.reach, 1))
        if SumSizes in allowed and self._schedule.last_sum and not outlook.square:
            # No square's diagonal will follow to turn mean sizes into standard deviations.
            reach = 3 * root * max(outlook.reach, 1)
            return SumSizes(centre=means, scales=usual * math.sqrt(reach), squared=True)
        if SumSizes in allowed:
            scales = usual * root * max(outlook.reach, 1)
            return SumSizes(centre=means, scales=scales, squared=False)
        usual = root * self._spreads
        usual = usual if self._job.scale else np.full_like(usual, norm(self._spreads))
        if SumSquares in allowed and outlook.square:
            return SumSquares(centre=means, scales=usual * outlook.reach)
        scales, directions = usual * _PRODUCT_REACH, self._directions
        if SumProducts in allowed:
            return SumProducts(centre=means, scales=scales, directions=directions)
        asked, found, _ = self._products[-1]
        # From the directions before the last, so at least what the last step could have made of it.
        mean_score = max(np.vdot(asked, found) / self.rows, np.sqrt(asked.shape[1]) / root)
        gain = 1 / min(_SCORE_REACH * float(mean_score), 1)
        return SumScores(centre=means, scales=scales, directions=directions, gain=gain)

    def absorb(self, query: Clipped, total: Noisy) -> None:
        self._schedule.advance(query)
        found, noise = clipping.meaning(query, total.values), self._schedule.pooled_noise()
        match query:
            case SumRows():
                self._absorb_sum(query, found, noise * clipping.sensitivity(query) / clipping.ROW)
            case SumProducts():
                self._products.append((query.directions, found, noise))
                self._directions = self._pooled_directions()
            case SumScores():
                self._absorb_scores(query, found, noise)
            case _:
                self._absorb_square(query, found, noise)

    def _absorb_sum(self, query: SumRows, found: Array, noise: float) -> None:
        self._counts.append((found[0], noise * clipping.ROW / clipping.COUNT))
        average, error = found[1:] * query.scales / self.rows, noise * query.scales / self.rows
        if isinstance(query, SumSizes):
            # A size below the noise cannot be told from zero, and must not be divided by.
            sizes = np.maximum(average, error)
            sizes = np.sqrt(sizes * query.scales) if query.squared else sizes / _MEAN_SIZE
            self._spreads = sizes.clip(1e-9 * self._half, self._half)
        else:
            # Weighed against what was known, which a step far beyond its doubt shows to be wrong.
            doubt = np.maximum(self._doubt, np.abs(average) - 2 * error)
            trust = 1 / (1 + (error / doubt) ** 2)
            self._means = (query.centre + trust * average).clip(self._low, self._high)
            self._doubt = error * np.sqrt(trust)

    def _pooled_directions(self) -> Array:
        """Every product so far is a noisy multiple of CV, so fit them all as B (U'V)."""
        u = polar(self._products[-1][1])
        for _ in range(2):
            fitted, weights = np.zeros_like(u), 1e-12 * np.eye(u.shape[1])
            for asked, found, noise in self._products:
                # Scores were scaled to length one, which undoes the size of U'V.
                overlap = u.T @ asked
                weight = (self._products[-1][2] / noise) ** 2 * norm(overlap)
                fitted += weight * found @ overlap.T
                weights += weight * overlap @ overlap.T / max(norm(overlap), 1e-300)
            u = polar(np.asarray(np.linalg.solve(weights, fitted.T).T))
        return u

    def _absorb_scores(self, query: SumScores, found: Array, noise: float) -> None:
        """The rows had length one, so a score's mean square is its share of the variance."""
        rule, (n, p) = self.rule, query.directions.shape
        unit = self.rows * query.gain**2
        shares, rotation = (part[..., ::-1] for part in np.linalg.eigh(found / unit))
        lost = Outlook.of(self._job, self.rows, n).lost
        clear = np.count_nonzero(shares - 2 * np.sqrt(p) * noise / unit > (1 + lost) / n)
        shares = shares.clip(1 / n) / max(shares.clip(1 / n).sum(), 1)
        level = min(max(1 - shares.sum(), 1e-9) / max(n - p, 1), 0.999 * shares[-1])
        factor = query.directions @ rotation * np.sqrt((shares - level) * rule.total_variance)
        self.released = Released(rule, factor, level * rule.total_variance, int(clear))

    def _absorb_square(self, query: Clipped, found: Array, noise: float) -> None:
        n, constant = len(self._means), clipping.CONSTANT
        weight = max(found[0, 0], self.rows * constant**2 / 2)
        error = noise / math.sqrt(2) / weight * constant * query.scales
        shift = found[0, 1:] / weight / (1 + (error / self._doubt) ** 2)
        self._means = (query.centre + shift * constant * query.scales).clip(self._low, self._high)
        across = np.outer(found[0, 1:] - weight * shift / 2, shift)
        scatter = found[1:, 1:] - across - across.T
        # The diagonal corrects the spreads, as far as the noise lets it.
        expected = (self._spreads / query.scales) ** 2
        expected *= (whole := max(np.trace(scatter), n * noise)) / expected.sum()
        trust = 1 / (1 + (6 * noise / expected) ** 2)
        squares = np.maximum(expected + trust * (np.diag(scatter) - expected), expected / 4)
        matrix = (scatter / np.sqrt(np.outer(squares, squares))).clip(-1, 1)
        np.fill_diagonal(matrix, np.where(np.diag(scatter) + 3 * noise < expected / 10, 0, 1))
        # Clipping shrinks all columns alike, so their common size may be the earlier one.
        size = max(1 / self.rows, np.sum((self._spreads / query.scales) ** 2) / whole)
        self._spreads = np.minimum(np.sqrt(squares * size) * query.scales, self._half)
        if not self._job.scale:
            matrix *= np.outer(self._spreads, self._spreads)
        rule = self.rule
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
        unit = rule.total_variance / n
        # Each entry's noise was divided by its two columns' sizes, which may be far apart.
        sizes = 1 / squares if self._job.scale else self._spreads**2 / squares
        edges = 1.2 * (np.sqrt(2 * np.arange(n, 0, -1)) + 1) * noise * norm(sizes) / math.sqrt(n)
        # What an error in the means passes for. With few columns it is often above its average.
        doubt = self._doubt * error / np.hypot(self._doubt, error)
        # A spread that is hardly more than that error may be nothing else.
        hollow = (self._spreads < 3 * self._doubt) * self._spreads / rule.scales
        edges += (hollow @ np.abs(vectors)) ** 2
        false = np.sum((doubt / rule.scales) ** 2)
        edges += false * (2 + 8 / n)
        rest = np.r_[np.cumsum(values[:0:-1])[::-1] / np.arange(n - 1, 0, -1), 0]
        clear = int(np.argmin(np.r_[values - np.maximum(rest, 0) > edges, False]))
        # Noise leaves negative eigenvalues. This is the nearest matrix with none, and that trace.
        excess = np.max((np.cumsum(values) - values.sum()) / np.arange(1, n + 1))
        values = np.maximum(values - excess, 1e-6 * unit * np.linspace(2, 1, n))
        factor = vectors * np.sqrt(values * rule.total_variance / values.sum())
        self.released = Released(rule, factor, 0.0, clear)
