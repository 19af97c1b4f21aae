"""From cells to numbers. Each cell is read by itself and the site's options.

A cell that is no number becomes a gap. It is noted, for a dictionary and for the site's operator,
but the column is not marked as faulty, or a job could ask about it by choosing that column.
"""

import math
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from fedsparse.admission import headers
from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.draft import Draft
from fedsparse.formats.numbers import Cells
from fedsparse.formats.options import FileOptions
from fedsparse.tables.columns import key
from fedsparse.tables.table import Table
from fedsparse.text import listing

WHY = "With --epsilon, nothing is guessed from other rows."
# Python reads these as `numbers.readings` does, and ten times as quickly.
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
LONGEST_NAME = 1000
# The least number of IBM's floating point, however it was rounded. Some programs read the zeros of
# a SAS transport file as that.
_MISREAD_ZERO = (5.39e-79, 5.41e-79)
# A subtotal's label may stand in one of so many first columns, where --na would hide it.
_LABEL_COLUMNS = 3


def build(draft: Draft, options: FileOptions) -> Table:
    # pandas stores no column for an evenly spaced index, so one row can bring it about.
    kept = [j for j in range(len(draft.names)) if j not in draft.index]
    if draft.index:
        labels = listing(draft.names[j] for j in sorted(draft.index))
        draft.notes.append(f"left out as pandas' index: {labels}")
    # Column by column in memory, as it is filled.
    values = np.empty((len(kept), len(draft.columns[0]))).T
    table = Table(
        source=draft.source,
        names=[draft.names[j] for j in kept],
        values=values,
        places=draft.places,
        sample_word=options.sample_word,
        notes=draft.notes,
        dropped=draft.dropped,
        na=options.na,
        unmatched=draft.unmatched,
        picked=options.samples,
        coded={draft.names[j]: codes for j, codes in draft.coded.items()},
        cells_in=partial(draft.cells_in, missing=options.missing_codes, hidden=draft.index),
        starts_with_header=draft.starts_with_header,
    )
    _judge_by_header(table, draft, kept, options)
    texts = {}
    for position, j in enumerate(kept):
        column, codes = draft.columns[j], options.missing_codes.of_column(draft.names[j])
        if column.dtype.kind == "T":
            texts[position] = column
            column = _read(table, position, column, codes, options, draft.delimiter)
        values[:, position] = numbers.without(column, codes)
    restore_zeros(table, values)
    # These three serve only to warn the site's operator.
    labelled = texts.keys() & {*table.unsuited, *table.worded}
    table.labels = {table.names[position]: texts[position] for position in labelled}
    table.mixed = [texts[j] for j in range(_LABEL_COLUMNS) if options.na and j in texts]
    table.idle_codes = options.missing_codes.idle(draft.names, texts.values())
    return table


def _judge_by_header(table: Table, draft: Draft, kept: Sequence[int], options: FileOptions) -> None:
    """Which columns are left out unless asked for, and which cannot be used. A typed file's header
    includes the types of its columns."""
    named = headers.kinds(draft.headers)
    if options.transpose and headers.is_annotation(draft.headers[0]):
        named[0] = "identifiers"
    for position, j in enumerate(kept):
        if j in named:
            table.unsuited[position] = named[j]
        if len(draft.names[j]) > LONGEST_NAME:
            raise InputError(f"the name of column {j + 1} is over 1000 characters. Shorten it.")
        if (foreign := draft.foreign.get(j)) is None:
            continue
        # Programs take a column's type from its values. R stores an empty one as true or false.
        if foreign.filled == 0 and not foreign.fault:
            table.empty_of_a_kind[position] = foreign.kind
            continue
        if foreign.filled == 1:
            raise InputError(
                f"the column {draft.names[j]!r} is stored as {foreign.kind}, and holds one value. "
                "With --epsilon, no one sample may decide whether a column is offered. Delete that "
                "column."
            )
        table.unsuited[position] = foreign.kind
        if foreign.fault:
            table.faults[position] = foreign.fault


def _read(
    table: Table,
    position: int,
    texts: Cells,
    codes: Sequence[str],
    options: FileOptions,
    delimiter: str | None,
) -> Array:
    cells: list[str] = texts.tolist()
    meanings: dict[str, float | None] = {}
    for row, cell in enumerate(cells):
        if cell not in meanings:
            if options.decimal is None and _is_doubtful(cell, delimiter) and cell not in codes:
                raise InputError(
                    f"{cell!r:.60} in {table.locate(row, position)} depends on the decimal mark. "
                    f"{WHY} Pass --decimal . or --decimal , to say."
                )
            meanings[cell] = _meaning(cell, codes, options.decimal or ".")
    values = np.array([meanings[cell] for cell in cells], np.float64)
    if None in meanings.values():
        words = [row for row, cell in enumerate(cells) if meanings[cell] is None]
        table.worded[position] = only(texts, words)
    note_gap_words(table, position, texts, values, codes)
    return values


def _is_doubtful(cell: str, delimiter: str | None) -> bool:
    """Whether it may be meant with a decimal comma, as 1,5 is, or 1.234 beside semicolons."""
    if "," not in cell and delimiter != ";":
        return False
    found = numbers.readings(cell)
    return "," in found and found[","] != found.get(".")


def _meaning(cell: str, codes: Sequence[str], mark: str) -> float | None:
    """NaN for a missing value, and None for a word."""
    if cell in codes:
        return math.nan
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    return math.nan if cell.casefold() in numbers.MISSING else numbers.readings(cell).get(mark)


def restore_zeros(table: Table, values: Array) -> None:
    low, high = _MISREAD_ZERO
    if (misread := (low < values) & (values < high)).any():
        values[misread] = 0
        names = listing(table.names[j] for j in np.flatnonzero(misread.any(axis=0)))
        table.notes.append(f"took 5.4e-79, a zero misread from a SAS file, for 0 in {names}")


def note_gap_words(
    table: Table, position: int, texts: Cells, values: Array, codes: Sequence[str]
) -> None:
    gaps = np.flatnonzero(np.isnan(values))
    cells = texts[gaps]
    for word in set(cells.tolist()).difference(codes):
        if word and word.casefold() in numbers.MISSING:
            known = table.gap_words.setdefault(position, {})
            known[key(word)] = [*known.get(key(word), ()), *gaps[cells == word].tolist()]


def only(cells: Cells, rows: list[int]) -> Cells:
    """With all other rows empty."""
    if len(rows) == len(cells):
        return cells
    kept: Cells = np.full(len(cells), "", numbers.TEXT)
    kept[rows] = cells[rows]
    return kept
