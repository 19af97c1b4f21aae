"""A site's table as the preparation steps leave it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from fedsparse.tables import base
from fedsparse.tables.base import Compact, Values
from fedsparse.tables.table import Table


@dataclass(frozen=True)
class Offer:
    """The columns that a site names to the others, and the table behind them."""

    columns: tuple[str, ...]
    table: Table
    """It may hold further columns, whose values mean nothing."""
    as_read: Table
    """The same table before any step changed its values."""
    missing: str = "mean"
    """What a gap does to its row, as --missing says."""
    totalled: tuple[str, ...] = ()
    """With log-cpm, the columns in each row's total. Their names stay at the site."""
    complete_in: tuple[str, ...] = ()
    """If set, a gap in any of these drops its row, whichever columns are asked for."""

    @cached_property
    def positions(self) -> list[int]:
        """Of the offered columns in the table."""
        return self.table.named(self.columns)

    @cached_property
    def alleles(self) -> tuple[str, ...]:
        known, names = self.table.alleles, self.table.names
        return tuple([known[names[j]] for j in self.positions]) if known else ()

    def values(self, columns: Sequence[str]) -> Values:
        """The rows that a run on these columns uses. NaN marks a gap."""
        table = self.table
        if not self.complete_in:
            return table.matrix(table.named(columns), self.missing)
        complete = ~base.incomplete(base.take(table.values, table.named(self.complete_in)))
        values = self.every_row(columns)
        return values.keep(complete) if isinstance(values, Compact) else values[complete]

    def count_rows(self) -> int:
        """How many a run on all the offered columns uses."""
        return len(self.values(self.columns) if self.missing == "drop" else self.table.values)

    def every_row(self, columns: Sequence[str]) -> Values:
        """For scoring, where no row is dropped."""
        return self.table.matrix(self.table.named(columns), "mean")
