"""A site's table, and the choice of its columns."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.protocol import limits
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Mask, Values
from fedsparse.tables.columns import each_key, key, matcher
from fedsparse.tables.people import People
from fedsparse.text import listing

_POSITIONS = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
_FILLERS = {
    "middle": "the middle of their bounds",
    "site": "the site's own mean",
    "fitted": "their fitted values",
}

Cell: TypeAlias = str | float | None
"""Of a covariate: a category, a quantity or a gap."""
COVARIATES = "covariates"


def span(text: str, columns: int) -> range:
    """The positions that 3 or 5-10 stand for among this many columns. Empty for other text."""
    match = _POSITIONS.fullmatch(text.strip())
    if match and 1 <= int(match[1]) <= int(match[2] or match[1]) <= columns:
        return range(int(match[1]) - 1, int(match[2] or match[1]))
    return range(0)


@dataclass
class Table:
    source: str
    names: list[str]
    values: Values
    """Samples by all columns. NaN where a value is missing or is not a number."""
    places: Sequence[int] = ()
    """Where each sample stands in the file."""
    sample_word: str = "row"
    unsuited: dict[int, str] = field(default_factory=dict)
    """Columns that are left out unless asked for, and what they seem to be."""
    faults: dict[int, str] = field(default_factory=dict)
    """Columns that cannot be used, and why."""
    ambiguous: frozenset[int] = frozenset()
    """Faulty columns that cannot be matched across sites, which --common-columns leaves out."""
    alleles: Mapping[str, str] = field(default_factory=dict)
    """For each variant's name, the allele that is not counted."""
    labels: Mapping[str, Iterable[object]] = field(default_factory=dict)
    """What else the file says of each sample. It is never sent."""
    identifiers: Sequence[str] = ()
    """The labels that name a sample, where the format says which do."""
    locus: Callable[[int], tuple[str, int]] | None = None
    """For genotypes, gives the chromosome and position of the variant in a column."""
    mixed: Sequence[Iterable[object]] = ()
    """The cells of some columns of numbers that may also hold words."""
    dropped: Sequence[str] = ()
    """The columns of a transposed file that are no samples."""
    coded: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    """For each column's name, the labels that the file gives to its numbers."""
    worded: dict[int, Any] = field(default_factory=dict)
    """For each column that is sound but for some words: those, and other cells empty."""
    gap_words: dict[int, dict[str, Any]] = field(default_factory=dict)
    """For each column, the rows that were taken as gaps, by their spelling, such as "none"."""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Warnings that follow from the file's format."""
    as_read_before: Callable[[], "Table"] | None = None
    """Set if release 0.2 read the file otherwise, so that a run which it began can be resumed."""
    guessed: bool = False
    """Whether one row may have had a say in how the others were read. If so, it is never sealed."""
    idle_codes: Sequence[str] = ()
    """The entries of --na with a colon that match neither a column nor a cell."""
    na: Sequence[str] = ()
    """All its entries, as some may name the measurements of a long file."""
    is_long: bool = False
    """Whether it was made from such a file. A row's place is then that of its first line."""
    unmatched: Sequence[str] = ()
    """The entries of --samples and --leave-out that match nothing."""
    picked: Sequence[str] = ()
    """The entries of --samples."""
    unsettled: Sequence[str] = ()
    """The IDs of variants that lack an allele. One carrier would change such a variant's name."""
    cells_in: Callable[[str], Sequence[object] | None] | None = None
    """Gives the named column as the file spells it, if there is one. Identifiers are no numbers."""
    people: People | None = None
    """With --person, until their rows are averaged."""
    covariates: Mapping[str, Sequence[Cell]] = field(default_factory=dict)
    """With --adjust, each one's cells, by the job's name for it."""
    starts_with_header: bool = True
    empty_of_a_kind: dict[int, str] = field(default_factory=dict)
    """Typed columns that would be `unsuited` if they held anything. The usual reader notes neither
    these nor the header's place."""

    def choose(
        self, columns: Sequence[str] = (), exclude: Sequence[str] = (), *, names_only: bool = False
    ) -> list[int]:
        """The positions of the columns asked for, or else of all that hold measurements."""
        wanted = self.find(columns, names_only=names_only)
        wanted = wanted or [j for j in range(len(self.names)) if j not in self.unsuited]
        # A site may simply not have a column that others must leave out.
        unwanted = set(self.find(exclude, required=False, names_only=names_only))
        unwanted |= {j for j, kind in self.unsuited.items() if kind == COVARIATES}
        chosen = [j for j in wanted if j not in unwanted]
        if not chosen:
            raise self._error("no column of numbers is left. Check --delimiter and --exclude.")
        return chosen

    def keeping(self, columns: Sequence[int]) -> "Table":
        unsuited, faults = (
            {new: known[old] for new, old in enumerate(columns) if old in known}
            for known in (self.unsuited, self.faults)
        )
        names, values = [self.names[j] for j in columns], base.take(self.values, columns)
        kept = replace(self, names=names, values=values, unsuited=unsuited, faults=faults)
        kept.worded = {
            new: self.worded[old] for new, old in enumerate(columns) if old in self.worded
        }
        if locus := self.locus:
            kept.locus = lambda column: locus(columns[column])
        kept.gap_words = {new: dict(self.gap_words.get(old, {})) for new, old in enumerate(columns)}
        kept.ambiguous = frozenset(new for new, old in enumerate(columns) if old in self.ambiguous)
        return kept

    def find(
        self, wanted: Sequence[str], *, required: bool = True, names_only: bool = False
    ) -> list[int]:
        """By name or, failing that, by pattern, position or range of positions, counted from 1."""
        found: list[int] = []
        absent = []
        for name, its_key in zip(wanted, each_key(wanted), strict=True):
            if known := self._index.get(its_key) or self._variants.get(its_key):
                found += known
            elif not names_only and (positions := self._covered_by(name)):
                found += positions
            else:
                absent.append(name)
        if absent and required and self.is_long:
            raise self._error(f"no line is of {listing(absent)}. Correct the name.")
        if absent and required:
            raise self._error(
                f"there is no column {listing(absent)}. Its {len(self.names)} columns are "
                f"{listing(self.names)}. Correct the name, or give a position such as 1-10."
            )
        return list(dict.fromkeys(found))

    def _covered_by(self, entry: str) -> Sequence[int]:
        if "*" in entry:
            return np.flatnonzero(list(map(matcher((entry,)), self.names))).tolist()
        # Measurements are often known by numbers, and stand in no order.
        return () if self.is_long else span(entry, len(self.names))

    @cached_property
    def _index(self) -> dict[str, tuple[int, ...]]:
        return _positions_by(each_key(self.names))

    @cached_property
    def _variants(self) -> dict[str, tuple[int, ...]]:
        """By the bare ID, which is what users' lists of variants hold."""
        return _positions_by(
            [k.rpartition("_")[0] for k in each_key(self.names * bool(self.alleles))]
        )

    def require_alleles(self, chosen: Sequence[int], other: Mapping[str, str]) -> None:
        """`other` holds a run's allele that is not counted, by the key of each variant's name."""
        for name in (self.names[j] for j in chosen if self.alleles):
            if other.get(key(name), self.alleles[name]) != self.alleles[name]:
                raise self._error(
                    f"{name!r} has the other allele {self.alleles[name]}, and in the run it had "
                    f"{other[key(name)]}. Put the file on the run's strand and genome build."
                )

    def named(self, names: Sequence[str], remedy: str = "check the header") -> list[int]:
        """By name alone: a name that another party sent must never be taken for a position."""
        if len(self._index) == len(self.names) and list(names) == self.names:
            return list(range(len(names)))
        if absent := [
            n for n, k in zip(names, each_key(names), strict=True) if k not in self._index
        ]:
            raise self._error(f"it lacks the column(s) {listing(absent)}. Add them, or {remedy}.")
        return self.find(names)

    def words_in(self, position: int) -> dict[int, str]:
        """By row."""
        cells = self.worded[position].tolist() if position in self.worded else []
        return {row: cell for row, cell in enumerate(cells) if cell}

    def gaps_spelled(self, position: int, word: str) -> list[int]:
        """The rows whose gap is this word, which may be a category's name after all."""
        return list(self.gap_words.get(position, {}).get(key(word), ()))

    def holds(self, name: str) -> bool:
        """By its name alone."""
        return key(name) in self._index

    def labels_in(self, name: str) -> list[object]:
        """Each sample's entry in a column of any kind."""
        for own, labels in self.labels.items():
            if key(own) == key(name):
                return list(labels)
        if not (found := self.find([name], required=False)):
            known = listing(dict.fromkeys([*self.labels, *self.names]), 12)
            raise self._error(f"there is no column {name!r}. Pick one of {known}.")
        own = self.names[found[0]]
        return list(self.labels.get(own, base.dense(base.take(self.values, found[:1])).ravel()))

    def require_readable(self, chosen: Sequence[int]) -> None:
        for column in chosen if self.faults else ():
            # An ambiguous name is no reason to leave its counts out of a total.
            if column in self.faults and column not in self.ambiguous:
                raise self._error(self.faults[column])

    def require_usable(self, chosen: Sequence[int]) -> None:
        """By what the reader has noted, and by the names. It looks at no value."""
        self.require_readable(chosen)
        for column in self.ambiguous.intersection(chosen):
            raise self._error(self.faults[column])
        suspects = chosen if len(self._index) < len(self.names) else ()
        repeated = Counter(key(self.names[j]) for j in suspects)
        if twice := [self.names[j] for j in suspects if repeated[key(self.names[j])] > 1]:
            raise self._error(
                f"the headers {listing(twice)} are duplicates, case and spaces aside. "
                "Rename them, or leave them out with --exclude and their name."
            )

    def matrix(self, chosen: Sequence[int], missing: str) -> Values:
        """The chosen columns, checked. Missing values stay NaN unless their rows are dropped."""
        self.require_usable(chosen)
        values = base.take(self.values, chosen)
        # One memory layout, so that the same table gives the same bits from any file.
        values = values if isinstance(values, Compact) else np.ascontiguousarray(values)
        if (np.abs(base.extremes(values)) > limits.MAGNITUDE).any():
            raise self.fault_at(
                chosen,
                lambda block: np.abs(block) > limits.MAGNITUDE,
                f"is infinite or beyond {limits.MAGNITUDE:g}. Correct it or leave the cell empty.",
            )
        if missing == "error" and base.incomplete(values).any():
            raise self.fault_at(
                chosen, np.isnan, "is missing. Pass --missing mean or --missing drop."
            )
        return base.complete_rows(values) if missing == "drop" else values

    def notices(self, chosen: Sequence[int], missing: str) -> list[str]:
        """What the user should know about how the chosen columns were read."""
        notices = list(self.notes)
        left_out: dict[str, list[str]] = {}
        for column in sorted(self.unsuited.keys() - set(chosen)):
            left_out.setdefault(self.unsuited[column], []).append(self.names[column])
        notices += [f"left out as {kind}: {listing(names)}" for kind, names in left_out.items()]
        counts = (len(self.values) - base.counts(self.values)[list(chosen)]).astype(int)
        if counts.any() and missing == "drop":
            dropped = np.count_nonzero(base.incomplete(base.take(self.values, chosen)))
            notices.append(f"dropped {dropped} of {len(self.values)} rows for missing values")
        elif counts.any():
            worst = [k for k in np.argsort(-counts, kind="stable") if counts[k]]
            detail = ", ".join(f"{counts[k]} in {self.names[chosen[k]]!r}" for k in worst[:8])
            more = f" and {len(worst) - 8} more columns" if len(worst) > 8 else ""
            filler = _FILLERS.get(missing, "the pooled mean")
            notices.append(f"{counts.sum()} missing values get {filler}: {detail}{more}")
        return notices

    def place(self, row: int) -> int:
        return self.places[row] if self.places else row + 1

    def locate(self, row: int, column: int) -> str:
        if self.is_long:
            return f"the {self.names[column]!r} of the person in row {self.place(row)}"
        feature_word = "column" if self.sample_word == "row" else "row"
        return f"{self.sample_word} {self.place(row)}, {feature_word} {self.names[column]!r}"

    def fault_at(
        self, chosen: Sequence[int], test: Callable[[Array], Mask], complaint: str
    ) -> InputError:
        row, column = base.first(base.take(self.values, chosen), test)
        return self._error(f"the value in {self.locate(row, chosen[column])} {complaint}")

    def _error(self, text: str) -> InputError:
        return InputError(f"{self.source}: {text}")


def _positions_by(found: list[str]) -> dict[str, tuple[int, ...]]:
    index: dict[str, tuple[int, ...]] = dict(zip(found, zip(range(len(found))), strict=True))
    if len(index) == len(found):
        return index
    lists: dict[str, list[int]] = {}
    for position, each in enumerate(found):
        lists.setdefault(each, []).append(position)
    return {each: tuple(positions) for each, positions in lists.items()}
