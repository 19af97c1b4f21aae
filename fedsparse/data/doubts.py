"""Values that may not be what they seem. Each is a guess, so it only warns the site's operator."""

from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from shlex import quote

import numpy as np

from fedsparse.admission import headers
from fedsparse.data import code_doubts, long_doubts, margins, strangers, value_doubts
from fedsparse.errors import InputError
from fedsparse.formats.codes import MissingCodes
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.base import Compact
from fedsparse.tables.columns import key, keys, matcher
from fedsparse.tables.people import NOBODY
from fedsparse.tables.table import Table
from fedsparse.text import as_list, listing

_COMPARED_NAMES = 50_000
# With fewer values, a column such as `patient` is rather a flag or a category.
_FEWEST_PEOPLE = 5


def about_an_offer(file: Table, table: Table, names: Sequence[str], job: Job) -> Iterator[str]:
    """`file` has all columns, the identifiers too. `table` has the job's names for them."""
    positions, private = table.named(names), job.privacy is not None
    # The rows of a long file are not those of its table.
    rows = table if job.long else file
    yield from file.doubts
    yield from _unknown_names(rows, job)
    yield from _unmatched(file, job)
    yield from _idle_codes(file, rows)
    if job.long:
        yield from long_doubts.about(file, table, positions, job)
    if not isinstance(table.values, Compact):
        yield from code_doubts.about(table, positions)
        if found := strangers.find(rows, table, positions, job):
            if found.certain and not private:
                raise InputError(f"{file.source}: {found.text}")
            yield found.text
        yield from _summaries(rows, table, positions, private=private)
    in_the_file = positions if file is table else file.find(names, required=False, names_only=True)
    if not job.long and (advice := long_doubts.advice(file, in_the_file)):
        cover = " As it is, --epsilon covers one line, so a person is covered less."
        yield advice + cover * (private and not job.person)
    else:
        yield from repeated_people(file, job)
    yield from _spelled_twice(file)
    if coded := [table.names[j] for j in positions if table.coded and _holds_categories(table, j)]:
        yield (
            f"the file gives each value of {listing(coded)} a label. If the numbers only stand "
            "for categories, give their levels in a --dictionary, or pass --exclude."
        )
    yield from value_doubts.about(table, positions, job)


def _unknown_names(table: Table, job: Job) -> Iterator[str]:
    agreed = (name for own in job.dictionary for name in (own.name, *own.aliases))
    others = [*table.dropped, *job.labels, *agreed]
    known = keys(others)
    unknown = [
        name
        for name in job.exclude
        if not (key(name) in known or table.find([name], required=False))
        and not ("*" in name and any(map(matcher((name,)), others)))
    ]
    names = {key(name): name for name in table.names[:_COMPARED_NAMES] if unknown}
    for name in unknown[:3]:
        near = get_close_matches(key(name), names, 1)
        hint = f" The nearest is {names[near[0]]!r}." if near else ""
        if near and "," in near[0]:
            hint += f" Write it as {quote(as_list([names[near[0]]]))}."
        if table.sample_word == "column":
            hint += " A site leaves out a column of its transposed file with --leave-out."
        yield f"--exclude {name!r} matches no column here, so it leaves nothing out.{hint}"
    if unknown[3:]:
        yield f"--exclude also names {listing(unknown[3:])}, which match no column here."


def _unmatched(file: Table, job: Job) -> Iterator[str]:
    # `run` hands --exclude on as --leave-out, though it may mean features.
    excluded = set(job.exclude)
    if entries := [entry for entry in file.unmatched if entry not in excluded]:
        where = "in its first cell, or be COLUMN:LABEL" if file.sample_word == "row" else "in full"
        if file.identifiers or isinstance(file.values, Compact):
            remedy = "Neither applies to genotypes or single cells"
        else:
            remedy = (
                f"An entry must give a {file.sample_word}'s name {where}; * stands for any text"
            )
        yield f"{listing(entries)} in --leave-out or --samples matches nothing here. {remedy}."


def _idle_codes(file: Table, table: Table) -> Iterator[str]:
    """No error, as one --na serves all of a run's files, and some may lack the column."""
    for entry in MissingCodes(tuple(file.idle_codes)).idle(table.names, ()):
        yield (
            f"--na {entry!r} matches no column and no cell here, so it marks nothing as missing. "
            f"Write it as COLUMN:CODE. The columns are {listing(table.names)}."
        )


def _holds_categories(table: Table, column: int) -> bool:
    """Two categories make a sound column whatever their numbers. Three or more may not."""
    if not (labelled := table.coded.get(table.names[column])):
        return False
    values = base.dense(base.take(table.values, [column]))
    found = set(np.unique(values[~np.isnan(values)]).tolist())
    return len(found) >= 3 and found <= labelled.keys()


def _summaries(file: Table, table: Table, chosen: Sequence[int], *, private: bool) -> Iterator[str]:
    values = base.dense(base.take(table.values, chosen[:50]))
    values, word = np.where(np.abs(values) < 1e100, values, np.nan), table.sample_word
    cover = " It puts each person in two rows, and --epsilon covers only one."
    cover = cover if private else ""
    for column in (*file.labels.values(), *file.mixed):
        labels = list(map(str, column))
        if rows := margins.summaries_among(labels, values):
            places = ", ".join(str(table.place(row)) for row in sorted(rows[:8]))
            yield (
                f"{word}(s) {places}{' and more' * (len(rows) > 8)} may sum up others, by labels "
                f"such as {labels[rows[0]]!r:.60}. Delete each that is no sample.{cover}"
            )
            return
    values = values[~np.isnan(values).all(axis=1)]
    if len(values) > 5:
        kind = margins.summarises(values[-1], values[:-1], least=3)
        if kind and margins.is_unusual(values, -1):
            last = f"the last {word}"
            yield f"{last} is the {kind} of the others. If it is no sample, delete it.{cover}"


def repeated_people(table: Table, job: Job) -> Iterator[str]:
    names = dict.fromkeys([*table.labels, *(table.names[j] for j in table.unsuited)])
    suspects = dict.fromkeys(filter(headers.names_a_person, names), 1)
    if not isinstance(table.values, Compact):
        names |= dict.fromkeys(table.names)
    suspects |= dict.fromkeys(filter(headers.is_word_for_a_person, names), _FEWEST_PEOPLE)
    owners = table.people.owners.tolist() if table.people else range(len(table.values))
    for name, fewest in suspects.items():
        if key(name) == key(job.person or ""):
            continue
        labels = list(map(str, table.labels_in(name)))
        known = [row for row, label in enumerate(labels) if label not in ("", "nan", "NA")]
        # PLINK numbers people within their families.
        families = (
            table.labels_in("FID") if name == "IID" and "FID" in names else [""] * len(labels)
        )
        units = {(str(families[k]), labels[k], owners[k]) for k in known if owners[k] != NOBODY}
        people = {unit[:2] for unit in units}
        if fewest <= len(people) < len(units):
            unit = f"value of {job.person!r}" if job.person else "row"
            cover = f" --epsilon covers one {unit}, so a person with several is covered less."
            yield (
                f"{name!r} repeats: {len(people)} ids in {len(known)} rows. Each {unit} counts as "
                f"a person. A job with --person {quote(name)} averages each one's rows."
                f"{cover if job.privacy else ''}"
            )
            return


def _spelled_twice(table: Table) -> Iterator[str]:
    """It names rows, as a warning may reach a board, who must not see an identifier."""
    if not (people := table.people):
        return
    seen: dict[str, int] = {}
    for identifier, row in zip(people.identifiers, people.first_rows, strict=True):
        plain = "".join(identifier.casefold().split()).lstrip("0").removesuffix(".0")
        if (first := seen.setdefault(plain, row)) != row:
            yield (
                f"{table.sample_word}s {table.place(first)} and {table.place(row)} count as two "
                "people, though their identifiers differ only in case, blanks or zeros. If they "
                "are one, spell each person's identifier in one way."
            )
            return
