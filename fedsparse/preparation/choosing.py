"""Choosing the columns that a site offers."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from shlex import quote

from fedsparse.data import doubts, ranges, value_doubts
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import AddFlag, Premises, Step
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job, Privacy
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import Table
from fedsparse.text import listing

# A longer list would swamp a suggested command.
_MOST_LISTED = 20


class Choosing(Step):
    def add_flags(self, add: AddFlag) -> None:
        names = {"action": "append", "metavar": "LIST"}
        add("--columns", help="names or positions, as age,sex,5-10", **names)
        add("--exclude", help="columns to leave out", **names)
        add("--columns-file", type=Path, metavar="FILE", help="names to use, one on each line")
        add("--exclude-file", type=Path, metavar="FILE", help="names to leave out, likewise")
        add("--common-columns", action="store_true", help="use the columns that all sites have")

    def as_flags(self, job: Job) -> list[str]:
        flags = ["--common-columns"] if job.common_columns else []
        for flag, names in (("columns", job.columns), ("exclude", job.exclude)):
            if names:
                short = len(names) <= _MOST_LISTED and not job.names_only
                flags.append(f"--{flag}={','.join(names)}" if short else f"--{flag}-file=FILE")
        return flags

    def prepare(self, offer: Offer, job: Job, premises: Premises) -> Offer:
        table, observer, file = offer.table, premises.observer, premises.whole_file
        if names := job.picked_by_bounds:
            table.named(names)  # Raises if one is absent.
            _note_unbounded(file, names, observer)
        else:
            chosen = table.choose(_asked(table, job), job.exclude, names_only=job.names_only)
            names = tuple(table.names[j] for j in _matchable(table, chosen, job, observer))
        if job.privacy:
            _require_ranges(job, job.privacy, table, names)
        # The usual reading knows the identifiers too. These warnings stay at the site.
        positions = table.named(names)
        in_the_file = positions if file is table else file.find(names, required=False)
        found = doubts.about(file, [] if job.dictionary else in_the_file, job)
        for doubt in [*found, *value_doubts.about(table, positions, job)]:
            observer.warning(doubt)
        return replace(offer, columns=names)

    def applied_once(self) -> tuple[str, ...]:
        return "columns", "exclude"


def _asked(table: Table, job: Job) -> Sequence[str]:
    """With --common-columns, a site need not have every column of a shared list."""
    if not job.common_columns:
        return job.columns
    rules = {"required": False, "names_only": job.names_only}
    # Whether a variant that lacks an allele seems to be absent must not depend on a sole carrier.
    unsettled = keys(table.unsettled.values())
    return [
        name
        for name in job.columns
        if table.find([name], **rules) or key(name).rpartition("_")[0] in unsettled
    ] or job.columns


def _note_unbounded(file: Table, bounded: Sequence[str], observer: Observer) -> None:
    known = keys(bounded)
    measured = (name for j, name in enumerate(file.names) if j not in file.unsuited)
    if left_out := listing(name for name in measured if key(name) not in known):
        observer.notice(f"left out, as the bounds give them no range: {left_out}")


def _matchable(table: Table, chosen: list[int], job: Job, observer: Observer) -> list[int]:
    """With --common-columns, without the columns whose names are ambiguous."""
    kept = [column for column in chosen if column not in table.ambiguous]
    if job.common_columns and not kept:
        fault = table.faults[chosen[0]].partition(". Pass")[0]
        raise InputError(f"{table.source}: no column can be matched across sites, as {fault}.")
    if not (job.common_columns and 0 < len(kept) < len(chosen)):
        return chosen
    names = dict.fromkeys(table.names[j] for j in chosen if j in table.ambiguous)
    observer.notice(f"left out, as they cannot be matched across sites: {listing(names)}")
    return kept


def _require_ranges(job: Job, privacy: Privacy, table: Table, names: Sequence[str]) -> None:
    if not (job.may_adapt or ranges.are_public(privacy, genotypes=bool(table.alleles))):
        raise ranges.lacking(file=quote(table.source))
    ranges.ranges(privacy, names)  # Raises if a column has none.
    if len(table.values) > limits.PRIVATE_ROWS:
        raise InputError(
            f"With --epsilon a site holds at most {limits.PRIVATE_ROWS:,} rows. Split it."
        )
