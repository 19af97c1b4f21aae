"""Which columns a site offers. These functions look at names, and at no value."""

from collections.abc import Sequence

from fedsparse.admission import long
from fedsparse.errors import InputError
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import refuse
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import Table, span
from fedsparse.text import listing
from fedsparse.trusted.policy import Policy


def allowed_part(table: Table, job: Job, policy: Policy, observer: Observer) -> Table:
    """The table as if it lacked the withheld columns, so that no answer can depend on them."""
    if job.long:
        listed = [] if job.dictionary else [n for n in job.measurements if "*" not in n]
        policy.check_columns([*job.long, *listed])
        if job.privacy is None:
            long.require_measurements(table, job)
        return long.widened(table, job, policy.columns)
    if policy.columns is None:
        return table
    allowed = keys(policy.columns)
    kept = [column for column, name in enumerate(table.names) if key(name) in allowed]
    named = [n for n in job.columns if job.names_only or not ("*" in n or span(n, len(kept)))]
    policy.check_columns([] if job.dictionary else [*named, *job.picked_by_bounds])
    if not kept:
        raise refuse("columns", "it allows none of the file's columns")
    if withheld := [name for name in table.names if key(name) not in allowed]:
        observer.notice(f"withheld by the policy: {listing(withheld)}")
        if any(span(name, len(table.names)) for name in (*job.columns, *job.exclude)):
            observer.notice("the job's positions count the allowed columns only")
    return table.keeping(kept)


def offered(table: Table, job: Job, observer: Observer) -> tuple[str, ...]:
    if names := _features(job.picked_by_bounds, job):
        used = {*table.named(names, "delete their lines from --bounds"), *table.unsuited}
        if left_out := listing(name for j, name in enumerate(table.names) if j not in used):
            observer.notice(f"left out, as the bounds give them no range: {left_out}")
        return names
    chosen = table.choose(_asked(table, job), job.exclude, names_only=job.names_only)
    return tuple(table.names[j] for j in _matchable(table, chosen, job, observer))


def totalled(table: Table, job: Job, offered: Sequence[str]) -> list[int]:
    """With log-cpm, all of a row's counts, so that choosing a few does not change their values."""
    if job.transform != "log-cpm":
        return []
    if job.picked_by_bounds:
        return table.named(_features(job.picked_by_bounds, job))
    return sorted(
        {*table.named(offered), *table.choose((), job.exclude, names_only=job.names_only)}
    )


def complete_in(job: Job, offered: tuple[str, ...], *, under_study: bool) -> tuple[str, ...]:
    """The columns in which a gap drops its row, if those are not simply the run's."""
    # Otherwise two runs of one study, on two choices of columns, could differ by one person.
    server_picks_rows = under_study and job.common_columns and job.missing == "drop"
    return offered if server_picks_rows else ()


def _asked(table: Table, job: Job) -> Sequence[str]:
    """With --common-columns, a site need not have every column of a shared list."""
    asked = _features(job.columns, job) or job.columns
    if not job.common_columns:
        return asked
    rules = {"required": False, "names_only": job.names_only}
    return [name for name in asked if table.find([name], **rules)] or asked


def _features(names: tuple[str, ...], job: Job) -> tuple[str, ...]:
    """A list that serves several runs may name what this one adjusts for."""
    covariates = keys(job.adjust)
    return tuple(name for name in names if key(name) not in covariates) if covariates else names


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
