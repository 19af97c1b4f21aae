"""What a site brings to a run, and what it offers for a job."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fedsparse.admission import choosing, covariates, persons, sealing
from fedsparse.clients import advice
from fedsparse.clients.data_file import DataFile
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.identity.keys import Identity
from fedsparse.observer import Observer
from fedsparse.preparation import steps
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import Memory, Premises
from fedsparse.protocol.job import Job
from fedsparse.resources import needs
from fedsparse.stored.approval import Approval
from fedsparse.study import Study
from fedsparse.tables.table import Table
from fedsparse.trusted import options
from fedsparse.trusted.party import Party
from fedsparse.trusted.policy import Policy
from fedsparse.trusted.table import SealedTable


@dataclass(frozen=True)
class Site:
    identity: Identity
    data: DataFile | Table
    """A table stands for numbers that were never in a file."""
    policy: Policy
    folder: Path | None
    """For the ledger and the checkpoint. With None, neither is kept."""
    observer: Observer = field(default_factory=Observer)
    study: Study | None = None
    """If set, the site takes part in nothing else."""
    approval: Approval | None = None

    @property
    def name(self) -> str:
        return self.identity.name

    @property
    def party(self) -> Party:
        return Party(self.identity, self.policy, self.study, self.observer, self.approval)

    @property
    def file(self) -> DataFile | None:
        return self.data if isinstance(self.data, DataFile) else None

    @property
    def reading(self) -> FileOptions:
        return self.file.reading if self.file else FileOptions()

    def table_for(self, job: Job) -> Table:
        data, private = self.data, job.privacy is not None
        table = data if isinstance(data, Table) else data.read(private=private)
        return covariates.set_apart(persons.identify(table, job), job, self.policy)

    def read_ahead(self, job: Job | None) -> None:
        """Before connecting, so that a fault in the file does not end the run for everyone."""
        if job := job or (self.study.job if self.study else None):
            self.table_for(job)
        elif not self.file:
            return
        elif self.policy.require_privacy or not self.policy.epsilon_budget:
            self.file.read(private=self.policy.require_privacy)
        # Either kind of job may come, and a large file waits until it is known which.
        elif not self.file.is_large_text:
            try:
                self.file.read(private=True)
            except InputError:
                # This site will refuse a private job. It may still do for an exact one.
                self.file.read(private=False)

    def seal(self, job: Job) -> SealedTable:
        """For a new private run."""
        return self._seal(job)[1]

    def _seal(self, job: Job) -> tuple[Table, SealedTable]:
        for step in steps.of(job):
            if not step.goes_with_noise:
                raise options.undeclared(f"the step {type(step).__name__}")
        file = self.table_for(job)
        table = sealing.admit(file, job, self.party)
        sealed = sealing.seal(table, job, self.party)
        self._require_memory(job, table, sealed.offered)
        advice.on_reading(file, self.reading, self.observer)
        advice.on_sealing(file, table, sealed, job, self.observer)
        return table, sealed

    def offer(self, job: Job) -> Offer:
        """For a new exact run. A private job gets one only offline, in `check` and the review:
        nobody else sees an error there, so a cell that cannot be read is one."""
        self.party.check_job(job)
        if job.privacy:
            options.require_declared(job)
            return advice.as_an_offer(*self._seal(job), job)
        file = self.table_for(job)
        premises = Premises(self.observer, file, under_study=self.study is not None)
        allowed = choosing.allowed_part(file, job, self.policy, self.observer)
        offer = steps.prepare(allowed, job, premises)
        self.policy.check_rows(offer.count_rows())
        self._require_memory(job, offer.table, offer.columns)
        return offer

    def offer_again(
        self, job: Job, table: Table, columns: Sequence[str], memory: Memory, *, kept: bool
    ) -> Offer:
        """For resuming, where nothing is chosen anew. A `kept` table has the job's names."""
        self.party.check_job(job)
        if (job.dictionary or job.long) and not kept:
            allowed = choosing.allowed_part(table, job, self.policy, Observer())
            table = steps.renamed(allowed, job, Observer())
        offer = steps.repeat(table, columns, job, [memory], Observer())
        self.policy.check_rows(len(offer.values(columns)))
        return offer

    def _require_memory(self, job: Job, table: Table, columns: Sequence[str]) -> None:
        """For a private job, what is needed goes by the columns alone."""
        # With --common-columns, the run may use far fewer than this site offers.
        if not job.common_columns:
            needs.require_at_a_site(job, table.values, len(columns))
