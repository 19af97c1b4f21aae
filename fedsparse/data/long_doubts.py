"""Tables with one line for each person and measurement: noticing one, and what may be amiss."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from shlex import quote

import numpy as np

from fedsparse.admission import headers, long
from fedsparse.arrays import TINY, Array
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.columns import key
from fedsparse.tables.people import Owners, People
from fedsparse.tables.table import Table
from fedsparse.text import listing

_MOST_COLUMNS, _MOST_FEATURES, _MOST_LINES, _MOST_TRIED = 100, 15, 10_000, 5
# People have `several` measurements on average, and a column of values is filled so far.
_FEWEST_PEOPLE, _SEVERAL, _LEAST_FILLED = 4, 1.5, 0.25
# The share of a column's variance, in ranks, that the measurement's name must explain. A column
# that is itself a feature must explain more. So many of the features must follow the name.
_EXPLAINED, _BY_A_FEATURE, _FOLLOWING = 0.5, 0.85, 1 / 3
_FOR_A_LABEL = 0.1
_UNITS = re.compile(r"(.*[\W_])?(units?|uom)([\W_].*)?|.*[a-z]Units?|.*uom|\w+RESU|UNITS?|Units?")


def advice(file: Table, chosen: Sequence[int]) -> str | None:
    """It is long if people have several lines, and another column says what kind of number is on
    each. In a table of visits, no column says that of much of the rest."""
    if not isinstance(file.values, np.ndarray) or len(file.names) > _MOST_COLUMNS:
        return None
    lines = _Lines(file, file.values[:_MOST_LINES], chosen)
    if not (found := [each for person in lines.people() for each in lines.readings(person)]):
        return None
    who, what, result = (file.names[j] for j in max(found)[1])
    return (
        f"the table seems to be long, with a line for each {who!r} and {what!r}, so that "
        f"{result!r} mixes different measurements. To give each its own column, pass --person "
        f"{quote(who)} --long {quote(f'{what},{result}')}. With --epsilon, also list the "
        "measurements in --columns."
    )


class _Lines:
    """A file's first lines. Columns go by their positions."""

    def __init__(self, file: Table, values: Array, chosen: Sequence[int]) -> None:
        self.file, self.values = file, values
        self.numeric = [j for j in chosen if np.isfinite(values[:, j]).mean() > _LEAST_FILLED]
        self.groups = [self._groups(j) for j in range(len(file.names))]
        self.levels = [int(own.max()) + 1 for own in self.groups]
        self.repeating = [
            j
            for j, count in enumerate(self.levels)
            if 1 < count < len(values) / _SEVERAL and file.unsuited.get(j) != "dates"
            if not _UNITS.fullmatch(file.names[j])
        ]

    def _groups(self, column: int) -> Owners:
        if (cells := self.file.labels.get(self.file.names[column])) is None:
            return np.unique(self.values[:, column], return_inverse=True)[1]
        return People.of(f"'{cell}" for cell in islice(cells, len(self.values))).owners

    def _pairs(self, first: int, second: int) -> int:
        return len(np.unique(self.groups[first] * self.levels[second] + self.groups[second]))

    def people(self) -> list[int]:
        named = [j for j in self.repeating if _is_person(self.file, j)]
        others = [j for j in self.repeating if j not in self.numeric]
        return [j for j in named or others if self.levels[j] >= _FEWEST_PEOPLE][:_MOST_TRIED]

    def readings(self, person: int) -> Iterator[tuple[tuple[float, ...], tuple[int, int, int]]]:
        """Each one's merit, and its columns of people, names and values."""
        own = [j for j in self.numeric if self._pairs(person, j) > self.levels[person]]
        words = re.split(r"[\W_]", self.file.names[person])
        sure = _is_person(self.file, person) or len(own) == 1
        for name in self.repeating if len(own) <= _MOST_FEATURES else ():
            pairs = self._pairs(person, name)
            crossed = pairs > _SEVERAL * max(self.levels[person], self.levels[name])
            # Two categories, such as site and species, are crossed too, but many times over.
            if _is_person(self.file, name) or not (
                crossed and (sure or 2 * pairs > len(self.values))
            ):
                continue
            shares = {j: _explained(self.values[:, j], self.groups[name]) for j in own if j != name}
            least = _BY_A_FEATURE if name in self.numeric else _EXPLAINED
            lone = len(shares) == 1 and name not in self.numeric
            following = [j for j, share in shares.items() if share > least or lone]
            if not following or len(following) < _FOLLOWING * len(shares):
                continue
            # A limit of the normal range follows too, but has few values for each measurement.
            value = max(following, key=self.levels.__getitem__)
            if self.levels[value] > _SEVERAL * self.levels[name]:
                worded = name in self.file.worded
                likely = any(map(headers.may_name_a_person, words))
                # A limit of the normal range may tell measurements apart as well as their names do.
                share = shares[value] + _FOR_A_LABEL * (name in self.file.unsuited or worded)
                merit = likely, round(share, 2), worded, self.levels[person]
                yield merit, (person, name, value)


def _is_person(file: Table, position: int) -> bool:
    name = file.names[position]
    return headers.names_a_person(name) or headers.is_word_for_a_person(name)


def _explained(values: Array, groups: Owners) -> float:
    """The share of the ranks' variance, adjusted for the number of groups."""
    present = ~np.isnan(values)
    values = np.searchsorted(np.sort(values), values[present]).astype(np.float64)
    groups = np.unique(groups[present], return_inverse=True)[1]
    means = np.bincount(groups, values) / np.bincount(groups)
    within = np.sum((values - means[groups]) ** 2) / max(len(values) - len(means), 1)
    return float(1 - within / max(values.var(), TINY))


def _loosely(name: str) -> str:
    return key(unicodedata.normalize("NFKC", name)).strip(".,;:*")


def about(file: Table, wide: Table, chosen: Sequence[int], job: Job) -> Iterator[str]:
    spellings, _ = long.lines_of(file, job)
    counts = base.counts(wide.values)
    if empty := [wide.names[j] for j in chosen if not counts[j]]:
        yield (
            f"no line here has a number for {listing(empty)}. The measurements in this file are "
            f"{listing(dict.fromkeys(spellings))}. Correct the name, if it is misspelt."
        )
    alike: dict[str, dict[str, str]] = {}
    for name in dict.fromkeys(spellings):
        alike.setdefault(_loosely(name), {}).setdefault(key(name), name)
    if twice := [own for j in chosen if len(own := alike.get(_loosely(wide.names[j]), {})) > 1]:
        yield f"{listing(twice[0].values())} count as different measurements. Spell them alike."
    for column in filter(_UNITS.fullmatch, file.labels):
        units: dict[str, dict[str, str]] = {}
        for name, unit in dict.fromkeys(zip(spellings, map(str, file.labels[column]), strict=True)):
            units.setdefault(key(name), {}).update({key(unit): unit} if unit else {})
        if mixed := [wide.names[j] for j in chosen if len(units.get(key(wide.names[j]), ())) > 1]:
            yield (
                f"{listing(mixed)} have several units in {column!r}, such as "
                f"{listing(units[key(mixed[0])].values(), 2)}. Convert each to one unit."
            )
            return
