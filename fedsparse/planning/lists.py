"""Measuring the finished lists, with the last part of the budget.

The model that chose the lists flatters them, since it chose what its own noise had made large. So
what a run says of its components comes from new releases. Two things are measured for each list:

- Its *agreement*: the list is split in two, and the signs of the halves' scores are correlated.
  This split-half reliability needs no good scales. Unrelated columns give 0.
- Its *variance*, as its *own part* and its *shared part*. The first is the sum of its columns'
  variances times their squared loadings, and the second is the rest. Their ratio hardly depends on
  errors in the scales.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.radius import Lengths
from fedsparse.planning.reading import Reading, RowCount
from fedsparse.planning.released import Released
from fedsparse.planning.verdict import Agreement, Estimate, Variances, Verdict, judge
from fedsparse.protocol.job import Job
from fedsparse.protocol.private import Clipped, SumHalves, SumVariances
from fedsparse.trusted.releases.measuring import SIGN_WEIGHT

Ask = Callable[[Clipped], Reading]

# The errors that are aimed for: of a half's mean in its standard deviations, of an agreement, of a
# bucket as a share of the rows, and of a variance relative to itself.
_MEAN_ERROR, _AGREEMENT_ERROR, _BUCKET_ERROR, _VARIANCE_ERROR = 0.06, 0.03, 0.005, 0.02
# The most that the first three take of what is left when their turn comes.
_MOST_FOR_MEANS, _MOST_FOR_AGREEMENT, _MOST_FOR_HISTOGRAM = 0.15, 0.5, 0.08
_MOST_FOR_AGREEMENT_WITHIN = 0.75
# Vectors are clipped at these multiples of their usual length.
_MEANS_RADIUS, _VARIANCES_RADIUS = 1.3, 2.5
_OWN_WEIGHT, _MOST_CROSS_WEIGHT = 0.5, 0.45
# A score mixes columns, and so needs only this part of the room that their squares need.
_ROOM_NEEDED = 0.5
_USUAL_CLIPPING = 0.015
# The radius grows for nothing but safety, as long as a variance keeps an error under this.
_HARMLESS_ERROR = 0.02
_LEAST_RESERVE, _MOST_RESERVE = 0.02, 0.5
# An agreement with a larger error says little.
_USELESS_ERROR = 0.11


def reserve(budget: Budget, components: int, most: float, room: float = 1) -> float:
    """The share of the run's rho to keep for this, if the lists can spare the `most` of it.

    `room` is how many times the usual room a column's squares need, on average.
    """
    wanted = _share_for(
        budget, _variances_radius(components) * max(room * _ROOM_NEEDED, 1), _VARIANCE_ERROR
    )
    wanted += _share_for(budget, _signs_radius(components), _AGREEMENT_ERROR)
    # A list that cannot be told from noise is of no use, so that much is kept in any case.
    needed = _share_for(budget, _signs_radius(components), _USELESS_ERROR) / _MOST_FOR_AGREEMENT
    return max(min(max(wanted, _LEAST_RESERVE), most), min(needed, _MOST_RESERVE * budget.left))


def _share_for(budget: Budget, radius: float, error: float) -> float:
    return (radius * budget.error(1, 1) / error) ** 2


def _signs_radius(components: int) -> float:
    return math.sqrt(components * (1 + 2 * SIGN_WEIGHT**2))


def _cross_weight(components: int) -> float:
    """The products of pairs then add no more to a vector's length than the squares do."""
    return min(_MOST_CROSS_WEIGHT, math.sqrt(2 / components))


def _variances_radius(components: int) -> float:
    """The square of a standard normal score has the variance 2."""
    cross = math.comb(components, 2) * _cross_weight(components) ** 2
    return _VARIANCES_RADIUS * math.sqrt(components * (2 + _OWN_WEIGHT**2) + cross)


@dataclass
class ListMeter:
    job: Job
    released: Released
    budget: Budget
    count: RowCount
    ask: Ask

    def measure(self, loadings: Array) -> Verdict:
        """`loadings` have a row for each of the run's columns. It uses up the budget."""
        rule = self.released.rule
        self._places = np.flatnonzero(loadings.any(axis=1))
        self._z = loadings[self._places]
        # Without scaling, all columns share the unit in which the usual one has the variance 1.
        self._unit = rule.total_variance / len(rule.means) if not self.job.scale else 1.0
        on_measured = loadings[rule.scales != 0]
        modelled = on_measured.T @ self.released.model(1).multiply(on_measured) / self._unit
        own = np.ones(loadings.shape[1])
        if not self.job.scale:
            own = self.released.variances @ on_measured**2 / self._unit
        offsets, agreement = self._halves(np.diag(modelled))
        expected = np.diag(modelled)
        if self.released.is_narrowed:
            expected = np.minimum(expected, own * agreement.likely_ratio(self._z))
        variances = self._variances(offsets, np.maximum(expected, TINY), np.maximum(own, TINY))
        return judge(self.job, self.released, loadings, modelled, agreement, variances, self._unit)

    def _about(self, parts: int) -> dict[str, Any]:
        rule, places = self.released.rule, self._places
        scales = rule.scales[places] * math.sqrt(self._unit)
        fields = {"centre": rule.means[places], "scales": scales, "parts": parts}
        return {"places": tuple(places.tolist()), **fields}

    def _parts(self, radius: float, error: float, most: float) -> int:
        wanted = _share_for(self.budget, radius, error)
        return self.budget.parts(min(wanted, most * self.budget.left))

    def _averages(self, query: SumHalves | SumVariances) -> tuple[Array, float]:
        reading = self.ask(query)
        per_row = query.radius / self.count.rows
        return reading.sums[1:] * per_row, reading.noise * per_row

    def _halves(self, modelled: Array) -> tuple[Estimate, Agreement]:
        """Gives the whole scores' means too."""
        z, components = self._z, len(modelled)
        # By the size of their loadings, a list's columns go to the two halves as 1 2 2 1 1 2 2 ...
        ranks = np.argsort(np.argsort(-np.abs(z), axis=0, kind="stable"), axis=0)
        in_first = (ranks + 1) % 4 < 2
        gains = 1 / np.sqrt(np.maximum(modelled, 1) / 2)
        halves = {"first": z * in_first, "second": z * ~in_first, "gains": gains}

        def averages(offsets: Array, radius: float, parts: int, *, signs: bool) -> Any:
            fields = {"first_offsets": offsets[0], "second_offsets": offsets[1], **halves}
            query = SumHalves(
                **self._about(parts), **fields, signs=signs, radius=radius, histogram=False
            )
            found, error = self._averages(query)
            return found.reshape(-1, components), error

        if self.job.within_sites:
            # Differences are symmetric about zero.
            zeros, radius = np.zeros((2, components)), _signs_radius(components)
            parts = self._parts(radius, _AGREEMENT_ERROR, _MOST_FOR_AGREEMENT_WITHIN)
            (products, _, _), error = averages(zeros, radius, parts, signs=True)
            return Estimate(*zeros), Agreement(products, np.full(components, error))

        radius = _MEANS_RADIUS * math.sqrt(2 * components)
        parts = self._parts(radius, _MEAN_ERROR, _MOST_FOR_MEANS)
        means, error = averages(np.zeros((2, components)), radius, parts, signs=False)
        # Where the columns' means are known well already, this would only add noise to them.
        prior = self.released.relative_mean_errors(self._places) ** 2 @ z**2 * gains**2
        prior = np.maximum(prior, np.mean(means**2) - error**2)
        weights = prior / (prior + error**2)
        offsets, offset_errors = means * weights / gains, error * np.sqrt(2 * weights) / gains

        radius = _signs_radius(components)
        parts = self._parts(radius, _AGREEMENT_ERROR, _MOST_FOR_AGREEMENT)
        (products, first, second), error = averages(offsets, radius, parts, signs=True)
        # Halves that are both mostly positive would agree without being related.
        first, second = (first / SIGN_WEIGHT).clip(-1, 1), (second / SIGN_WEIGHT).clip(-1, 1)
        errors = error * np.sqrt(1 + (first**2 + second**2) / SIGN_WEIGHT**2)
        agreement = Agreement(products - first * second, errors)
        return Estimate(offsets.sum(axis=0), offset_errors), agreement

    def _variances(self, offsets: Estimate, expected: Array, own: Array) -> Variances:
        components, least = len(expected), _variances_radius(len(expected))
        cross_weight = _cross_weight(components)
        # A list of columns with rare values is measured in larger units, which clip it less.
        room = self.released.room
        needed = (
            1 if room is None else np.maximum(room[self._places] @ self._z**2 * _ROOM_NEEDED, 1)
        )
        units, own_units = needed * expected, needed * own
        fields: dict[str, Any] = {
            "directions": self._z,
            "offsets": offsets.values,
            "gains": 1 / np.sqrt(units),
            "own_gains": _OWN_WEIGHT / own_units,
            "cross_gain": cross_weight,
        }
        parts = self._parts(1, _BUCKET_ERROR, _MOST_FOR_HISTOGRAM)
        histogram = SumVariances(**self._about(parts), **fields, radius=least, histogram=True)
        lengths = Lengths.of(self.ask(histogram))
        noise = self.budget.error(1, self.budget.left) * self.count.rows
        columns = len(self.released.rule.means)
        harmless = self.budget.radius_for_error(_HARMLESS_ERROR, self.budget.left, columns)
        radius = max(lengths.best_radius(noise, components), harmless)
        # Normal scores lose a little at the least radius, which no histogram shows.
        clipped_share = _USUAL_CLIPPING * (least / radius) ** 2
        clipped_share += lengths.excess(radius) / self.count.rows / components
        last = self._about(self.budget.all_parts_left)
        found, error = self._averages(
            SumVariances(**last, **fields, radius=radius, histogram=False)
        )
        shared, own_parts, cross = np.split(found, [components, 2 * components])
        earlier, later = np.triu_indices(components, k=1)
        sizes = np.sqrt(units[earlier] * units[later]) / cross_weight
        return Variances(
            offsets=offsets.values,
            offset_errors=offsets.errors,
            expected=expected,
            expected_own=own,
            shared=shared * units,
            shared_errors=error * units,
            own=own_parts * own_units / _OWN_WEIGHT,
            own_errors=error * own_units / _OWN_WEIGHT,
            cross=cross * sizes,
            cross_errors=error * sizes,
            clipped_share=clipped_share,
        )
