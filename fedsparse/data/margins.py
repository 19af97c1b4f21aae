"""Rows that are no samples: units or labels under the header, and summaries at the foot."""

import re
from collections.abc import Sequence

import numpy as np

from fedsparse.admission.totals import (
    SAMPLED_COLUMNS,
    TOTAL,
    TOTAL_WORDS,
    as_text,
    foot,
    label_of,
    named,
    rows_at_the_foot,
    subtotals,
)
from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.draft import Draft
from fedsparse.formats.numbers import Cells
from fedsparse.formats.options import FileOptions
from fedsparse.text import listing

_MENTION = re.compile(rf"\b{TOTAL_WORDS}\b", re.I)
# A laboratory's words for a measurement that gave no number.
_UNMEASURED = re.compile(r"[<>\u2264\u2265].*|n\.?d\.?|b?(dl|lo[dq]|lq)|not detected|trace", re.I)
_MOST_LABEL_ROWS = 3
_MOST_MENTIONS = 20
_ONE_DIGIT = str.maketrans("123456789", "0" * 9)


def labels_above(cells: Cells, options: FileOptions, places: list[int], notes: list[str]) -> int:
    """How many of the first rows hold no number, and words or dashes where the rest has numbers."""
    top = cells[: 20 + _MOST_LABEL_ROWS, :SAMPLED_COLUMNS].tolist()
    found = np.array([[bool(numbers.readings(cell)) for cell in row] for row in top])
    numeric = found.any(axis=0) & (found.sum(axis=0) >= found.sum(axis=0).max() / 2)
    count, codes = 0, options.missing_codes.of_any_column()
    for row in top[: min(_MOST_LABEL_ROWS, len(top) - 2)]:
        words = [c for c, wanted in zip(row, numeric, strict=True) if wanted and numbers.is_word(c)]
        labels = [word for word in words if word not in codes and not numbers.has_unit(word)]
        labels = [word for word in labels if not _UNMEASURED.fullmatch(word)]
        dashes = all(not cell.strip("-=_\u2013\u2014") for cell in row) and any(row)
        if found[count].any() or not (dashes or len(labels) >= max(2, numeric.sum() / 2)):
            break
        count += 1
    if count:
        notes.append(f"skipped {named(places[:count], options)} as units or labels")
    return count


def summaries_below(cells: Cells, options: FileOptions, places: list[int], notes: list[str]) -> int:
    """How many rows are left without them. They are skipped only if the numbers bear them out."""
    stop, totals = foot(cells, options.missing_codes.of_any_column())
    if not totals:
        return len(cells)
    values = _numbers(cells[:, :SAMPLED_COLUMNS])
    # A last sample may be called Max, so the summaries may begin further down.
    for start in range(stop, min(totals) + 1):
        if any(summarises(values[row], values[:start], least=1) for row in totals):
            labels = filter(None, (label_of(cells, row) for row in range(start, len(cells))))
            notes.append(
                f"skipped {named(places[start:], options)} as summaries ({listing(labels)}); "
                "rename any that is a sample"
            )
            return start
    row, label = next(iter(totals.items()))
    raise InputError(
        f"{options.sample_word} {places[row]} is labelled {label!r}, so it seems not to be a "
        "sample. Delete it, or give it another label if it is one."
    )


def without_summaries(draft: Draft, options: FileOptions) -> Draft:
    """The same for a file whose columns are typed."""
    if not rows_at_the_foot(draft, options):
        return draft
    places = list(range(1, len(draft.columns[0]) + 1))
    stop = summaries_below(as_text(draft, 0), options, places, draft.notes)
    return draft.keeping(np.arange(len(places)) < stop)


def without_subtotals(draft: Draft, options: FileOptions) -> Draft:
    """They too are skipped only if the numbers bear them out."""
    if not (rows := subtotals(draft)):
        return draft
    values = _numbers(as_text(draft, 0))
    kept = np.isin(np.arange(len(values)), rows, invert=True)
    for previous, row in zip([-1, *rows], rows[:_MOST_MENTIONS], strict=False):
        groups = (values[start:row][kept[start:row]] for start in (previous + 1, 0))
        if any(len(group) and summarises(values[row], group, least=1) for group in groups):
            skipped = named([draft.place(row) for row in rows], options)
            draft.notes.append(f"skipped {skipped} as summaries; rename any that is a sample")
            return draft.keeping(kept)
    return draft


def summaries_among(labels: Sequence[str], values: Array) -> list[int]:
    """The rows, wherever they stand, that one column of text seems to label as totals or means.
    The clearest comes first."""
    # Identifiers differ only in their digits, so this spares a search of each.
    stems = set("\n".join(labels).translate(_ONE_DIGIT).split("\n"))
    if not any(map(_MENTION.search, stems)):
        return []
    distinct = set(labels)
    words = set(filter(_MENTION.search, distinct))
    rows = [row for row, label in enumerate(labels) if label in words]
    if not rows:
        return []
    # A row that counts the samples may stand between them and their mean.
    ends = range(max(rows[0] - 2, 3), rows[0] + 1)
    if any(summarises(values[rows[0]], values[:end], least=2) for end in ends):
        return rows
    for previous, row in zip([-1, *rows], rows[:_MOST_MENTIONS], strict=False):
        groups = (values[start:row] for start in {0, previous + 1} if row - start >= 2)
        if any(summarises(values[row], g, least=2) for g in groups) and is_unusual(values, row):
            return list(dict.fromkeys([row, *rows]))
    # Among categories, `total` or `average` is an ordinary value.
    plain = [row for row in rows if TOTAL.fullmatch(labels[row])]
    return plain if len(rows) == 1 or len(distinct) > len(labels) / 2 else []


def is_unusual(values: Array, row: int) -> bool:
    """Whether it holds a value that no other row does. In columns that take few values, some
    sample is bound to look like a sum or a rounded mean."""
    return bool(((values == values[row]).sum(axis=0) == 1).any())


def summarises(row: Array, above: Array, *, least: int) -> str | None:
    """Whether it is the `sum` or the `mean` of the rows above, to its own decimals, in every
    column that varies. There must be at least so many of those."""
    varies = np.isfinite(row) & (np.fmin.reduce(above) < np.fmax.reduce(above))
    row, above = row[varies], above[:, varies]
    if len(row) < least:
        return None
    # Stata and Parquet often hold single precision, in which a long sum is off by several digits.
    single = np.array_equal(_single(row), row)
    slack = np.full(len(row), 1e-9) * np.abs(row)
    for decimals in range(8, -1, -1):
        rounded = _single(row.round(decimals)) if single else row.round(decimals)
        slack = np.where(row == rounded, 0.5001 * 10.0**-decimals, slack)
    for name, summary in (("sum", np.nansum), ("mean", np.nanmean)):
        error = single * 1e-6 * summary(np.abs(above), axis=0)
        if (np.abs(row - summary(above, axis=0)) <= slack + error).all():
            return name
    return None


def _single(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(np.float64)


def _numbers(cells: Cells) -> Array:
    """Under the decimal mark that reads most of each column."""
    readings = (numbers.parse(column, ()).values.values() for column in cells.T)
    found = np.array([max(each, key=lambda v: np.isfinite(v).sum()) for each in readings]).T
    return np.where(np.abs(found) < 1e100, found, np.nan)


def is_a_scale(first: Sequence[float], below: Sequence[Sequence[float]]) -> bool:
    """Whether a first row holds years or wavelengths: in order, and either evenly spaced or unlike
    the values of each column `below`."""
    steps = np.diff(np.nan_to_num(first, posinf=1e300))
    ordered = (steps > 0).all() or (steps < 0).all()
    even = len(first) > 3 and ordered and np.allclose(steps, steps[0])
    outside = sum(
        not 2 * min(rest) - max(rest) <= value <= 2 * max(rest) - min(rest)
        for value, rest in zip(first, below, strict=True)
        if len(rest) > 4
    )
    return bool(even or outside > len(first) * (0.5 if ordered else 0.9))
