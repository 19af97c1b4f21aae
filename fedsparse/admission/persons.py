"""--person: whose each row is, and which column a site lets a private job take for that.

A row's owner follows from its own cell, as the file spells it. Only the header can make this fail.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

from fedsparse.admission import headers
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.columns import key
from fedsparse.tables.people import People
from fedsparse.tables.table import Table
from fedsparse.text import listing
from fedsparse.trusted.party import Party
from fedsparse.trusted.policy import refuse_person

_LISTED_NAMES = 12


def identify(table: Table, job: Job) -> Table:
    """The table with its `people`, and with their column barred from being a feature."""
    if job.person is None or table.people:
        return table
    own = table.find([job.person], required=False, names_only=True)
    if len(own) > 1:
        raise InputError(
            f"{table.source}: {len(own)} columns are named {job.person!r}. Rename one."
        )
    if (cells := cells_of(table, job.person)) is None:
        known = table.labels if table.identifiers else table.names
        raise InputError(
            f"{table.source}: there is no column {job.person!r} for --person. Pick one of "
            f"{listing(known, _LISTED_NAMES)}, or rename this file's column."
        )
    fault = (
        f"{job.person!r} says whose each row is (--person), so it cannot be a feature. Take it out "
        "of --columns, --adjust, --bounds or the dictionary."
    )
    return replace(
        table,
        people=People.of(map(_identifier, cells)),
        unsuited=table.unsuited | table.empty_of_a_kind | dict.fromkeys(own, "identifiers"),
        faults=table.faults | dict.fromkeys(own, fault),
        worded={j: words for j, words in table.worded.items() if j not in own},
    )


def has_column(table: Table, name: str) -> bool:
    return cells_of(table, name) is not None


def cells_of(table: Table, name: str) -> Iterable[object] | None:
    if table.cells_in:
        return table.cells_in(name)
    for own, labels in table.labels.items():
        if key(own) == key(name):
            return labels
    if table.identifiers or not table.holds(name):
        return None  # A gene or a variant names nobody.
    return list(base.dense(base.take(table.values, table.named([name]))).ravel().tolist())


def spelled(cell: object) -> str:
    """Text stays as it is, so that 1.1 and 1.10 are two people."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    return numbers.shown(str(cell)).strip()


def _identifier(cell: object) -> str:
    """Empty for a gap."""
    text = spelled(cell)
    return "" if text.casefold() in numbers.MISSING else text


def require_vouched_for(file: Table, job: Job, party: Party) -> None:
    """By a column such as sex, one person would share a row with others. They would then replace
    that row, not add one, and so move a sum twice as far. So the job may not pick it."""
    if job.person is None or party.policy.person:
        return
    if not is_plainly_the_person(file, job.person):
        raise refuse_person(
            f"it takes {job.person!r} for the person, and only this site can say that no two "
            f"people share a value there. If none do, add person = {job.person!r} to the policy"
        )


def is_plainly_the_person(file: Table, name: str) -> bool:
    """Whether it is the one column with a name such as id or patient_id."""
    named = {key(each) for each in (*file.names, *file.labels) if headers.names_a_person(each)}
    # PLINK may number people within their families.
    return named == {key(name)} and key(name) != "iid"


def require_plain_header(file: Table, job: Job) -> None:
    """The reader refuses a layout that rests on one row. It might rest on two of one person's."""
    if job.person and not file.starts_with_header:
        raise InputError(
            f"{file.source}: with --epsilon and --person, its first row must name the columns. Add "
            "a header, or pass --skip-rows for the titles above it."
        )
