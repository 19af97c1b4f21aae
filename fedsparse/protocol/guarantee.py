"""The terms of a private job: its privacy loss, its public ranges and its schedule of releases."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fedsparse.protocol import limits
from fedsparse.protocol.schema import ColumnName, Schema, added


class Range(Schema):
    """A public range. It must be chosen without looking at the data."""

    low: Annotated[float, Field(ge=-limits.MAGNITUDE)]
    """Smaller values are raised to this."""
    high: Annotated[float, Field(le=limits.MAGNITUDE)]
    """Larger values are lowered to this."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.high - self.low > 1 / limits.MAGNITUDE:
            raise ValueError("the low bound must be below the high bound")
        return self


class Bound(Schema):
    """One column's public range."""

    column: ColumnName
    """The column's name."""
    low: Annotated[float, Field(ge=-limits.MAGNITUDE)]
    """Smaller values are raised to this."""
    high: Annotated[float, Field(le=limits.MAGNITUDE)]
    """Larger values are lowered to this."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.high - self.low > 1 / limits.MAGNITUDE:
            raise ValueError(f"the low bound of {self.column!r} must be below its high bound")
        return self


Parts = Annotated[int, Field(ge=1, le=1000)]


class ReleasePlan(Schema):
    """The schedule of `private`: each release's parts of the whole privacy loss, in order."""

    sums: Annotated[tuple[Parts, ...], Field(min_length=2, max_length=20)] = (6, 6, 6, 6, 8, 8)
    """For standardising. They alternate between the rows' sum and that of their entries' sizes."""
    products: Annotated[tuple[Parts, ...], Field(min_length=1, max_length=20)] = (6, 8, 12, 15, 17)
    """Then either these products and the `scores`, or one square that takes all their parts."""
    scores: Parts = 2
    """For the variances along the directions that the products found."""

    @property
    def parts(self) -> int:
        return sum(self.sums) + sum(self.products) + self.scores


class Privacy(Schema):
    """Differential privacy for adding or removing one row, or with `person` all of one person's."""

    epsilon: Annotated[float, Field(ge=0.01, le=1000)]
    """The privacy loss."""
    delta: Annotated[float, Field(ge=1e-15, le=0.01)] = 1e-6
    """The slack in that bound."""
    colluders: Annotated[int, Field(ge=0)]
    """How many sites may tell the server their noise without weakening the guarantee."""
    bounds: Annotated[tuple[Bound, ...], Field(max_length=limits.FEATURES)] = ()
    """The columns to use, and their ranges."""
    common: Range | None = added(None, since=2)
    """In their place, one range for all columns. With neither, genotypes have 0 to 2, and other
    columns' ranges are found privately."""
    releases: ReleasePlan | None = added(None, since=2)
    """Set for the algorithm `private`."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.bounds and self.common:
            raise ValueError("give a range for each column or one for all, not both")
        return self
