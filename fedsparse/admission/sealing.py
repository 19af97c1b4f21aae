"""From a table that was read without guessing, and a job, to the sealed table.

The server chooses the job, and sees a refusal. So the only thing about the rows that may lead to
one here is their number in the file, or that of the people by the policy's own column. No job
changes either. All else goes by the header.
"""

from collections.abc import Sequence
from shlex import quote

from fedsparse.admission import choosing, covariates, dictionary, persons
from fedsparse.errors import InputError
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.packed import Packed
from fedsparse.tables.table import Table
from fedsparse.trusted import ranges
from fedsparse.trusted.party import Party
from fedsparse.trusted.table import SealedTable


def admit(file: Table, job: Job, party: Party) -> Table:
    """The part of the file that the policy allows, under the job's names for its columns."""
    if file.guessed:
        raise TypeError("a table that the usual reader made must never be sealed")
    persons.require_vouched_for(file, job, party)
    persons.require_plain_header(file, job)
    people = file.people if party.policy.person else None
    party.policy.check_rows(len(people.identifiers if people else file.values))
    if len(file.values) > limits.PRIVATE_ROWS:
        raise InputError(
            f"With --epsilon a site holds at most {limits.PRIVATE_ROWS:,} rows. Split it."
        )
    table = choosing.allowed_part(file, job, party.policy, party.observer)
    if job.dictionary:
        table, misfits = dictionary.apply(table, job, party.observer)
        for misfit in misfits:
            party.observer.warning(misfit.warning)
    return table


def seal(table: Table, job: Job, party: Party) -> SealedTable:
    """Of a table that has been admitted, for a new run."""
    assert job.privacy is not None
    offered = choosing.offered(table, job, party.observer)
    if not (job.may_adapt or ranges.are_public(job.privacy, genotypes=bool(table.alleles))):
        raise ranges.lacking(file=quote(table.source))
    ranges.ranges(job.privacy, offered)  # Raises if a column has none.
    if job.transform:
        require_counts(table)
    totalled = [table.names[j] for j in choosing.totalled(table, job, offered)]
    complete_in = choosing.complete_in(job, offered, under_study=party.study is not None)
    return seal_columns(table, offered, totalled, complete_in)


def seal_columns(
    table: Table, offered: Sequence[str], totalled: Sequence[str], complete_in: Sequence[str]
) -> SealedTable:
    """Also for a run that is resumed, whose columns were chosen when it began."""
    positions, in_total = table.named(offered), table.named(totalled)
    table.require_usable(positions)
    table.require_readable(in_total)
    kept = sorted({*positions, *in_total})
    return SealedTable(
        names=[table.names[j] for j in kept],
        values=base.take(table.values, kept),
        offered=tuple(offered),
        alleles=tuple(table.alleles[table.names[j]] for j in positions if table.alleles),
        totalled=tuple(totalled),
        complete_in=tuple(complete_in),
        owners=table.people.owners if table.people else None,
        covariates=covariates.encoded(table),
    )


def require_counts(table: Table) -> None:
    if isinstance(table.values, Packed):
        raise InputError(f"{table.source} holds genotypes, not counts. Drop --transform.")
