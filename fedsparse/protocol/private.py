"""The messages of the algorithm `private`."""

import math
from collections.abc import Mapping
from typing import Annotated

from fedsparse.arrays import Array
from fedsparse.protocol.message import Axes, Query, Share, Sizes
from fedsparse.protocol.session import PerColumn, Roster

Directions = Annotated[Array, Axes("columns", "components")]


class Begin(Roster):
    """The server names the participants."""

    kind = "begin"


class Noisy(Share):
    """One release: a sum of the site's clipped rows, or of products of them, plus noise."""

    kind = "noisy"
    encoding = "whole"
    values: Annotated[Array, Axes("released")]
    """Whole numbers. The request says what they are sums of."""


class Clipped(Query[Noisy]):
    """Any request for a release. The guarantee holds whatever its numbers are."""

    centre: PerColumn
    """What to subtract from each row."""
    scales: PerColumn
    """What to divide it by then. The row is then clipped to length one."""

    @property
    def length(self) -> int:
        """How many values the release has."""
        raise NotImplementedError

    def share_sizes(self, sizes: Sizes) -> Sizes:
        return {**sizes, "released": self.length}

    def bounds(self, total_variance: float) -> Mapping[str, float]:
        # Low enough for the secure sum to hold every whole number exactly.
        return {"values": 2.0**50}


class SumRows(Clipped):
    """The server asks for the count and the sum of the rows."""

    kind = "sum-rows"

    @property
    def length(self) -> int:
        return 1 + len(self.centre)


class SumSizes(SumRows):
    """The server asks for the count and the sum of the sizes of the rows' entries."""

    kind = "sum-sizes"
    squared: bool
    """Whether each entry is squared before the row is clipped."""


class SumSquares(Clipped):
    """The server asks for the products of all pairs of columns, with a constant one in front."""

    kind = "sum-squares"

    @property
    def length(self) -> int:
        return (len(self.centre) + 1) * (len(self.centre) + 2) // 2


class SumProducts(Clipped):
    """The server asks for each row times its scores, which are scaled to length one."""

    kind = "sum-products"
    directions: Directions
    """Along which the rows are scored."""

    @property
    def length(self) -> int:
        return self.directions.size


class SumScores(Clipped):
    """The server asks for the products of all pairs of scores, which are clipped to length one."""

    kind = "sum-scores"
    directions: Directions
    """Along which the rows are scored."""
    gain: float
    """A factor on the scores, before they are clipped."""

    @property
    def length(self) -> int:
        return math.comb(self.directions.shape[1] + 1, 2)
