"""A pooled release as the server reads it, and the row count that the releases give."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array, from_triangle
from fedsparse.protocol.private import (
    Clipped,
    Measuring,
    Noisy,
    Nominate,
    SumBuckets,
    SumCovariances,
    SumLevels,
    SumProducts,
    SumRows,
)
from fedsparse.trusted import clipping, releases
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import products, squares

Places = NDArray[np.intp]
_WITH_A_COUNT = SumRows | SumBuckets | SumLevels | Measuring
_OVER_ROWS = {"over": "rows"}


def sensitivity(query: Clipped) -> float:
    columns = max(query.places, default=len(query.centre) - 1) + 1
    return releases.statistic(query, Ranges.endless(columns)).sensitivity


def in_row_units(query: Clipped, values: Array) -> Array:
    """A release as a sum over rows of length at most one: a vector with the count in front, or
    a matrix. Nominations stay as they are."""
    if isinstance(query, Nominate):
        return values
    if isinstance(query, SumRows | SumBuckets | Measuring):
        return np.concatenate([values[:1] / clipping.COUNT, values[1:] / clipping.ROW])
    if isinstance(query, SumLevels):
        return values / clipping.ROW
    if isinstance(query, SumProducts | SumCovariances):
        return values.reshape(-1, query.directions.shape[1]) / products.SENSITIVITY
    square = from_triangle(values)
    return square / squares.weights(len(square)) / clipping.SQUARED**2


@dataclass(frozen=True)
class Reading:
    query: Clipped
    sums: Array
    """Over rows of length at most one. See `in_row_units`."""
    noise: float
    """The standard deviation of the noise in each of them."""

    @classmethod
    def of(cls, query: Clipped, total: Noisy, pooled_noise: float) -> Self:
        """`pooled_noise` is for a sensitivity of one."""
        if query.over != "rows":
            pooled_noise *= sensitivity(query) / sensitivity(query.model_copy(update=_OVER_ROWS))
        if isinstance(query, _WITH_A_COUNT):
            # The count lengthens what each row adds, and the noise grows with that.
            pooled_noise *= sensitivity(query.model_copy(update=_OVER_ROWS)) / clipping.ROW
        return cls(query, in_row_units(query, total.values), pooled_noise)

    @property
    def places(self) -> Places:
        return np.array(self.query.places or range(len(self.query.centre)), np.intp)


class RowCount:
    """Several kinds of release have a count of the rows in front."""

    def __init__(self) -> None:
        self._counts: list[float] = []
        self._errors: list[float] = []

    def absorb(self, reading: Reading) -> None:
        if isinstance(reading.query, _WITH_A_COUNT):
            weight = clipping.ROW if isinstance(reading.query, SumLevels) else clipping.COUNT
            self._counts.append(float(reading.sums[0]))
            self._errors.append(reading.noise * clipping.ROW / weight)

    @property
    def error(self) -> float:
        return float(np.sum(np.array(self._errors) ** -2.0) ** -0.5)

    @property
    def rows(self) -> float:
        """The counts' average, weighted by precision. It is never taken to be under its error."""
        errors = np.array(self._errors)
        return max(float(np.average(self._counts, weights=errors**-2)), float(errors.min()), 2.0)
