"""--long: a file with one line for each person and measurement."""

from fedsparse.admission import long
from fedsparse.formats import numbers
from fedsparse.observer import Observer
from fedsparse.preparation.step import AddFlag, Step
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.table import Table


class Widening(Step):
    option = "long"

    def add_flags(self, add: AddFlag) -> None:
        meaning = "with --person: a line for each measurement, with these two columns"
        add("--long", action="append", metavar="NAME,VALUE", help=meaning)

    def as_flags(self, job: Job) -> list[str]:
        return [f"--long={','.join(job.long)}"]

    def renamed(self, table: Table, job: Job, observer: Observer, *, partly: bool) -> Table:
        """A site's own file is wide by now, by its policy. One to be scored may always be."""
        if not table.is_long:
            if not any(map(table.holds, job.long)):
                return table
            table = long.widened(table, job)
        if job.privacy is None:
            _judge_words(table)
        return table

    def summary(self, job: Job) -> str:
        return f"on the values in {job.long[1]!r} of the measurements that {job.long[0]!r} names"

    def disclosures(self, job: Job) -> list[str]:
        if job.privacy:
            return []
        return [f"Those names are what {job.long[0]!r} holds, even if only one person has one."]


def _judge_words(table: Table) -> None:
    """As the usual reader judges a column."""
    counts = base.counts(table.values)
    for position in table.worded:
        if not (words := table.words_in(position)):
            continue
        table.faults[position] = (
            f"{words[min(words)]!r:.60} in {table.locate(min(words), position)} is not a number. "
            "Correct it, mark it as missing with --na, or leave the measurement out with --exclude."
        )
        if counts[position] + 2 * sum(map(numbers.has_unit, words.values())) < len(words):
            table.unsuited[position] = "text"
