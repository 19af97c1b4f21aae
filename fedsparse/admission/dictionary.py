"""--dictionary: from a site's own columns to those that the consortium has agreed on.

Each cell is judged by itself, and one that fits nothing becomes a gap. Only the header can make
this fail.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from shlex import quote

import numpy as np

from fedsparse.admission import headers
from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.observer import Observer
from fedsparse.protocol.dictionary import Variable
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Mask
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import Table
from fedsparse.text import as_list, counted, listing

_TRUTHS = {"false": "0", "true": "1"}
# What a column may be that listing it in a dictionary does not make a measurement of.
_NO_MEASUREMENTS = ("identifiers", "row counters", "repeat counters", "form statuses")


@dataclass(frozen=True)
class Misfit:
    """The cells of one column that the dictionary does not allow."""

    error: InputError
    """On the first of them, for an exact run to raise."""
    warning: str
    """On all of them. A private run must go on, or its end would answer the server's question."""


def apply(
    table: Table, job: Job, observer: Observer, *, partly: bool = False
) -> tuple[Table, list[Misfit]]:
    """The table under the dictionary's names. With `partly`, it may lack some."""
    if table.alleles:
        # A variant's name holds its counted allele, on which the checks across sites rest.
        raise InputError(
            f"{table.source} holds genotypes, which a dictionary cannot describe. Drop "
            "--dictionary. To choose variants, give their IDs to --columns-file."
        )
    held = list(_held(table, job, partly=partly))
    if not held:
        raise _lacking(table, _wanted(job))
    sources = [position for _, position in held]
    if job.privacy and len(set(sources)) < len(sources):
        # Reading one column again and again would let a server draw out the time that a cell takes.
        raise InputError("Two of the dictionary's variables stand for one column. Drop one.")
    told = {*sources, *table.unsuited}
    if unlisted := [name for j, name in enumerate(table.names) if j not in told]:
        also = ", also from each row's total" if job.transform == "log-cpm" else ""
        observer.notice(
            f"left out{also}, as the dictionary does not list them: {listing(unlisted)}"
        )
    names = [name for variable, _ in held for name in variable.features]
    columns: list[Column] = []
    if isinstance(table.values, Compact) and not any(_changes_values(v) for v, _ in held):
        table.require_usable(sources)
        values: base.Values = base.take(table.values, sources)
    else:
        columns = [Column(table, position, variable, observer) for variable, position in held]
        values = np.hstack([column.features() for column in columns])
    renamed = Table(table.source, names, values, table.places, table.sample_word, notes=table.notes)
    renamed.people, renamed.covariates = table.people, table.covariates
    starts = accumulate((len(variable.features) for variable, _ in held), initial=0)
    for start, (variable, position) in zip(starts, held, strict=False):
        if kind := _no_measurement(table, position, variable):
            renamed.unsuited[start] = kind
    renamed.coded = {
        variable.name: codes
        for variable, position in held
        if not variable.levels and (codes := table.coded.get(table.names[position]))
    }
    unused = keys(names[j] for j in renamed.unsuited) - keys(job.columns)
    used = (column for column in columns if key(column.name) not in unused)
    return renamed, [column.misfit for column in used if column.misfit]


def _no_measurement(table: Table, position: int, variable: Variable) -> str | None:
    """What the column is instead, by its name here or in the dictionary. Levels overrule that."""
    if variable.levels:
        return None
    kind = table.unsuited.get(position)
    if kind == "text":
        kind = headers.kinds([table.names[position]]).get(0)
    if kind in _NO_MEASUREMENTS:
        return kind
    return "identifiers" if headers.names_a_person(variable.name) else None


def _wanted(job: Job) -> list[Variable]:
    """The variables that are to be features."""
    excluded = keys([*job.exclude, *job.adjust])
    if wanted := [v for v in job.dictionary if excluded.isdisjoint(keys([v.name, *v.aliases]))]:
        return wanted
    raise InputError(
        "Only the columns that a dictionary lists are used, and --adjust and --exclude leave none "
        "of this one's. Add a line to it for each feature."
    )


def _held(table: Table, job: Job, *, partly: bool) -> Iterator[tuple[Variable, int]]:
    """Each variable that the table has, and its position there."""
    absent = []
    for variable in _wanted(job):
        found = table.find([variable.name, *variable.aliases], required=False, names_only=True)
        if len(found) > 1:
            raise InputError(
                f"{table.source}: {listing(table.names[j] for j in found)} all stand for "
                f"{variable.name!r} in the dictionary. Rename or delete all but one of them."
            )
        if found:
            yield variable, found[0]
        else:
            absent.append(variable)
    if absent and not (partly or job.common_columns):
        raise _lacking(table, absent)


def _lacking(table: Table, absent: list[Variable]) -> InputError:
    return InputError(
        f"{table.source} has no column for {listing(each.name for each in absent)}, which the "
        f"dictionary lists. Its columns are {listing(table.names)}. Add this file's name for each "
        "to the dictionary's aliases, separated by |, or leave it out with --exclude."
    )


def _changes_values(variable: Variable) -> bool:
    limited = variable.low is not None or variable.high is not None
    return bool(limited or variable.missing or variable.levels)


def how_to_mark(entries: list[str], job: Job) -> str:
    """Advice on a code for missing. --na takes a file's own names, which a dictionary replaces."""
    if job.dictionary:
        return "add it to the missing codes in the --dictionary"
    return f"pass --na={quote(as_list(entries))}, or give it as a missing code in a --dictionary"


def _recoding(entries: list[str]) -> str:
    """In `run`, the plain flag would recode every site's file."""
    entry = as_list(entries)
    return f"--recode {quote(entry)}. In `run`, write --for {quote(f'SITE:recode={entry}')}."


def _is_no_code(text: str) -> bool:
    """Such as 990-999 or <0, which are meant for numbers and can match only text."""
    return any(map(str.isdigit, text)) and "." not in numbers.readings(text)


class Column:
    """One of a site's columns, read as the dictionary says."""

    def __init__(self, table: Table, position: int, variable: Variable, observer: Observer) -> None:
        self._table, self._position, self._variable = table, position, variable
        self._observer = observer
        self.name = variable.name
        self.misfit: Misfit | None = None
        if position not in table.worded:
            table.require_readable([position])
        self._values = base.dense(base.take(table.values, [position]))[:, 0].copy()
        self._words = {row: key(word) for row, word in table.words_in(position).items()}

    def features(self) -> Array:
        variable = self._variable
        found = {code: self._take(code) for code in variable.missing}
        if (coded := np.any(list(found.values()), axis=0)).any():
            self._note(coded, "a code for missing")
        if idle := [code for code, rows in found.items() if _is_no_code(code) and not rows.any()]:
            self._observer.warning(
                f"the missing code(s) {listing(idle)} of {variable.name!r} match no cell here. A "
                "code is one number or one word. List each, separated by |, or give low and high."
            )
        return self._levels() if variable.levels else self._quantity()[:, None]

    def _take(self, spelling: str) -> Mask:
        """Empties the cells that are this number or word, and says which they were."""
        found = self._values == numbers.readings(spelling).get(".", np.nan)
        for row in [row for row, word in self._words.items() if word == key(spelling)]:
            found[row] = True
            del self._words[row]
        found[self._table.gaps_spelled(self._position, spelling)] = True
        self._values[found] = np.nan
        return np.asarray(found)

    def _quantity(self) -> Array:
        variable, values = self._variable, self._values
        if self._words:
            remedy = "Correct it, or add it to the column's missing codes in the dictionary."
            self._note_misfit(sorted(self._words), f"is not a number. {remedy}", "no numbers")
        low = -np.inf if variable.low is None else variable.low
        high = np.inf if variable.high is None else variable.high
        if (outside := (values < low) | (values > high)).any():
            self._note(outside, f"outside {low:g} to {high:g}")
            if np.count_nonzero(outside) > np.count_nonzero(~np.isnan(values)) / 2:
                self._observer.warning(
                    f"most values of {variable.name!r} lie outside the dictionary's range. If this "
                    "file has other units, convert them."
                )
        return np.where(outside, np.nan, values)

    def _levels(self) -> Array:
        variable = self._variable
        self._warn_of_other_labels()
        found = [self._take(each.code) | self._take(each.name) for each in variable.levels]
        # Typed files store false and true as 0 and 1. Any level with such a code has come first.
        for rows, level in zip(found, variable.levels, strict=True):
            for word in keys([level.code, level.name]) & _TRUTHS.keys():
                rows |= self._take(_TRUTHS[word])
        chosen = np.column_stack(found)
        other = ~np.isnan(self._values)
        other[list(self._words)] = True
        if other.any():
            recoding = _recoding([f"{self._own_name}:OWN=AGREED"])
            complaint = (
                f"is none of the levels {listing(level.code for level in variable.levels)}. If "
                f"this site has other codes, map them with {recoding} "
                "If it means missing, add it to the column's missing codes in the dictionary."
            )
            misfits = np.flatnonzero(other).tolist()
            self._note_misfit(misfits, complaint, "none of the dictionary's levels")
        features = np.where(chosen.any(axis=1, keepdims=True), chosen, np.nan)
        return features[:, 1:] if len(variable.levels) == 2 else features

    def _warn_of_other_labels(self) -> None:
        """Stata and SPSS files say what their codes mean."""
        agreed = {key(level.name): level.code for level in self._variable.levels if level.label}
        changes = [
            f"{self._own_name}:{code:g}={agreed[key(label)]}"
            for code, label in self._table.coded.get(self._own_name, {}).items()
            if key(label) in agreed and numbers.readings(agreed[key(label)]).get(".", code) != code
        ]
        if changes:
            self._observer.warning(
                f"this file's own labels give the levels of {self._own_name!r} other codes than "
                f"the dictionary does. If the file is right, pass {_recoding(changes)}"
            )

    @property
    def _own_name(self) -> str:
        return self._table.names[self._position]

    def _note(self, cells: Mask, reason: str) -> None:
        count = counted(int(cells.sum()), "value")
        self._observer.notice(f"taken as missing in {self._variable.name!r}: {count}, {reason}")

    def _note_misfit(self, rows: list[int], complaint: str, kind: str) -> None:
        table, first = self._table, rows[0]
        cell = table.words_in(self._position).get(first) or f"{self._values[first]:.15g}"
        place = table.locate(first, self._position)
        self.misfit = Misfit(
            InputError(f"{table.source}: {cell!r:.60} in {place} {complaint}"),
            f"{counted(len(rows), 'value')} of {self._own_name!r} are {kind}, and count as "
            "missing. --recode maps a site's own codes to the agreed ones.",
        )
