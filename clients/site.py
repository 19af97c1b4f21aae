"""What a site brings to a run, and its answer to an invitation."""

from dataclasses import dataclass, field
from pathlib import Path

from fedsparse.clients.policy import Policy, refuse
from fedsparse.data.columns import key, keys
from fedsparse.data.options import FileOptions
from fedsparse.data.table import Table
from fedsparse.observer import Observer
from fedsparse.privacy.identity import Identity
from fedsparse.protocol.job import Job
from fedsparse.text import listing


@dataclass(frozen=True)
class Site:
    identity: Identity
    table: Table
    policy: Policy
    folder: Path | None
    """For the ledger and the checkpoint. With None, neither is kept."""
    reading: FileOptions = field(default_factory=FileOptions)
    observer: Observer = field(default_factory=Observer)

    @property
    def name(self) -> str:
        return self.identity.name

    def offer(self, job: Job) -> tuple[str, ...]:
        """The columns to offer, once the job has passed the policy and the data their checks."""
        self.policy.check_job(job, self.name)
        chosen = self._allowed(job)
        rows = len(self.table.matrix(chosen, job.missing))
        missing = "middle" if job.privacy and job.missing == "mean" else job.missing
        for notice in self.table.notices(chosen, missing):
            self.observer.notice(notice)
        self.policy.check_rows(rows)
        if job.privacy:
            return tuple(bound.column for bound in job.privacy.bounds)
        return tuple(self.table.names[column] for column in chosen)

    def _allowed(self, job: Job) -> list[int]:
        chosen = self.table.for_job(job)
        if self.policy.columns is None:
            return chosen
        allowed = keys(self.policy.columns)
        kept = [column for column in chosen if key(self.table.names[column]) in allowed]
        withheld = listing(self.table.names[column] for column in sorted({*chosen} - {*kept}))
        if withheld and (job.columns or job.privacy or not kept):
            raise refuse("columns", f"it asks for {withheld}")
        if withheld:
            self.observer.notice(f"withheld by the policy: {withheld}")
        return kept
