"""--long NAME,VALUE: from a line for each person and measurement to a column for each measurement.

A person's first value of each measurement goes into their first row, a repeat into their second,
and so on. Those rows follow from that person's lines alone, and are then averaged like any others.
With --epsilon the job lists the columns, so that only the header can make this fail.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from fedsparse.admission import persons
from fedsparse.admission.cells import LONGEST_NAME
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.codes import MissingCodes
from fedsparse.protocol.job import Job
from fedsparse.storage import require_memory
from fedsparse.tables import base
from fedsparse.tables.columns import key, keys, matcher
from fedsparse.tables.people import NOBODY, People
from fedsparse.tables.table import Table
from fedsparse.text import counted, listing
from fedsparse.trusted.people import averaged

_UNUSED = -1
_DOUBLE_BYTES = 8


def lines_of(file: Table, job: Job) -> tuple[list[str], int]:
    """Each line's measurement as the file spells it, and the position of the column of values."""
    name, value = job.long
    if len(keys([name, value, job.person or ""])) < 3:
        raise InputError("--long and --person must name three different columns. Correct them.")
    for each in job.long:
        if len(file.find([each], required=False, names_only=True)) != 1:
            raise InputError(
                f"{file.source}: --long needs one column named {each!r}. Pick among "
                f"{listing(file.names, 20)}, or rename this file's columns."
            )
    (position,) = file.named([value])
    # The usual reader faults a column for its words. They are judged for each measurement.
    if not (file.guessed and position in file.worded):
        file.require_readable([position])
    if (cells := persons.cells_of(file, name)) is None:
        raise InputError(f"{file.source} has a column for each feature already. Drop --long.")
    # NA is no gap here, but sodium.
    return [" ".join(persons.spelled(cell).split()) for cell in cells], position


def widened(file: Table, job: Job, allowed: Collection[str] | None = None) -> Table:
    """Only measurements that are `allowed` are read."""
    file = persons.identify(file, job)
    assert file.people is not None
    spellings, source = lines_of(file, job)
    names, positions = _columns(spellings, job, allowed)
    known = {each: positions.get(key(each), _UNUSED) for each in set(spellings)}
    columns = np.array([known[each] for each in spellings], np.intp)
    rows, firsts = _rows(file.people.owners, columns)
    if job.privacy is None:
        remedy = "Name the measurements that you need in --columns."
        require_memory(_DOUBLE_BYTES * len(firsts) * len(names), f"Widening {file.source}", remedy)
    wide = Table(file.source, names, np.empty(0), [file.place(k) for k in firsts.tolist()])
    wide.notes = [*file.notes, *_notes(spellings, columns, names)]
    wide.is_long, wide.guessed = True, file.guessed
    used, values = columns != _UNUSED, np.full((len(firsts), len(names)), np.nan)
    values[rows[used], columns[used]] = base.dense(base.take(file.values, [source]))[used, 0]
    _carry_words(file, source, wide, rows, columns)
    # The reader has applied all codes but those for one measurement.
    codes = MissingCodes(tuple(entry for entry in file.na if ":" in entry))
    for j, name in enumerate(names if codes.entries else ()):
        values[:, j] = numbers.without(values[:, j], codes.of_column(name))
        if j in wide.worded:
            wide.worded[j][[cell in codes.of_column(name) for cell in wide.worded[j]]] = ""
    owners = file.people.owners[firsts]
    if job.transform == "log-cpm":
        # A total must be over all of a person's measurements, which a row of repeats may lack.
        owned = owners != NOBODY
        values[owned] = base.dense(averaged(values, owners))[owners[owned]]
    # So that a warning can name a blank.
    who = ["" if owner == NOBODY else file.people.identifiers[owner] for owner in owners.tolist()]
    wide.labels = {job.person or "": who}
    wide.values, wide.people = values, replace(file.people, owners=owners)
    return wide


def _columns(
    spellings: Sequence[str], job: Job, allowed: Collection[str] | None
) -> tuple[list[str], dict[str, int]]:
    """Their names, and the position for each spelling's key. Aliases share one column."""
    if job.dictionary:
        groups = [(each.name, *each.aliases) for each in job.dictionary]
    elif job.privacy:
        groups = [(name,) for name in job.measurements]
    else:
        held = list(dict.fromkeys(filter(None, spellings)))
        # A registry has thousands of measurements, and only log-cpm needs those not asked for.
        asked = list(filter(matcher(job.columns), held)) if job.transform != "log-cpm" else []
        groups = [(name,) for name in asked or held]
    readable = None if allowed is None else keys(allowed)
    names: list[str] = []
    positions: dict[str, int] = {}
    for group in groups:
        own = keys(group).difference(("", key(job.person or "")))
        own = {k for k in own if k not in positions and (readable is None or k in readable)}
        positions |= dict.fromkeys(own, len(names))
        names += group[:1] if own else ()
    return names, positions


def _rows(
    owners: NDArray[np.intp], columns: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each line's row, and each row's first line. A person with no line in use keeps one row."""
    lines = np.arange(len(owners))
    order = np.lexsort((lines, columns, owners))
    starts = np.r_[True, (np.diff(owners[order]) != 0) | (np.diff(columns[order]) != 0)]
    repeats = np.empty_like(lines)
    repeats[order] = lines - np.maximum.accumulate(lines * starts)
    repeats = np.where(owners == NOBODY, lines, repeats * (columns != _UNUSED))
    _, firsts, rows = np.unique(owners * len(lines) + repeats, True, True)
    return rows, firsts


def _carry_words(
    file: Table, source: int, wide: Table, rows: NDArray[np.intp], columns: NDArray[np.intp]
) -> None:
    """A dictionary may make levels of them."""
    for line, word in file.words_in(source).items():
        if (column := int(columns[line])) != _UNUSED:
            if column not in wide.worded:
                wide.worded[column] = np.full(len(wide.places), "", numbers.TEXT)
            wide.worded[column][rows[line]] = word
    for word, lines in file.gap_words.get(source, {}).items():
        for line in lines:
            if (column := int(columns[line])) != _UNUSED:
                wide.gap_words.setdefault(column, {}).setdefault(word, []).append(int(rows[line]))


def _notes(spellings: Sequence[str], columns: NDArray[np.intp], names: Sequence[str]) -> list[str]:
    unused = [spellings[line] for line in np.flatnonzero(columns == _UNUSED).tolist()]
    notes = [f"read {counted(len(columns), 'line')} as {counted(len(names), 'measurement')}"]
    if unused:
        notes.append(f"left out {counted(len(unused), 'line')} of {listing(dict.fromkeys(unused))}")
    return notes


def require_measurements(file: Table, job: Job) -> None:
    """In an exact run the cells of NAME are sent as the columns' names. So a job must not take a
    column for it that says who someone is."""
    assert file.people is not None
    spellings, _ = lines_of(file, job)
    named, owners = People.of(spellings).owners, file.people.owners
    pairs = np.unique(np.c_[named, owners][named != NOBODY], axis=0)
    holders = np.bincount(pairs[:, 0], minlength=1)
    several = len(pairs) > len(np.unique(pairs[:, 1]))
    shared = several and np.median(holders[named[named != NOBODY]]) > 1
    if not shared or max(map(len, spellings)) > LONGEST_NAME:
        raise InputError(
            f"{file.source}: {job.long[0]!r} does not name measurements, of which a person has "
            "several and which people share. Give --long the column of names first, and then that "
            "of values."
        )
