"""What a site tells its own operator about its rows in a private run.

It is worked out from the exact rows, so it must change nothing that others can see. It returns
nothing, and a failure in it is told to the operator too, and goes no further.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fedsparse.clients import neighbours
from fedsparse.data import doubts, margins
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.observer import Observer
from fedsparse.preparation import person
from fedsparse.preparation.offer import Offer
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.columns import numbered
from fedsparse.tables.table import Table
from fedsparse.text import counted, listing
from fedsparse.trusted import options, people, ranges
from fedsparse.trusted.table import SealedTable

_MOST_NAMED = 3
_SAMPLED = 200
# Bounds are too tight for a column if they clip more than this share of its values.
_MOST_CLIPPED = 0.05


@contextmanager
def for_the_operator_only(observer: Observer) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        observer.warning(f"this site's own checks of its rows stopped short ({error!r:.200}).")


def on_reading(file: Table, reading: FileOptions, observer: Observer) -> None:
    with for_the_operator_only(observer):
        if reading.header is None and _may_begin_with_names(file):
            observer.warning(
                f"the first {file.sample_word} is read as a person, but its numbers could be the "
                "columns' names. Pass --header or --no-header."
            )


def _may_begin_with_names(file: Table) -> bool:
    if not isinstance(file.values, np.ndarray) or file.names != numbered(len(file.names)):
        return False
    first, *rest = file.values[:_SAMPLED, :_SAMPLED]
    below = [column[np.isfinite(column)].tolist() for column in np.transpose(rest)]
    return len(first) > 1 and len(rest) > 0 and margins.is_a_scale(first.tolist(), below)


def text_columns(table: Table, names: Sequence[str]) -> list[str]:
    """Those in which most rows hold a word. A private run would spend its budget on their gaps."""
    half = len(table.values) / 2
    return [table.names[j] for j in table.named(names) if len(table.words_in(j)) > half]


def on_sealing(
    file: Table, table: Table, sealed: SealedTable, job: Job, observer: Observer
) -> None:
    """`table` is the part of the `file` that was admitted."""
    with for_the_operator_only(observer):
        for fault in _unreadable(table, sealed.names):
            observer.warning(
                f"{fault} A private run cannot stop for a cell, since the other parties would "
                "learn of it, so it takes such cells as missing."
            )
        if (np.abs(base.extremes(sealed.values)) > limits.MAGNITUDE).any():
            observer.warning(
                f"some values are infinite or beyond {limits.MAGNITUDE:g}, and are clipped like "
                "any that are too large. `fedsparse check` names the first."
            )
        for doubt in doubts.about_an_offer(file, table, sealed.offered, job):
            observer.warning(doubt)
        person.tell(table, job, observer)
        filling = "middle" if job.fills_gaps_by_range else job.missing
        for notice in person.per_person(table).notices(table.named(sealed.offered), filling):
            observer.notice(notice)
        _tell_of_clipping(own_rows(table, sealed, job), job, observer)
        neighbours.tell(table, sealed, job, observer)


def _tell_of_clipping(offer: Offer, job: Job, observer: Observer) -> None:
    if not (job.privacy and ranges.are_public(job.privacy, genotypes=False)):
        return
    names, values = offer.columns, offer.every_row(offer.columns)
    low, high = ranges.ranges(job.privacy, names)
    least, most = base.extremes(values)
    if not len(places := np.flatnonzero((least < low) | (most > high))):
        return
    values, low, high = base.take(values, places), low[places], high[places]
    outside = base.total(values, lambda each, at: 1.0 * ((each < low[at]) | (each > high[at])))
    observer.notice(
        f"clipped to the bounds: {counted(int(outside.sum()), 'value')} in "
        f"{listing(names[j] for j in places)}"
    )
    present = base.counts(values)
    tight = [k for k in np.argsort(-outside / present) if outside[k] > _MOST_CLIPPED * present[k]]
    cases = [
        f"{outside[k]:,.0f} of {present[k]:,.0f} values of {names[places[k]]!r} lie outside "
        f"{low[k]:g} to {high[k]:g}"
        for k in tight[:_MOST_NAMED]
    ]
    if more := len(tight) - len(cases):
        cases.append(f"many do in {counted(more, 'more column')}")
    if cases:
        observer.warning(
            f"the bounds are too tight: {', and '.join(cases)}. The result is about the clipped "
            "values. Ask for wider --bounds, from public knowledge."
        )


def as_an_offer(table: Table, sealed: SealedTable, job: Job) -> Offer:
    """Offline only. It raises for a cell that a run would pass over with a warning."""
    for fault in _unreadable(table, sealed.names):
        raise InputError(f"{table.source}: {fault}")
    person.require_owners(table, job)
    table.matrix(table.named(sealed.offered), "mean")  # Raises for an infinite value.
    return own_rows(table, sealed, job)


def own_rows(table: Table, sealed: SealedTable, job: Job) -> Offer:
    """The sealed table, in the form in which the checks of an exact run take one."""
    as_read = Table(table.source, list(sealed.names), sealed.values, alleles=table.alleles)
    if locus := table.locus:
        places = table.named(sealed.names)
        as_read.locus = lambda column: locus(places[column])
    transform = options.log_counts(job, options.Places(sealed.places(sealed.totalled), ()))
    values = transform.function(sealed.values)
    if sealed.owners is not None:
        values = people.averaged(values, sealed.owners)
    return Offer(
        columns=sealed.offered,
        table=replace(as_read, values=values),
        as_read=replace(as_read, covariates=table.covariates, people=table.people),
        missing=job.missing,
        totalled=sealed.totalled,
        complete_in=sealed.complete_in,
    )


def _unreadable(table: Table, names: Sequence[str]) -> Iterator[str]:
    worded = [j for j in table.named(names) if table.words_in(j)] if table.worded else []
    for position in worded[:_MOST_NAMED]:
        words = table.words_in(position)
        first = min(words)
        more = f", like {counted(len(words) - 1, 'more cell')} there" if len(words) > 1 else ""
        yield (
            f"{words[first]!r:.60} in {table.locate(first, position)} is not a number{more}. "
            "Correct it, mark it as missing with --na, map it with --recode "
            "COLUMN:WORD=NUMBER, or leave the column out with --exclude."
        )
    if further := worded[_MOST_NAMED:]:
        yield f"{listing(table.names[j] for j in further)} hold cells that are no numbers, too."
