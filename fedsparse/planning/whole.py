"""The whole strategy for sites that measure: first the columns' moments, and then the matrix."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning import column_estimates, lists
from fedsparse.planning.budget import Budget
from fedsparse.planning.column_moments import ColumnMoments
from fedsparse.planning.estimation import Estimator
from fedsparse.planning.outlook import Outlook
from fedsparse.planning.reading import Places, Reading, RowCount
from fedsparse.planning.released import Released
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Clipped, SumEntries, SumProducts, SumScores, SumSquares
from fedsparse.trusted.ranges import Ranges

# Of what the ranges and the moments have left, the measurement of the lists gets from the first to
# the second of these parts. It gets more the less variance a component needs to be kept, and the
# most where that is under the third figure.
_LEAST_SPARED, _MOST_SPARED, _WELL_KEPT = 0.1, 0.7, 0.6
_NO_ERROR = 1e-12


class WholeStrategy:
    def __init__(
        self, job: Job, places: Places, low: Array, high: Array, budget: Budget, count: RowCount
    ) -> None:
        assert job.privacy is not None
        assert job.privacy.releases is not None
        self._job, self._plan, self._budget, self._count = job, job.privacy.releases, budget, count
        self._places, self._low, self._high = places, low, high
        self._moments = ColumnMoments(places, low, high, count)
        if job.within_sites:
            # Differences have the mean zero, so it is never asked for.
            self._moments.mean_errors = _NO_ERROR * (high - low)
        self._estimator: Estimator | None = None
        self._readings: list[Reading] = []

    def requests(self, *, guessed: bool) -> Iterator[Clipped]:
        """Absorb each before taking the next. The ranges are `guessed` if they are not public."""
        for query in self._moments.requests(self._budget, guessed=guessed):
            if not self._budget.spare_releases(reserved=len(self._plan.products) + 1):
                break
            if not (self._job.within_sites and query.of == "values" and not query.histogram):
                yield query
        share, estimator = self._matrix_share(), self._started()
        steps: list[tuple[type[Clipped], int]] = [(SumSquares, 1)]
        if not estimator.outlook().square:
            steps = [
                *((SumProducts, k) for k in self._plan.products),
                (SumScores, self._plan.scores),
            ]
        for kind, weight in steps:
            parts = self._budget.parts(share * weight / sum(each for _, each in steps))
            changes = {"parts": parts, "places": tuple(self._places.tolist())}
            yield estimator.matrix_query(kind).model_copy(update=changes)

    def _matrix_share(self) -> float:
        kept = Outlook.whole(self._job, self._budget.rows_left, len(self._places)).kept
        part = np.clip(_MOST_SPARED * (_WELL_KEPT / kept) ** 2, _LEAST_SPARED, _MOST_SPARED)
        spared = float(part) * self._budget.left
        room = float(self._moments.room.mean())
        return self._budget.left - lists.reserve(self._budget, self._job.components, spared, room)

    def _started(self) -> Estimator:
        """The first call ends the measuring of the columns."""
        if self._estimator is None:
            plan, moments = self._plan, self._moments
            usual_share = (sum(plan.products) + plan.scores) / plan.parts
            self._estimator = Estimator(
                self._job,
                self._low,
                self._high,
                self._matrix_share() * self._budget.whole / usual_share,
            )
            errors = moments.mean_errors * np.sqrt(moments.present)
            self._estimator.start_from(
                moments.means, errors, moments.sds, self._count.rows, final=moments.has_squares
            )
        return self._estimator

    def absorb(self, reading: Reading) -> None:
        if isinstance(reading.query, SumEntries):
            self._moments.absorb(reading)
            self._readings.append(reading)
        else:
            self._started().absorb_matrix(reading.query, reading.sums, reading.noise)

    @property
    def released(self) -> Released | None:
        if not (self._estimator and self._estimator.released):
            return None
        moments = self._moments
        return replace(
            self._estimator.released,
            sds=moments.sds,
            mean_errors=moments.mean_errors,
            variance_errors=moments.variance_errors,
            room=moments.room,
            estimates={}
            if self._job.within_sites
            else column_estimates.estimates(
                self._readings,
                moments,
                self._count,
                Ranges(self._low, self._high),
                has_gaps=self._job.missing == "mean",
            ),
        )
