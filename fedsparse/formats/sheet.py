"""A workbook's sheet, where it shows one thing and stores another."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cached_property
from statistics import median
from typing import Any

from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.delimited import Row
from fedsparse.formats.options import FileOptions
from fedsparse.formats.sheet_looks import Looks, Place, address, letters
from fedsparse.text import counted, listing

# Halfway, on a scale of logarithms, between the same size and a hundred times that size.
_UNLIKE = 10
# Day 3653 is in 1910. A column with no later date holds numbers.
_EARLIEST_DAY = 3653
_TOP_ROWS, _MOST_NAMED = 20, 5


@dataclass
class Sheet:
    values: list[list[Any]]
    looks: Looks | None
    options: FileOptions

    def rows(self, notes: list[str], doubts: list[str], *, guess: bool) -> Iterator[Row]:
        """Unless it may `guess`, each cell is read by itself. Others bear only on what is said."""
        changed: dict[Place, float] = {}
        if self.looks:
            self._tell_of_hidden(notes, doubts)
            changed |= self._percents(self.looks, notes, doubts)
            changed |= self._numbers_as_dates(self.looks, notes, doubts, guess=guess)
        elif self.options.skip_hidden or self.options.percent_as_shown:
            raise InputError("its hidden rows and its formats cannot be seen. Save it as .xlsx.")
        else:
            notes.append("any hidden rows are used; only in an .xlsx file can they be seen")
        for (row, column), value in changed.items():
            self.values[row][column] = value
        for row in self._rows:
            cells = self.values[row]
            if len(self._columns) < len(cells):
                cells = [cells[column] for column in self._columns]
            yield row + 1, list(map(numbers.cell_text, cells))

    def surprises(self) -> list[str]:
        """For a file of settings, which takes no options."""
        said = []
        if rows := self._hidden_rows:
            said.append(f"its hidden rows ({_few(rows)}) count too. Delete any that should not.")
        if self.looks and (cells := sorted(self.looks.percents)):
            said.append(f"in {_addresses(cells)}, 49% is 0.49. Type plain numbers to be sure.")
        return said

    @property
    def _hidden_rows(self) -> list[str]:
        return [str(row + 1) for row in self._hidden[0] if any(map(_is_filled, self.values[row]))]

    @cached_property
    def _hidden(self) -> tuple[list[int], list[int]]:
        if not (self.looks and self.values):
            return [], []
        rows = self.looks.hidden_rows.intersection(range(self.options.skip_rows, len(self.values)))
        spans, width = self.looks.hidden_columns, len(self.values[0])
        return sorted(rows), sorted({j for span in spans for j in span[:width] if j < width})

    @cached_property
    def _rows(self) -> list[int]:
        skipped = set(self._hidden[0] if self.options.skip_hidden else ())
        return [
            row for row in range(self.options.skip_rows, len(self.values)) if row not in skipped
        ]

    @cached_property
    def _columns(self) -> list[int]:
        skipped = set(self._hidden[1] if self.options.skip_hidden else ())
        width = len(self.values[0]) if self.values else 0
        return [column for column in range(width) if column not in skipped]

    def _tell_of_hidden(self, notes: list[str], doubts: list[str]) -> None:
        columns = [
            letters(j) for j in self._hidden[1] if any(_is_filled(r[j]) for r in self.values)
        ]
        for hidden, word in ((self._hidden_rows, "row"), (columns, "column")):
            if hidden and self.options.skip_hidden:
                notes.append(f"left out {counted(len(hidden), f'hidden {word}')}")
            elif hidden:
                doubts.append(
                    f"the sheet has {counted(len(hidden), f'hidden {word}')} ({_few(hidden)}), "
                    "and what is hidden or filtered out is used like the rest. Pass --skip-hidden "
                    "to leave it out, or unhide it."
                )

    def _percents(self, looks: Looks, notes: list[str], doubts: list[str]) -> dict[Place, float]:
        as_shown, whole = self.options.percent_as_shown, []
        for name, cells, plain in self._features(looks.percents):
            stored = [abs(value) for value in map(self._at, cells) if _is_number(value) and value]
            if not (stored and any(plain)):
                whole += [name] * bool(stored)
            elif (median(map(abs, filter(None, plain))) > _UNLIKE * median(stored)) != as_shown:
                doubts.append(
                    f"{len(cells)} of the {len(cells) + len(plain)} cells of {name!r} are "
                    f"formatted as percentages ({_addresses(cells)}), so 49% is read as "
                    f"{'49' if as_shown else '0.49'}, which is unlike the others. "
                    f"{'Drop' if as_shown else 'Pass'} --percent-as-shown, or type them again."
                )
        if not as_shown:
            if whole:
                notes.append(f"in {listing(whole)}, 49% is 0.49; --percent-as-shown makes it 49")
            return {}
        values = {place: self._at(place) for place in looks.percents}
        return {place: float(f"{100 * v:.15g}") for place, v in values.items() if _is_number(v)}

    def _numbers_as_dates(
        self, looks: Looks, notes: list[str], doubts: list[str], *, guess: bool
    ) -> dict[Place, float]:
        restored: dict[Place, float] = {}
        dated = (p for p in looks.dated if isinstance(self._at(p), date | time | timedelta))
        for name, cells, plain in self._features(dated):
            stored = [looks.dated[place] for place in cells]
            are_days = any(isinstance(self._at(place), date) for place in cells)
            early = are_days and max(stored) < _EARLIEST_DAY
            if not (early or len(plain) >= len(cells)):
                continue
            found = f"{counted(len(cells), 'cell')} of {name!r} ({_addresses(cells)})"
            # What Excel took for a date when it was typed, as 3.5 for the 3rd of May, is lost.
            if not (early or max(stored) <= _UNLIKE * max(map(abs, plain))):
                doubts.append(f"dates stand among numbers in {found}. Type the numbers again.")
            elif guess:
                notes.append(f"used the numbers that are stored behind a date's format in {found}")
                restored |= dict(zip(cells, stored, strict=True))
            else:
                doubts.append(
                    f"numbers have a date's format in {found}, and so are not read. Set their "
                    "format to Number."
                )
        return restored

    def _features(self, places: Iterable[Place]) -> Iterator[tuple[str, list[Place], list[float]]]:
        """For each feature with such cells: its name, those cells, and its other numbers."""
        flip = self.options.transpose
        samples, features = (self._columns, self._rows) if flip else (self._rows, self._columns)

        def place(sample: int, feature: int) -> Place:
            return (feature, sample) if flip else (sample, feature)

        marked = set(places)
        if not (marked and samples):
            return
        filled = [sum(self._at(place(s, f)) != "" for f in features) for s in samples[:_TOP_ROWS]]
        top = next(k for k, count in enumerate(filled) if count >= 0.75 * max(filled))
        for feature in sorted({each[not flip] for each in marked}.intersection(features)):
            name = self._at(place(samples[top], feature))
            line = [place(sample, feature) for sample in samples[top + 1 :]]
            others = (self._at(each) for each in line if each not in marked)
            if cells := [each for each in line if each in marked]:
                yield str(name), cells, list(filter(_is_number, others))

    def _at(self, place: Place) -> Any:
        row, column = place
        inside = 0 <= row < len(self.values) and 0 <= column < len(self.values[row])
        return self.values[row][column] if inside else ""


def _is_filled(value: object) -> bool:
    return value != ""


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _addresses(cells: Sequence[Place]) -> str:
    return _few([address(*place) for place in cells])


def _few(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (f" ... {names[-1]}" if names[_MOST_NAMED:] else "")
