"""What a site brings to a run, and its answer to an invitation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from shlex import quote

from fedsparse.clients.policy import Policy, refuse
from fedsparse.data import counts, doubts
from fedsparse.data.columns import key, keys, require_offered
from fedsparse.data.options import FileOptions
from fedsparse.data.table import Table, span
from fedsparse.errors import InputError, ProtocolError, ResumeError
from fedsparse.observer import Observer
from fedsparse.privacy import ranges
from fedsparse.privacy.clipping import MOST_ROWS
from fedsparse.privacy.identity import Certificate, Identity
from fedsparse.protocol.job import Job, Privacy
from fedsparse.study.file import Study, refusal
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Values
from fedsparse.text import listing


@dataclass(frozen=True)
class Offer:
    """The columns that a site names to the others, and the table behind them."""

    columns: tuple[str, ...]
    table: Table
    missing: str
    totalled: tuple[str, ...] = ()
    """With log-cpm, the columns in each row's total. Their names stay at the site."""
    complete_in: tuple[str, ...] = ()
    """If set, a gap in any of these drops its row, whichever columns are asked for."""
    untransformed: Table | None = None
    """The table as it was read."""

    @cached_property
    def alleles(self) -> tuple[str, ...]:
        known = self.table.alleles
        names = (self.table.names[j] for j in self.table.named(self.columns)) if known else ()
        return tuple(known[name] for name in names)

    def values(self, columns: Sequence[str]) -> Values:
        table = self.table
        if not self.complete_in:
            return table.matrix(table.named(columns), self.missing)
        complete = ~base.incomplete(base.take(table.values, table.named(self.complete_in)))
        # Here "mean" only keeps the rows with gaps, none of which is complete.
        values = table.matrix(table.named(columns), "mean")
        return values.keep(complete) if isinstance(values, Compact) else values[complete]


@dataclass(frozen=True)
class Site:
    identity: Identity
    table: Table
    policy: Policy
    folder: Path | None
    """For the ledger and the checkpoint. With None, neither is kept."""
    reading: FileOptions = field(default_factory=FileOptions)
    observer: Observer = field(default_factory=Observer)
    study: Study | None = None
    """If set, the site takes part in nothing else."""
    file: Path | None = None
    """Where the table came from. With it, a run can be resumed after the readers have changed."""

    @property
    def name(self) -> str:
        return self.identity.name

    def require_same_study(self, fingerprint: object) -> None:
        """On resuming, or the ledger would vouch for checks that were never made."""
        if fingerprint != (self.study.fingerprint if self.study else None):
            raise ResumeError("This site joined under another --study, or none. Resume likewise.")

    def check_keys(self, shown: Mapping[str, Certificate]) -> None:
        self.policy.check_pins(shown)
        if self.study:
            self.study.require_keys(shown)

    def offer(self, job: Job) -> Offer:
        """Once the job has passed the policy, and the data their checks."""
        self._check_policy(job)
        privacy = job.privacy
        if names := _picked_by_bounds(job):
            self.policy.check_columns(names)
            table = self.table.row_by_row(names)
            chosen = table.named(names)
            self._note_unbounded(names)
        else:
            table = self._allowed(self.table.row_by_row(()) if privacy else self.table, job)
            chosen = self._matchable(table, table.choose(job.columns, job.exclude), job)
            names = tuple(table.names[column] for column in chosen)
        if privacy:
            self._require_ranges(privacy, table, names)
        # By the usual reading, which knows the identifiers too. Warnings stay at the site.
        held = self.table.find(names, required=False)
        for doubt in doubts.about(self.table, held, job):
            self.observer.warning(doubt)
        totalled = counts.in_total(table, job, chosen)
        untransformed, table = table, counts.transformed(table, job, chosen, totalled)
        rows = len(table.matrix(chosen, job.missing))
        middle = privacy and job.algorithm == "gram" and job.missing == "mean"
        missing = "middle" if middle else job.missing
        for notice in table.notices(chosen, missing):
            self.observer.notice(notice)
        self.policy.check_rows(rows)
        # Otherwise two runs of one study, on two choices of columns, could differ by one person.
        server_picks_rows = self.study and job.common_columns and job.missing == "drop"
        complete_in = names if server_picks_rows else ()
        in_total = tuple(table.names[j] for j in totalled)
        return Offer(names, table, job.missing, in_total, complete_in, untransformed)

    def offer_again(self, job: Job, earlier: Offer) -> Offer:
        """For resuming. Nothing is chosen anew, and `earlier` holds the untransformed table."""
        self._check_policy(job)
        self.policy.check_columns([*earlier.columns, *earlier.totalled])
        table = earlier.table.row_by_row(_picked_by_bounds(job)) if job.privacy else earlier.table
        chosen, totalled = table.named(earlier.columns), sorted(table.named(earlier.totalled))
        offer = replace(earlier, table=counts.transformed(table, job, chosen, totalled))
        self.policy.check_rows(len(offer.values(offer.columns)))
        return offer

    def accept_columns(self, job: Job, offer: Offer, asked: Sequence[str]) -> None:
        """The run's columns must be the offered ones. With --common-columns they may be fewer."""
        require_offered(asked, offer.columns)
        if len(asked) == len(offer.columns):
            return
        used = keys(asked)
        left_out = listing(name for name in offer.columns if key(name) not in used)
        if not job.common_columns:
            fault = f"leaves out {left_out}, though the job has no --common-columns"
            if self.study:
                raise refusal(f"The run {fault}. That is not the study, so this site stops.")
            raise ProtocolError(f"it {fault}")
        tell = self.observer.warning if self.study else self.observer.notice
        tell(
            f"the run leaves out {left_out}, as --common-columns allows if another site lacks "
            "them. This site cannot check that one does."
        )
        if job.missing == "drop" and not offer.complete_in:
            rows = len(offer.values(asked))
            self.observer.notice(f"gaps in those columns drop no row, so {rows} rows are used")

    def _check_policy(self, job: Job) -> None:
        self.policy.check_study(self.study.pins if self.study else None)
        self.policy.check_job(job, self.name)

    def _note_unbounded(self, bounded: Sequence[str]) -> None:
        table, known = self.table, keys(bounded)
        rest = (name for j, name in enumerate(table.names) if j not in table.unsuited)
        if left_out := listing(name for name in rest if key(name) not in known):
            self.observer.notice(f"left out, as the bounds give them no range: {left_out}")

    def _require_ranges(self, privacy: Privacy, table: Table, names: Sequence[str]) -> None:
        if not (privacy.bounds or privacy.common or table.alleles):
            raise ranges.lacking(file=quote(table.source))
        ranges.ranges(privacy, names)
        if len(table.values) > MOST_ROWS:
            raise InputError(f"With --epsilon a site holds at most {MOST_ROWS:,} rows. Split it.")

    def _matchable(self, table: Table, chosen: list[int], job: Job) -> list[int]:
        kept = [column for column in chosen if column not in table.ambiguous]
        if not (job.common_columns and 0 < len(kept) < len(chosen)):
            return chosen
        names = dict.fromkeys(table.names[j] for j in chosen if j in table.ambiguous)
        self.observer.notice(f"left out, as they cannot be matched across sites: {listing(names)}")
        return kept

    def _allowed(self, table: Table, job: Job) -> Table:
        """The table as if it lacked the withheld columns, so that no answer can depend on them."""
        if self.policy.columns is None:
            return table
        allowed = keys(self.policy.columns)
        kept = [column for column, name in enumerate(table.names) if key(name) in allowed]
        self.policy.check_columns([name for name in job.columns if not span(name, len(kept))])
        if not kept:
            raise refuse("columns", "it allows none of the file's columns")
        if withheld := [name for name in table.names if key(name) not in allowed]:
            self.observer.notice(f"withheld by the policy: {listing(withheld)}")
            if any(span(name, len(table.names)) for name in (*job.columns, *job.exclude)):
                self.observer.notice("the job's positions count the allowed columns only")
        return table.keeping(kept)


def _picked_by_bounds(job: Job) -> tuple[str, ...]:
    """The columns of a private job, if its bounds are what names them."""
    if job.privacy is None or job.columns or job.exclude:
        return ()
    return tuple(bound.column for bound in job.privacy.bounds)
