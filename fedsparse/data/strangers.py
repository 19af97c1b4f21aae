"""Rows of another kind than the samples: blanks, pooled controls, or a program's notes on features.

One such row is enough to become the first component. They are found by their values, and their
labels serve only to group and to name them.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from shlex import quote
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import TINY, Array
from fedsparse.protocol.job import Job
from fedsparse.tables.base import Mask
from fedsparse.tables.columns import matcher
from fedsparse.tables.table import Table
from fedsparse.text import listing

_MOST_COLUMNS, _MOST_CELLS, _FEWEST_ROWS = 500, 2**22, 3
# A row's level shows in fewer columns than its distance from the others does.
_FEWEST_AMOUNTS, _FEWEST_COLUMNS, _MOSTLY = 6, 10, 0.8
# Samples' overall levels follow each other more closely than by this factor.
_LEVEL_GAP = np.log(20)
# A stranger lies so many times as far from the medians as a usual row, in most columns, and so many
# times as far as any sample.
_FAR, _CLEAR = 5, 1.5
# Injections of one pool differ by under this share of what samples do.
_REPLICATES = 1 / 3
# Two quantities are of the same samples if they correlate so, beyond what all samples share.
_SAME_SAMPLES = 0.8
_MOST_LABELS, _MOST_TRIED, _MOST_ENTRIES = 5000, 30, 40
_DIGITS, _BOUNDARY = re.compile(r"\d+"), re.compile(r"[\W_]+")


class Finding(NamedTuple):
    text: str
    certain: bool = False
    """Whether a run that can stop should do so."""


@np.errstate(all="ignore")
def find(file: Table, table: Table, chosen: Sequence[int], job: Job) -> Finding | None:
    """`table` has the values, and `file` the labels of the same rows."""
    most = min(_MOST_COLUMNS, _MOST_CELLS // max(len(table.values), 1))
    if not isinstance(table.values, np.ndarray) or min(most, len(chosen)) < _FEWEST_AMOUNTS:
        return None
    values = table.values[:, chosen[:: -(-len(chosen) // most)]]
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    worded = [name for name in file.names[:_FEWEST_COLUMNS] if name in file.labels] or file.labels
    labels = {name: list(map(str, file.labels[name])) for name in worded}
    names = next(iter(labels.values()), [""] * len(values))
    turned = file.sample_word == "column"
    scaled, levels = _logarithms(values, turned=turned)
    searched = turned and "*" not in file.picked and len(names) <= _MOST_LABELS
    if searched and (found := _quantities(names, scaled, levels)):
        return found._replace(certain=found.certain and not file.picked)
    odd = _on_other_levels(levels, names, turned=turned) | (turned & np.isnan(values).all(axis=1))
    if np.count_nonzero(~odd) < _FEWEST_ROWS:
        return None
    if job.transform == "log-cpm":
        scaled = scaled - np.nan_to_num(levels)[:, None]
    odd |= _far(_deviations(scaled, ~odd), odd)
    if not odd.any():
        return None
    pools = _pools(_deviations(scaled, ~odd), odd, labels)
    return Finding(_warning(file, table, odd, pools, labels))


def _median(values: Array, axis: int) -> Array:
    """Over what is present. NumPy's own warns where that is nothing, which is expected here."""
    ordered, counts = np.sort(values, axis), np.sum(~np.isnan(values), axis, keepdims=True)
    middle = np.concatenate([(counts - 1) // 2, counts // 2], axis)
    return np.asarray(np.take_along_axis(ordered, middle, axis).mean(axis))


def _mean(values: Array, axis: int) -> Array:
    return np.asarray(np.nansum(values, axis) / np.sum(~np.isnan(values), axis))


def _logarithms(values: Array, *, turned: bool) -> tuple[Array, Array]:
    """Of the columns that are amounts; and each row's level in those, where it has enough."""
    # A note on a feature, such as its error in mass, may be negative.
    amounts = (values < 0).mean(axis=0) <= (1 - _MOSTLY) * turned
    positive = np.where(amounts & (values > 0), values, np.nan)
    logs = np.log(positive)
    levels = _mean(logs - _median(logs, axis=0), axis=1)
    counts = np.count_nonzero(positive > 0, axis=1)
    if np.median(counts) < _MOSTLY * values.shape[1]:
        levels[counts < _FEWEST_COLUMNS] = np.nan
    else:
        # Where samples have nearly every amount, a blank may have few or none.
        levels[(counts == 0) & (values == 0).any(axis=1)] = np.fmin.reduce(levels) - 2 * _LEVEL_GAP
    floors = np.log(np.fmin.reduce(positive) / 2)
    return np.where(amounts, np.where(values <= 0, floors, logs), values), levels


def _stem(label: str) -> str:
    return _DIGITS.sub("*", label)


def _on_other_levels(levels: Array, names: Sequence[str], *, turned: bool) -> Mask:
    """The samples are where most rows are. But a program's notes may outnumber them, so in a
    transposed file they are where most names of one pattern are, or else highest."""
    known = ~np.isnan(levels)
    if not known.any():
        return known
    steps = np.sort(levels[known])
    bands = np.searchsorted(steps[1:][np.diff(steps) > _LEVEL_GAP], levels, side="right")
    sizes = np.bincount(bands[known])
    band = sizes.argmax()
    if turned:
        alike = Counter((_stem(names[row]), bands[row]) for row in np.flatnonzero(known).tolist())
        large = np.flatnonzero(sizes >= max(_FEWEST_ROWS, sizes.max() / 4))
        merits = [(count, own) for (_, own), count in alike.items() if own in large]
        band = max(
            ((count * (count >= _FEWEST_ROWS), own) for count, own in merits), default=(0, band)
        )[1]
    return np.asarray((bands != band) & known)


def _deviations(scaled: Array, usual: Mask) -> Array:
    """From each column's median, in its median absolute deviations. NaN if too few columns vary."""
    apart = scaled - _median(scaled[usual], axis=0)
    spreads = _median(np.abs(apart[usual]), axis=0)
    apart /= np.where(spreads > 0, spreads, np.nan)
    apart[np.count_nonzero(~np.isnan(apart), axis=1) < _FEWEST_COLUMNS] = np.nan
    return np.asarray(apart)


def _far(deviations: Array, odd: Mask) -> Mask:
    distances = _median(np.abs(deviations), axis=1)
    # Over few columns, an unusual person lies further out by chance.
    bar = _FAR * (1 + 2 / np.sqrt(deviations.shape[1]))
    steps = np.sort(distances[~odd & ~np.isnan(distances)])
    if len(steps) <= _FEWEST_ROWS:
        return odd
    beyond = (steps[1:] > bar * np.median(steps)) & (steps[1:] > _CLEAR * steps[:-1])
    return np.asarray(distances >= steps[1:][beyond].min(initial=np.inf))


def _pools(deviations: Array, odd: Mask, labels: dict[str, list[str]]) -> Mask:
    """Rows with a label of their own that agree with each other, and lie amid the samples."""
    found = np.zeros_like(odd)
    for column in labels.values():
        groups = defaultdict(list)
        for row in np.flatnonzero(~odd).tolist():
            groups[_stem(column[row])].append(row)
        for rows in (rows for rows in groups.values() if 1 < len(rows) < len(odd) / 2):
            steps = np.diff(deviations[rows], axis=0) / np.sqrt(2)
            spread, offset = (_median(np.abs(d).ravel(), 0) for d in (steps, deviations[rows]))
            found[rows] |= spread < _REPLICATES and offset < 1
    return found


def _warning(
    file: Table, table: Table, odd: Mask, pools: Mask, labels: dict[str, list[str]]
) -> str:
    word, turned = file.sample_word, file.sample_word == "column"
    first = next(iter(labels.values()), [""] * len(odd))
    stems = {_stem(first[row]) for row in np.flatnonzero(~(odd | pools))}
    # A warning may reach a board, who must not see a person's identifier.
    has_own_names = turned or len(stems) <= len(odd) / 2
    shown = [own if has_own_names and _stem(own) not in stems else "" for own in first]

    def named(rows: Mask) -> str:
        found = np.flatnonzero(rows).tolist()
        each = (f"{table.place(k)}{shown[k] and f' ({shown[k]!r:.60})'}" for k in found[:8])
        more = f" and {len(found) - 8} more" if found[8:] else ""
        return f"{word}(s) {', '.join(each)}{more}"

    text = f"{named(odd)} are of another kind than the rest, as blanks or notes on the features are"
    if pools.any():
        text += f", and {named(pools)} agree as pooled controls do"
    rows, options = np.flatnonzero(odd | pools).tolist(), []
    for position, (name, column) in enumerate(labels.items()):
        prefix = "" if name == file.names[0] else f"{name}:"
        own = list(dict.fromkeys(column[row] for row in rows))
        is_category = position > 0 and len(set(column)) <= len(column) / 2
        public = is_category or (position == 0 and all(shown[row] for row in rows))
        if public and not (turned and prefix) and (entries := _entries(own, column, odd | pools)):
            options.append(",".join(prefix + entry for entry in entries))
    remedy = f"pass --leave-out {quote(min(options, key=len))}" if options else "delete them"
    return f"{text}. They can take over the components. If they are no samples, {remedy}."


def _entries(own: Sequence[str], column: Sequence[str], meant: Mask) -> list[str]:
    """Names or patterns that match just the rows that are meant, if there are such."""
    others = {label for label, wanted in zip(column, meant, strict=True) if not wanted}

    def spares_others(entry: str) -> bool:
        return not any(map(matcher((entry,)), others))

    stems = Counter(map(_stem, own))
    if len(stems) > _MOST_ENTRIES:
        return []
    patterns = {stem for stem, count in stems.items() if count > 1 and spares_others(stem)}
    found = (_stem(label) if _stem(label) in patterns else label for label in own)
    entries = [entry.replace(",", "*") for entry in dict.fromkeys(found)]
    usable = len(entries) <= _MOST_ENTRIES and all(entries) and all(map(spares_others, entries))
    return entries if usable else []


def _quantities(names: Sequence[str], scaled: Array, levels: Array) -> Finding | None:
    """Whether each sample has several columns, as for its peptides and for its intensity."""
    families: dict[str, dict[str, int]] = defaultdict(dict)
    for row, name in enumerate(names):
        for gap in _BOUNDARY.finditer(name, 1):
            families[f"{name[: gap.end()]}*"][name[gap.end() :]] = row
            families[f"*{name[gap.start() :]}"][name[: gap.start()]] = row
    families = {each: own for each, own in families.items() if len(own) >= _FEWEST_ROWS}
    tried = sorted(dict.fromkeys(map(tuple, families.values())), key=len, reverse=True)
    sets = [
        {each: [own[k] for k in ids] for each, own in families.items() if own.keys() >= set(ids)}
        for ids in tried[:_MOST_TRIED]
    ]
    tests: list[Callable[[NDArray[np.intp]], bool]] = [
        lambda rows: _differ_in_kind(levels[rows]),
        lambda rows: _are_twins(scaled[rows]),
    ]
    for test in tests:
        for found in sets:
            if len(found) > 1 and test(rows := np.array(list(found.values()))):
                # Programs write what they derive after what they derive it from.
                heights = np.nan_to_num(_median(levels[rows], axis=1), nan=-np.inf)
                amounts = heights >= heights.max() - _LEVEL_GAP
                exact = [len(families[each]) == rows.shape[1] for each in found]
                best = np.lexsort((rows[:, 0], exact, amounts))[-1]
                return Finding(
                    f"each of {rows.shape[1]} samples has several columns, {listing(found)}, and "
                    "all would count as samples. Pick one quantity, as with --samples "
                    f"{quote(list(found)[best])}. With --samples '*', all are used.",
                    certain=test is tests[0],
                )
    return None


def _differ_in_kind(levels: Array) -> bool:
    """`levels` has a row for each quantity, and a column for each sample."""
    heights = _median(levels, axis=1)
    within = np.sqrt(np.fmax.reduce(_mean((levels - heights[:, None]) ** 2, axis=1)))
    return bool(np.fmax.reduce(heights) - np.fmin.reduce(heights) > max(_LEVEL_GAP, _FAR * within))


def _are_twins(scaled: Array) -> bool:
    """By quantity, sample and feature."""
    own = scaled - _mean(scaled, axis=1)[:, None]
    own = np.nan_to_num(own - _mean(own, axis=2)[..., None]).reshape(len(own), -1)
    own /= np.maximum(np.linalg.norm(own, axis=1, keepdims=True), TINY)
    return len(scaled) < scaled.shape[1] and bool(np.triu(own @ own.T, 1).max() > _SAME_SAMPLES)
