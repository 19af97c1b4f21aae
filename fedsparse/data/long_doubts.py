"""Tables with one line for each person and measurement: noticing one, and what may be amiss."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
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

_MOST_COLUMNS, _MOST_LINES, _FEWEST_PEOPLE = 100, 20_000, 4
# The share of a column's variance, in ranks, that the measurement's name must explain. A column
# that is itself a feature must explain more. So many of the features must follow the name.
_EXPLAINED, _BY_A_FEATURE, _FOLLOWING = 0.5, 0.85, 1 / 3
_UNITS = re.compile(r"(.*[\W_])?(units?|uom)([\W_].*)?|.*[a-z]Units?|.*uom|\w+RESU|UNITS?|Units?")


def advice(file: Table, chosen: Sequence[int]) -> str | None:
    """It is long if people have several lines, and another column says what kind of number is on
    each. In a table of visits, no column says that of much of the rest."""
    if not isinstance(file.values, np.ndarray) or len(file.names) > _MOST_COLUMNS:
        return None
    # Lines from all over the file, as it may be sorted by person or by measurement.
    lines = np.sort(np.random.default_rng(0).permutation(len(file.values))[:_MOST_LINES])
    groups = {j: _groups(file, j, lines) for j in range(len(file.names))}
    repeating = [j for j, own in groups.items() if 1 <= own.max() < len(lines) * 0.9]
    numeric = [j for j in chosen if np.isfinite(file.values[lines, j]).mean() > 0.25]
    people = [j for j in repeating if _is_person(file, j)] or [
        j for j in repeating if j not in numeric and file.unsuited.get(j) != "dates"
    ]
    ranks = {j: _ranks(file.values[lines, j]) for j in numeric}
    found = []
    for person in (j for j in people if groups[j].max() + 1 >= _FEWEST_PEOPLE):
        own = [j for j in numeric if _pairs(groups[person], groups[j]) > groups[person].max() + 1]
        for name in (j for j in repeating if not _is_person(file, j)):
            pairs = _pairs(groups[person], groups[name])
            few_repeats = _is_person(file, person) or pairs > len(lines) / 2 or len(own) == 1
            crossed = pairs > 1.5 * (max(groups[person].max(), groups[name].max()) + 1)
            if not (few_repeats and crossed) or file.unsuited.get(name) == "dates":
                continue
            shares = {j: _explained(ranks[j], groups[name]) for j in own if j != name}
            least = _BY_A_FEATURE if name in numeric else _EXPLAINED
            lone = len(shares) == 1 and name not in numeric
            following = [j for j, share in shares.items() if share > least or lone]
            value = max(following, key=lambda j: groups[j].max(), default=None)
            # A limit of the normal range takes one value for each measurement.
            varies = value is not None and groups[value].max() > 2 * groups[name].max()
            if value is not None and varies and len(following) >= _FOLLOWING * len(shares):
                worded = bool(np.isnan(file.values[lines, name]).all())
                likely = any(map(headers.may_name_a_person, re.split(r"[\W_]", file.names[person])))
                merit = likely, round(shares[value], 2), worded, groups[person].max()
                found.append((merit, [file.names[j] for j in (person, name, value)]))
    if not found:
        return None
    _, (who, what, result) = max(found)
    return (
        f"the table seems to be long, with a line for each {who!r} and {what!r}, so that "
        f"{result!r} mixes different measurements. To give each its own column, pass --person "
        f"{quote(who)} --long {quote(f'{what},{result}')}. With --epsilon, also list the "
        "measurements in --columns."
    )


def _is_person(file: Table, position: int) -> bool:
    name = file.names[position]
    return headers.names_a_person(name) or headers.is_word_for_a_person(name)


def _groups(file: Table, position: int, lines: Owners) -> Owners:
    cells = file.labels.get(file.names[position], base.dense(file.values)[:, position])
    return People.of(map(str, np.asarray(cells)[lines].tolist())).owners


def _pairs(first: Owners, second: Owners) -> int:
    return len(np.unique(first * (second.max() + 2) + second))


def _ranks(values: Array) -> Array:
    return np.where(np.isnan(values), np.nan, np.searchsorted(np.sort(values), values))


def _explained(values: Array, groups: Owners) -> float:
    """Adjusted for the number of groups."""
    present = ~np.isnan(values)
    values, (_, groups) = values[present], np.unique(groups[present], return_inverse=True)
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
