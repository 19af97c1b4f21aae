"""--adjust without --epsilon: the pooled regression on the covariates."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fedsparse.protocol import limits
from fedsparse.protocol.schema import ColumnName, Schema

Place = Annotated[int, Field(ge=0, lt=limits.FEATURES)]
# A coefficient times a covariate must stay finite.
Coefficient = Annotated[float, Field(ge=-(limits.MAGNITUDE**2), le=limits.MAGNITUDE**2)]
Mean = Annotated[float, Field(ge=-2 * limits.COVARIATE_SIZE, le=2 * limits.COVARIATE_SIZE)]


class Term(Schema):
    """One column of the design matrix: a quantity, or the indicator of one category."""

    covariate: ColumnName
    """As the job names it."""
    level: Annotated[str, Field(max_length=limits.LEVEL_LENGTH)] | None = None
    """The category, in lower case and without blanks. None for a quantity."""


Terms = Annotated[tuple[Term, ...], Field(max_length=limits.TERMS)]


class Design(Schema):
    """The terms of a regression, and their centres."""

    terms: Annotated[Terms, Field(min_length=1)]
    """Those that some row has."""
    means: Annotated[tuple[Mean, ...], Field(max_length=limits.TERMS)]
    """Each term's pooled mean, which a missing covariate takes."""

    @model_validator(mode="after")
    def _one_mean_each(self) -> Self:
        if len(self.means) != len(self.terms):
            raise ValueError("each term needs one mean")
        return self


class Adjustment(Design):
    """An adjusted value is the value, less each term's distance from its mean times a slope."""

    coefficients: Annotated[tuple[tuple[Coefficient, ...], ...], Field(max_length=limits.TERMS)]
    """For each term, its slope in each column. It is 0 if the earlier terms determine that term."""
    explained: Annotated[tuple[Place, ...], Field(max_length=limits.FEATURES)] = ()
    """The places of the columns that the covariates determine. Their adjusted values are 0."""

    @model_validator(mode="after")
    def _rectangular(self) -> Self:
        widths = set(map(len, self.coefficients))
        if len(self.coefficients) != len(self.terms) or len(widths) != 1:
            raise ValueError("each term needs one coefficient for each column")
        if max(self.explained, default=-1) >= self.columns:
            raise ValueError("a column that is explained has no coefficients")
        return self

    @property
    def columns(self) -> int:
        return len(self.coefficients[0])
