"""A file's columns before it is decided which of them are measurements."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.codes import MissingCodes
from fedsparse.formats.numbers import Cells
from fedsparse.tables.base import Mask
from fedsparse.tables.columns import key
from fedsparse.text import from_cell


@dataclass(frozen=True)
class Foreign:
    """A column that its file stores as something other than numbers or text."""

    kind: str
    fault: str = ""
    """Why it cannot be used even if it is asked for."""
    filled: int = 0
    """How many of its cells hold a value."""


@dataclass(frozen=True)
class Draft:
    """A file's columns, typed or still text."""

    source: str
    headers: list[str]
    columns: Sequence[Array | Cells]
    notes: list[str]
    places: Sequence[int] = ()
    delimiter: str | None = None
    foreign: Mapping[int, Foreign] = field(default_factory=dict)
    dropped: Sequence[str] = ()
    """The columns of a transposed file that are no samples."""
    coded: Mapping[int, Mapping[float, str]] = field(default_factory=dict)
    """For each column, the labels that the file gives to its numbers."""
    index: frozenset[int] = frozenset()
    """The columns in which pandas stored its labels of the rows."""
    gap_words: dict[int, dict[str, list[int]]] = field(default_factory=dict)
    """As in a table, for the columns that are no longer text."""
    spellings: Mapping[int, Callable[[], Cells]] = field(default_factory=dict)
    """Each gives the text of a column whose numbers may have lost digits, or leading zeros."""
    starts_with_header: bool = True
    unmatched: Sequence[str] = ()
    """As in a table."""

    @cached_property
    def names(self) -> list[str]:
        return [_tidy(name) or f"x{j}" for j, name in enumerate(self.headers, 1)]

    def position(self, name: str) -> int | None:
        return next((j for j, own in enumerate(self.names) if key(own) == key(name)), None)

    def place(self, row: int) -> int:
        return self.places[row] if self.places else row + 1

    def spelled(self, position: int) -> list[str]:
        return [numbers.shown(numbers.cell_text(cell)) for cell in self._cells(position).tolist()]

    def _cells(self, position: int) -> Array | Cells:
        return self.spellings[position]() if position in self.spellings else self.columns[position]

    def keeping(self, rows: Mask) -> "Draft":
        if rows.all():
            return self
        renumbered = (np.cumsum(rows) - 1).tolist()
        return replace(
            self,
            columns=[column[rows] for column in self.columns],
            places=[self.place(row) for row in np.flatnonzero(rows).tolist()],
            spellings={j: partial(_some, rows, spell) for j, spell in self.spellings.items()},
            gap_words={
                j: {word: [renumbered[k] for k in own if rows[k]] for word, own in words.items()}
                for j, words in self.gap_words.items()
            },
        )

    def cells_in(
        self, name: str, missing: MissingCodes, hidden: Collection[int] = ()
    ) -> list[object] | None:
        """A column of identifiers, in which a code for missing is made empty."""
        position = self.position(name)
        if position is None or position in hidden:
            return None
        if (foreign := self.foreign.get(position)) and foreign.fault:
            raise InputError(
                f"{self.source}: {name!r} is stored as neither numbers nor plain text, so it "
                "cannot name people. Save it as text."
            )
        # A code such as 99 that is meant for all columns may well be some person's number.
        codes = list(missing.of_column(name))
        for number in filter(str.isdigit, missing.entries):
            codes.remove(number)
        column = self._cells(position)
        if column.dtype.kind != "T":
            return list(numbers.without(column, codes).tolist())
        return ["" if cell in codes else cell for cell in column.tolist()]


@dataclass(frozen=True)
class Layout:
    """The table that was found among rows of cells."""

    names: list[str]
    cells: Cells
    """Samples by columns."""
    places: list[int]
    """Each sample's row in the file, or its column if the file is transposed."""
    dropped: Sequence[str] = ()
    starts_with_header: bool = True

    def as_draft(self, source: str, notes: list[str], delimiter: str | None) -> Draft:
        columns = list(self.cells.T)
        return Draft(
            source,
            self.names,
            columns,
            notes,
            self.places,
            delimiter,
            dropped=self.dropped,
            starts_with_header=self.starts_with_header,
        )


def _some(rows: Mask, spell: Callable[[], Cells]) -> Cells:
    return spell()[rows]


def _tidy(name: str) -> str:
    return " ".join(from_cell(numbers.shown(name).strip()).split())
