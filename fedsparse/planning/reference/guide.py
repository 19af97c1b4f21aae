"""What a reference predicts of each column's covariance with the scores, refitted to the sites.

If F is the reference's factor, the covariances B are taken to be FG plus a rest. G is small, so the
few columns that were measured settle it for all. The rest is shrunk by empirical Bayes. Where the
reference says nothing true, G goes to zero and the rest is everything.

The request that tries the reference holds F, so a ledger can be read without the reference's file.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.planning.narrowing.scores import Moments
from fedsparse.planning.narrowing.shrinking import shrink
from fedsparse.planning.reading import Places, Reading
from fedsparse.protocol.private import SumScoreSquares

# Scores are clipped at this multiple of the length that the reference gives them.
_RADIUS = 1.5
# The reference is dropped unless the sites' rows have this share of the variance that it predicts.
_BORNE_OUT = 0.3
# The prior standard deviation of an entry of G, about what the trial gave.

_PRIOR_SD = 0.25
_LEAST_VARIANCE = 0.3
_USUAL_REST = 0.1
# A rest counts only as far as it exceeds the noise by about so many errors.
_CAUTION = 2


def trial_fields(factor: Array, tried: int) -> dict[str, Any]:
    """Of a request for the squares of the first so many scores. The others get the gain 0."""
    lengths = np.linalg.norm(factor, axis=0)
    gains = lengths[0] / (lengths**2 * _RADIUS * math.sqrt(tried))
    gains[tried:] = 0
    return {"directions": factor / lengths[0], "gains": gains, "offsets": np.zeros(len(gains))}


@dataclass(frozen=True)
class Guide:
    factor: Array
    """F, with a row for each of the run's columns."""
    expected: Array
    """G before any column was measured."""
    fitted: Array
    rest_variance: float = 0.0

    @classmethod
    def of(cls, trial: Reading, rows: float, columns: int, components: int) -> Self | None:
        """None if the sites' rows do not bear the reference out."""
        query = trial.query
        assert isinstance(query, SumScoreSquares)
        tried = int(np.count_nonzero(query.gains))
        factor = np.zeros((columns, len(query.gains)))
        factor[trial.places] = query.directions / (query.gains[0] * _RADIUS * math.sqrt(tried))
        moments = Moments.of(
            replace(trial, sums=trial.sums[: tried + 1, : tried + 1]), rows, _RADIUS
        )
        if np.max(np.diag(moments.covariance) + moments.mean**2) < _BORNE_OUT:
            return None
        # Directions that were not tried are taken at the reference's word.
        sizes, relative = np.linalg.norm(factor, axis=0), np.eye(factor.shape[1])
        relative[:tried, :tried] = moments.shrunk_to(np.eye(tried))
        found = relative * np.outer(sizes, sizes)
        variances, axes = (each[..., ::-1][..., :components] for each in np.linalg.eigh(found))
        expected = (
            axes * np.sqrt(np.maximum(variances, _LEAST_VARIANCE * sizes[-1] ** 2)) / sizes[:, None]
        )
        return cls(factor, expected, expected)

    def widened(self, scores: int) -> Self:
        """For so many scores. Of the further ones, the reference predicts nothing yet."""
        padded = np.pad(self.expected, ((0, 0), (0, scores - self.expected.shape[1])))
        return replace(self, expected=padded, fitted=padded)

    def turned(self, rotation: Array) -> Self:
        return replace(self, expected=self.expected @ rotation)

    def refitted(self, places: Places, found: Array, noise: Array) -> tuple[Self, Array, Array]:
        """To the correlations that were `found` at these places, with these variances of noise.
        Gives every column's estimates too, and their variances."""
        basis, guide = self.factor[places], self
        for _ in range(2):
            weights = 1 / (noise + guide.rest_variance)
            precision = (basis.T * weights) @ basis + np.eye(basis.shape[1]) / _PRIOR_SD**2
            pull = (basis.T * weights) @ (found - basis @ self.expected)
            fitted = self.expected + np.linalg.solve(precision, pull)
            rests, errors = shrink(
                found - basis @ fitted,
                noise * (1 + _CAUTION / math.sqrt(found.size)),
                _USUAL_REST**2,
            )
            rest = np.average(np.mean(rests**2, axis=1) + errors, weights=weights**2)
            guide = replace(self, fitted=fitted, rest_variance=max(float(rest), TINY))
        estimates = self.factor @ guide.fitted
        variances = np.full(len(estimates), guide.rest_variance)
        estimates[places] += rests
        variances[places] = errors
        return guide, estimates, variances

    def beside_the_scores(self) -> Array:
        """The reference's further directions, as far as its leading ones held at the sites."""
        axes, sizes, _ = np.linalg.svd(self.fitted)
        return np.asarray(self.factor @ axes[:, len(sizes) :] * min(float(sizes[0]), 1))
