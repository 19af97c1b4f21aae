"""--person: the rows with one value in that column are averaged into one."""

from collections.abc import Sequence
from dataclasses import replace

from fedsparse.admission import persons
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import AddFlag, Memory, Step
from fedsparse.protocol.job import Job
from fedsparse.tables.table import Table
from fedsparse.text import counted
from fedsparse.trusted.people import averaged


class Identifying(Step):
    """It comes first, as a dictionary leaves out the columns that it does not list."""

    option = "person"

    def add_flags(self, add: AddFlag) -> None:
        add("--person", metavar="COLUMN", help="average the rows with one value in this column")

    def renamed(self, table: Table, job: Job, observer: Observer, *, partly: bool) -> Table:
        if partly and job.person and not persons.has_column(table, job.person):
            observer.warning(
                f"{table.source} has no column {job.person!r}, so each row is taken for a person."
            )
            return table
        return persons.identify(table, job)


class Averaging(Step):
    option = "person"

    def as_flags(self, job: Job) -> list[str]:
        return []

    def repeat(
        self, offer: Offer, job: Job, memories: Sequence[Memory], observer: Observer
    ) -> Offer:
        table = offer.table
        if table.people is None:
            return offer
        # The rows of a private run are scored and audited as that run took them.
        if job.privacy is None:
            require_owners(table, job)
        table.matrix(offer.positions, "mean")  # Raises while a faulty cell still has its place.
        tell(table, job, observer)
        return replace(offer, table=per_person(table))

    def summary(self, job: Job) -> str:
        return f"on each person's mean over their rows, told apart by {job.person!r}"


def per_person(table: Table) -> Table:
    """Each person stands at the place of their first row."""
    if table.people is None:
        return table
    places = [table.place(row) for row in table.people.first_rows]
    values = averaged(table.values, table.people.owners)
    return replace(table, values=values, places=places, people=None)


def require_owners(table: Table, job: Job) -> None:
    if fault := _unowned(table, job):
        raise InputError(f"{table.source}: {fault}. Fill in whose each is, or delete them.")


def tell(table: Table, job: Job, observer: Observer) -> None:
    if table.people is None:
        return
    if fault := _unowned(table, job):
        observer.warning(f"{fault}. They could be anyone's, so they are left out.")
    if job.long:
        observer.notice(f"found {len(table.people.identifiers):,} people by {job.person!r}")
        return
    rows = counted(len(table.values) - len(table.people.unowned_rows), table.sample_word)
    observer.notice(
        f"averaged {rows} into {len(table.people.identifiers):,}, one for each {job.person!r}"
    )


def _unowned(table: Table, job: Job) -> str | None:
    if not (rows := table.people.unowned_rows if table.people else []):
        return None
    return (
        f"{job.person!r} has no value in {counted(len(rows), table.sample_word)}, first in "
        f"{table.sample_word} {table.place(rows[0])}"
    )
