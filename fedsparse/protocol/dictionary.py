"""The data dictionary: what a consortium has agreed that its columns are. It is part of the job."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fedsparse.protocol import limits
from fedsparse.protocol.schema import ColumnName, Schema, added

LONGEST_TEXT = 1000
Text = Annotated[str, Field(max_length=LONGEST_TEXT)]
Limit = Annotated[float, Field(ge=-limits.MAGNITUDE, le=limits.MAGNITUDE)]


class Level(Schema):
    """One category of a column."""

    code: ColumnName
    """The number, or the word, that stands for it."""
    label: Text = added("", since=3)
    """What it is called. A file may have this in place of the code."""

    @property
    def name(self) -> str:
        return self.label or self.code


class Variable(Schema):
    """One line of the data dictionary."""

    name: ColumnName
    """What the run calls the column."""
    aliases: Annotated[tuple[ColumnName, ...], Field(max_length=limits.SITES)] = added((), since=3)
    """Other names under which a site may hold it."""
    label: Text = added("", since=3)
    """What pages and pictures call it."""
    low: Limit | None = added(None, since=3)
    """A smaller value counts as missing."""
    high: Limit | None = added(None, since=3)
    """So does a larger one."""
    missing: Annotated[tuple[Text, ...], Field(max_length=100)] = added((), since=3)
    """Codes that mean a missing value in this column."""
    levels: Annotated[tuple[Level, ...], Field(max_length=1000)] = added((), since=3)
    """Its categories, if it is no quantity."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.low is not None and self.high is not None and not self.low < self.high:
            raise ValueError(f"the low limit of {self.name!r} must be below its high limit")
        if len(self.levels) == 1:
            raise ValueError(f"{self.name!r} has one level; list them all, separated by |")
        return self

    @property
    def features(self) -> dict[str, str]:
        """The label of each feature that it gives, by the feature's name.

        Two levels give one feature, which is 1 for the second. More give one feature each.
        """
        if len(self.levels) <= 2:
            second = f": {self.levels[1].name}" if self.levels and self.levels[1].label else ""
            return {self.name: f"{self.label or self.name}{second}"}
        label = self.label or self.name
        return {f"{self.name}={level.name}": f"{label}: {level.name}" for level in self.levels}
