"""The sealed table: all that a private run is given of a site's data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from fedsparse.arrays import Array
from fedsparse.tables.base import Values
from fedsparse.tables.columns import each_key
from fedsparse.tables.people import Owners


@dataclass(frozen=True)
class SealedTable:
    """Only `values`, `owners` and `covariates` depend on the people. Each row follows from one line
    of the file, and all other fields from the file's header, the site's options and the job."""

    names: Sequence[str]
    values: Values
    """A column for each name. Any double may stand here; NaN is a gap."""
    offered: tuple[str, ...]
    """The names that the site sends to the others."""
    alleles: tuple[str, ...] = ()
    """If those are variants, each one's other allele."""
    totalled: tuple[str, ...] = ()
    """With log-cpm, the columns in each row's total."""
    complete_in: tuple[str, ...] = ()
    """With --missing drop, the columns in which a gap drops its row. If empty, the run's."""
    owners: Owners | None = None
    """With --person, whose each row is. Otherwise each row is a person."""
    covariates: Array | None = None
    """With --adjust, two numbers for each row and covariate. The left half of the columns holds a
    code for the cell's category, and the right half its quantity. Either is 0 if there is none."""

    def places(self, names: Sequence[str]) -> list[int]:
        """A name may stand twice among the totalled columns, as those of genes do."""
        return [place for key in dict.fromkeys(each_key(names)) for place in self._places[key]]

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for place, key in enumerate(each_key(self.names)):
            found.setdefault(key, []).append(place)
        return found
