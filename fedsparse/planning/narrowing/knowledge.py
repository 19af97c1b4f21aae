"""All that the releases of the narrowing strategy have shown. It follows from them alone.

Nothing here depends on the plan, so a resumed server and the audit read a ledger in the same way.
"""

import math

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.planning.narrowing.columns import Columns
from fedsparse.planning.narrowing.covariances import Covariances, clipping_loss
from fedsparse.planning.narrowing.scores import Moments
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.planning.reference.guide import Guide
from fedsparse.planning.released import Released, sampling_edge
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import (
    SumCovariances,
    SumLevels,
    SumRows,
    SumScoreSquares,
    SumSizes,
    SumSquares,
)
from fedsparse.protocol.session import Standardise
from fedsparse.trusted.releases import squares

SCORE_RADIUS = 0.6
"""For covariances, scores are clipped at this multiple of their usual length. So nearly all get one
length, and every row has the same say."""
LAST_RADIUS = 1.2
"""The same for the last release, which measures the components' variances."""
# A component is clear if its variance, less this many errors, is beyond what columns that are
# unrelated could give by chance. That bound gets a margin, as the columns' own variances are rough.
_ERRORS, _EDGE_MARGIN = 2.5, 1.5
# A pattern counts as beyond the reference's if its variance exceeds the noise's by this much.
_LEAST_NOVELTY = 0.5
# Shares of a column's variance that keep every direction's variance above zero.
_LEAST_SHARED, _LEAST_UNIQUENESS = 1e-6, 0.05


class Knowledge:
    def __init__(self, job: Job, columns: Columns, count: RowCount) -> None:
        self._job = job
        self._count = count
        self.columns = columns
        self.covariances = Covariances(len(columns.means), job.components)
        self.clear_in_the_seed = 0
        self.latest: Reading | None = None
        self.releases = 0

    def absorb(self, reading: Reading) -> None:
        rows = self._count.rows
        is_trial = not np.isfinite(self.covariances.noise).any() and (
            not self.covariances.guide
            or isinstance(self.latest and self.latest.query, SumScoreSquares)
        )
        self.latest = reading
        self.releases += 1
        match reading.query:
            case SumLevels():
                self.columns.absorb_levels(reading, rows)
            case SumSizes():
                self.columns.absorb_variances(reading, rows)
                self._revise_variances()
            case SumRows():
                self.columns.absorb_means(reading, rows)
            case SumSquares():
                self._absorb_square(reading, rows)
            case SumScoreSquares() if is_trial:
                self._absorb_trial(reading, rows)
            case SumCovariances() as query:
                self._absorb_covariances(query, reading, rows)

    @property
    def finalists(self) -> Places:
        """Those whose covariances the latest release measured."""
        assert self.latest is not None
        assert isinstance(self.latest.query, SumCovariances)
        return self.latest.places[: self.latest.query.measured]

    def correlations(self, places: Places) -> Array:
        """The covariances of these columns with the scores, once they are standardised."""
        sds = self.columns.sds(places) / self.columns.units[places]
        return np.asarray(self.covariances.estimates[places] / sds[:, None])

    def _absorb_square(self, reading: Reading, rows: float) -> None:
        """The constant's row holds the rows' sum, which corrects the means once more."""
        square, places = reading.sums, reading.places
        scales = self.columns.scales(reading)
        weight = max(square[0, 0], rows * squares.CONSTANT**2 / 2)
        # An entry off the diagonal has 1 / sqrt(2) of the noise: see `squares.weights`.
        noise = reading.noise / math.sqrt(2)
        unit = squares.CONSTANT * scales
        shift = square[0, 1:] / weight
        shift_variances = (noise / weight * unit) ** 2
        shrinkage = self.columns.correct_means(places, shift * unit, shift_variances)
        shift *= shrinkage
        across = np.outer(square[0, 1:] - weight * shift / 2, shift)
        scatter = square[1:, 1:] - across - across.T
        per_column = len(places) / rows
        sds = np.sqrt(self.columns.variances)
        correlations, noise = scatter * per_column, noise * per_column
        # The second term is the noise's largest eigenvalue, by the semicircle law.
        edge = sampling_edge(rows, len(places)) + 2 * math.sqrt(len(places)) * noise
        if self.covariances.guide:
            # Errors in the means pass for a pattern too.
            from_means = np.sum(self.columns.mean_error_variances[places] / sds[places] ** 2)
            beyond = edge - 1 + 3 * from_means + _LEAST_NOVELTY
            self.covariances.extend(places, correlations, beyond, self._job.components, sds)
            return
        self.covariances.begin(places, correlations, noise, sds[places])
        # One column that varies more than was guessed is no component.
        np.fill_diagonal(correlations, 1)
        self.clear_in_the_seed = int(np.count_nonzero(np.linalg.eigvalsh(correlations) > edge))

    def _absorb_trial(self, reading: Reading, rows: float) -> None:
        sds = np.sqrt(self.columns.variances)
        if guide := Guide.of(reading, rows, len(sds), self._job.components):
            self.covariances.follow(guide, sds)

    def _absorb_covariances(self, query: SumCovariances, reading: Reading, rows: float) -> None:
        measured, components = reading.sums.shape
        # Undo the clipping of the entries and of the scores.
        lengths = query.radius * math.sqrt(measured) * SCORE_RADIUS * math.sqrt(components)
        factor = lengths / (clipping_loss(query.radius) * clipping_loss(SCORE_RADIUS) * rows)
        scales = self.columns.scales(reading)[:measured] * factor
        found = reading.sums * scales[:, None]
        noise = (reading.noise * scales) ** 2
        self.covariances.absorb(reading.places[:measured], found, noise, self.columns)
        self._revise_variances()

    def _revise_variances(self) -> None:
        places = self.covariances.places
        if len(places):
            # A reference gives each column's variance, of which the scores explain a part.
            explained = self.covariances.explained * (self.covariances.guide is None)
            self.columns.revise(places, explained)

    def released(self) -> Released:
        """Without a last release of the scores' squares, it takes the model at its word."""
        places = self.covariances.places
        rule, unit = self._rule(places)
        correlations = self.correlations(places)
        predicted = None
        if guide := self.covariances.guide:
            further = guide.beside_the_scores()[places]
            correlations = np.hstack([correlations, further])
            predicted = np.hstack([guide.factor[places] @ guide.fitted, further])
        uniqueness = max(1 - float(np.mean(np.sum(correlations**2, axis=1))), _LEAST_UNIQUENESS)
        left, lengths, _ = np.linalg.svd(correlations, full_matrices=False)
        assert self.latest is not None
        if isinstance(query := self.latest.query, SumScoreSquares):
            chosen = self.latest.places
            kept, least = self._last_variances(query, self.latest)
        else:
            chosen = self.finalists
            kept, least = 1.0, lengths**2
        lengths = np.maximum(lengths * math.sqrt(kept), math.sqrt(_LEAST_SHARED))
        everywhere = np.arange(len(self.columns.means))
        return Released(
            rule,
            left * lengths * math.sqrt(unit),
            uniqueness * unit,
            clear=int(np.count_nonzero(least > _EDGE_MARGIN * self._edge(chosen))),
            chance=self._edge(chosen),
            is_narrowed=True,
            predicted=predicted,
            unseen_factor=self._unseen_factor(places, lengths),
            sds=self.columns.sds(everywhere),
            mean_errors=np.sqrt(self.columns.mean_error_variances) * self.columns.units,
            variance_errors=self.columns.variance_errors,
            estimates=self.columns.estimates(),
        )

    def _unseen_factor(self, places: Places, lengths: Array) -> float:
        """The measured columns are a random sample of all, and their estimates are shrunk."""
        variances = (self.columns.sds(places) / self.columns.units[places]) ** 2
        explained = np.mean(np.minimum(self.covariances.explained / variances, 1))
        return float(explained * len(self.columns.means) / np.sum(lengths**2))

    def _last_variances(self, query: SumScoreSquares, reading: Reading) -> tuple[float, Array]:
        """The share of the model's variance that was found, and the least that each score has."""
        moments = Moments.of(reading, self._count.rows, LAST_RADIUS)
        # The request's gains say what standard deviation each score was expected to have.
        expected = 1 / (query.gains * LAST_RADIUS * math.sqrt(len(query.gains)))
        sizes = np.outer(expected, expected)
        kept = np.trace(moments.shrunk_to(np.eye(len(sizes))) * sizes) / np.trace(sizes)
        least = (moments.covariance - _ERRORS * moments.error * np.eye(len(sizes))) * sizes
        return float(np.clip(kept, 0, 1)), np.asarray(np.linalg.eigvalsh(least), np.float64)

    def _edge(self, chosen: Places) -> float:
        """The most variance that this strategy could find in these columns if all were unrelated.

        Their chance correlations have the variance 1 / rows. The noise hides most of that from the
        server, which can exploit only the share that it sees.
        """
        rows = self._count.rows
        pool = len(self.covariances.places)
        noise = float(np.min(self.covariances.noise[chosen] / self.columns.variances[chosen]))
        excess = math.sqrt(sampling_edge(rows, pool, len(chosen))) - 1
        return (1 + excess / math.sqrt(1 + rows * noise)) ** 2

    def _rule(self, places: Places) -> tuple[Standardise, float]:
        """The standardising of the measured columns, and the variance of a usual one after it."""
        means, scales = np.zeros((2, len(self.columns.means)))
        sds = self.columns.sds(places)
        means[places] = self.columns.centre(places)
        scales[places] = sds if self._job.scale else 1
        unit = 1.0 if self._job.scale else max(float(sds[0]) ** 2, TINY)
        rows = round(self._count.rows)
        total = unit * len(means)
        return Standardise(rows=rows, means=means, scales=scales, total_variance=total), unit
