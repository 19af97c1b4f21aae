"""Functions of a table, each with its stability: how far one person can move what it returns.

Two tables are *neighbours* if one has a person whom the other lacks: a row, or with --person all
the rows of one owner. Every function here must work on any table, an empty one too, and on any
doubles. An error would be a release without noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

from fedsparse.arrays import Array
from fedsparse.tables.base import Values
from fedsparse.trusted.clipping import Rows


@dataclass(frozen=True)
class RowTransformation:
    """From rows to rows."""

    function: Callable[[Values], Values]
    stability: int
    """One row more in the input adds or removes at most this many rows of the output. For the
    transformation of --person, that holds for all the rows of one person more."""

    def then(self, later: "RowTransformation") -> "RowTransformation":
        return RowTransformation(
            lambda table: later.function(self.function(table)), self.stability * later.stability
        )


@dataclass(frozen=True)
class Statistic:
    """From rows to a vector of whole numbers."""

    function: Callable[[Rows], Array]
    sensitivity: float
    """One row more moves the vector by at most this Euclidean length."""
    acute: bool = False
    """Whether what two rows add never has a negative inner product."""


@dataclass(frozen=True)
class Merits:
    """From rows to a whole number for each column, by which so many `picks` are made."""

    function: Callable[[Rows], Array]
    sensitivity: float
    """One row more moves no merit by more than this, up or down."""
    picks: int


UNCHANGED = RowTransformation(lambda table: table, stability=1)
