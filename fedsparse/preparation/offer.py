"""A site's table as the preparation steps leave it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedsparse.arrays import TINY
from fedsparse.observer import Observer
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Mask, Values
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import Table

# Of a row's total, in columns that other sites lack.
_NOTABLE_SHARE = 0.2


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
    lacking: Mask | None = None
    """With --missing drop, the rows that lack a covariate."""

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
        if not self.complete_in and self.lacking is None:
            return table.matrix(table.named(columns), self.missing)
        values, complete = self.every_row(columns), self.used_rows(columns)
        return values.keep(complete) if isinstance(values, Compact) else values[complete]

    def used_rows(self, columns: Sequence[str]) -> Mask:
        table = self.table
        if self.missing != "drop":
            return np.ones(len(table.values), bool)
        gaps = base.incomplete(base.take(table.values, table.named(self.complete_in or columns)))
        return ~gaps if self.lacking is None else ~(gaps | self.lacking)

    def count_rows(self) -> int:
        """How many a run on all the offered columns uses."""
        return len(self.values(self.columns) if self.missing == "drop" else self.table.values)

    def every_row(self, columns: Sequence[str]) -> Values:
        """For scoring, where no row is dropped."""
        return self.table.matrix(self.table.named(columns), "mean")

    def tell_of_columns_left_out(self, used: Sequence[str], observer: Observer) -> None:
        """What it does to this site's rows that the run uses fewer columns than it offered."""
        if len(used) == len(self.columns):
            return
        if (share := self._share_of_totals_beyond(used)) > _NOTABLE_SHARE:
            observer.warning(
                f"the columns that the run leaves out make up {share:.0%} of this site's counts, "
                "and stay in its rows' totals. That lowers all its other values against those of "
                "sites that lack them. If they are of another kind, such as antibody tags, pass "
                "--exclude for them."
            )
        if self.missing == "drop" and not self.complete_in:
            rows = len(self.values(used))
            observer.notice(f"gaps in those columns drop no row, so {rows} rows are used")

    def _share_of_totals_beyond(self, used: Sequence[str]) -> float:
        """With log-cpm, the part of all counts in offered columns that the run leaves out."""
        if not self.totalled:
            return 0.0
        table, kept = self.as_read, keys(used)
        counts = base.total(table.values, lambda values, _: np.maximum(values, 0))
        unused = table.named([name for name in self.columns if key(name) not in kept])
        return float(counts[unused].sum() / max(counts[table.named(self.totalled)].sum(), TINY))
