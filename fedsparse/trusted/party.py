"""Who a site is, and what its operator allows. Nothing here sees the data."""

from collections.abc import Mapping
from dataclasses import dataclass

from fedsparse.errors import RefusedError, ResumeError
from fedsparse.identity.keys import Certificate, Identity
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.stored.approval import Approval
from fedsparse.study import Study
from fedsparse.trusted.policy import Policy


@dataclass(frozen=True)
class Party:
    identity: Identity
    policy: Policy
    study: Study | None
    """If set, the site takes part in nothing else."""
    observer: Observer
    approval: Approval | None = None
    """The one on file, which may be of another study."""

    @property
    def name(self) -> str:
        return self.identity.name

    def check_job(self, job: Job) -> None:
        self.policy.check_study(self.study.pins if self.study else None)
        if self.policy.require_approval and (lack := self.lack_of_approval(job)):
            # Servers of earlier releases know no rule of its own name.
            text = f"The policy rule require_approval forbids this job: {lack}"
            raise RefusedError("require_study", text)
        self.policy.check_job(job, self.name)

    def lack_of_approval(self, job: Job | None) -> str | None:
        if not (self.study and job):
            return "this site was given no --study, so no approval covers the run."
        if self.approval and self.approval.covers(self.study.name, job):
            return None
        latest = f" The latest is {self.approval}, which is another study." if self.approval else ""
        return (
            f"no approval of the study {self.study.fingerprint} is on file.{latest} Once the "
            "board has approved this one, run `fedsparse study approve`."
        )

    def check_keys(self, shown: Mapping[str, Certificate]) -> None:
        self.policy.check_pins(shown)
        if self.study:
            self.study.require_keys(shown)

    def require_same_study(self, fingerprint: object) -> None:
        """On resuming, or the ledger would vouch for checks that were never made."""
        if fingerprint != (self.study.fingerprint if self.study else None):
            raise ResumeError("This site joined under another --study, or none. Resume likewise.")
