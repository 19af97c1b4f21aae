"""A site's folder, with the table of its run: the one it began with, whatever resumes it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedsparse.admission import sealing
from fedsparse.clients import advice, resuming
from fedsparse.clients.site import Site
from fedsparse.describing.filling import Filling
from fedsparse.errors import InputError, ResumeError
from fedsparse.observer import Observer
from fedsparse.preparation.offer import Offer
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Finish, Standardise
from fedsparse.results import site_effects
from fedsparse.stored import kept_table
from fedsparse.stored.budget_notes import BudgetTerms
from fedsparse.stored.kept_table import KeptTable
from fedsparse.tables.base import Compact, dense
from fedsparse.tables.people import NOBODY, People
from fedsparse.tables.table import Table
from fedsparse.trusted.handshake import Conversation
from fedsparse.trusted.journal import Journal
from fedsparse.trusted.table import SealedTable

_MOST_EXPANDED = 2**20


class SiteJournal(Journal):
    def __init__(self, site: Site, *, resume: bool) -> None:
        super().__init__(site.party, site.folder, resume=resume)
        self._site = site
        self._kept: KeptTable | None = None
        self._table: Table | None = None
        self._sealed: SealedTable | None = None
        self._on_record = resuming.columns_on_record(self.ledger.past)
        try:
            if self.checkpoint.data and not self.ledger.finished:
                self._find_table(resuming.job_on_record(self.ledger.past))
        except BaseException:
            self.ledger.close("stopped")
            raise

    def _find_table(self, job: Job) -> None:
        site = self._site
        if site.file and self.folder:
            self._kept = resuming.kept_for(self.checkpoint, site.file, self.folder)
        if self._kept:
            self._table = self._kept.table
        else:
            self._table = resuming.find_table(self.checkpoint, site, job)

    def _offered_before(self, job: Job) -> tuple[str, ...]:
        """Once made, an offer stands for the whole run."""
        columns = self._kept.offered if self._kept else self._on_record
        if columns and not job.dictionary:
            self._site.policy.check_columns([*columns, *self.checkpoint.totalled])
        return columns

    def _site_on(self, job: Job) -> Site:
        """With the table that the run began on. A new run notes which one that is."""
        if self._table is None:
            self._table = self._site.table_for(job)
            self.note(reading=self._site.reading, data=self.checkpoint.digest_of(self._table))
        return replace(self._site, data=self._table)

    def seal(self, job: Job) -> SealedTable:
        """For a private run."""
        if self.folder and self._site.policy.budget_folder:
            BudgetTerms.model_validate(self._site.policy, from_attributes=True).save(self.folder)
        site = self._site_on(job)
        table = site.table_for(job)
        if columns := self._offered_before(job):
            if not self._kept:
                table = sealing.admit(table, job, replace(site.party, observer=Observer()))
            own = self.checkpoint
            self._sealed = sealing.seal_columns(table, columns, own.totalled, own.complete_in)
        else:
            self._sealed = sealed = site.seal(job)
            self.note(totalled=sealed.totalled, complete_in=sealed.complete_in)
            people = None if sealed.owners is None else People([], sealed.owners)
            kept = Table(table.source, list(sealed.names), sealed.values, people=people)
            kept.covariates = table.covariates
            self._keep(job, sealed.offered, kept, sealed.totalled)
        return self._sealed

    def offer(self, job: Job) -> Offer:
        """For an exact run."""
        site = self._site_on(job)
        table = site.table_for(job)
        if columns := self._offered_before(job):
            try:
                return site.offer_again(job, table, columns, self.checkpoint, kept=bool(self._kept))
            except InputError as error:
                raise ResumeError(f"{error} {resuming.AS_IT_WAS}") from None
        offer = site.offer(job)
        self.note(totalled=offer.totalled, complete_in=offer.complete_in)
        # Expanding pays only for a small table, and is what release 0.2 did with any.
        is_new_gossip = job.gossips and not self.ledger.past and isinstance(table.values, Compact)
        if is_new_gossip and len(table.values) * len(offer.columns) > _MOST_EXPANDED:
            self.note(compact=True)
        self._check_disk(job, offer)
        # A gossiping peer that resumes has yet to check that the job is the same.
        if not (job.gossips and self.ledger.past):
            self._keep(job, offer.columns, offer.as_read, offer.totalled)
        return offer

    def _check_disk(self, job: Job, offer: Offer) -> None:
        # Imported here, as its estimates rest on planning, which a private site never loads.
        from fedsparse.resources.disk import lack_of_disk

        # With --common-columns, the run may use far fewer than this site offers.
        if self.folder and not job.common_columns:
            genotypes = bool(offer.alleles)
            if lack := lack_of_disk(job, offer.columns, self.folder, genotypes=genotypes):
                self._site.observer.warning(lack)

    def _keep(
        self, job: Job, columns: tuple[str, ...], table: Table, totalled: Sequence[str]
    ) -> None:
        file = self._site.file
        if not (self.folder and file and file.is_as_read) or isinstance(table.values, Compact):
            return
        positions = sorted({*table.named(columns), *table.named(totalled)})
        if job.person:
            table = _with_owners(table.keeping(positions), job.person)
            positions = list(range(len(table.names)))
        try:
            if key := kept_table.key_for(file.path, self.secret):
                kept_table.save(self.folder, key, columns, table, positions)
        except OSError as error:
            self._site.observer.warning(
                f"cannot write {self.folder / kept_table.FILE}: {error.strerror}. If this run is "
                "interrupted, resume it before upgrading fedsparse."
            )

    def judge(
        self,
        offer: Offer,
        job: Job,
        columns: Sequence[str],
        finish: Finish,
        rule: Standardise | None,
    ) -> None:
        """Look at the result through this site's own rows. Nothing of that is sent."""
        observer = self._site.observer
        own = site_effects.own_scores(offer, job, columns, finish, rule)
        if (filling := Filling.of(job, columns, offer.values(columns))).text:
            (observer.warning if filling.is_grave else observer.notice)(filling.text)
        # These figures have no noise, so a private run leaves them in no file.
        if job.privacy is None:
            self.note(own=own)
        # `run` has every site's figures after an exact run, and so says it better.
        if apart := site_effects.apart_from_the_others(own, job, finish, rule):
            observer.caution(apart)
        warn = observer.warning if self._site.name == job.sites[0] else observer.caution
        for warning in site_effects.in_one_region(offer.as_read, columns, finish.loadings):
            warn(warning)

    def judge_if_private(self, conversation: Conversation) -> None:
        """An exact conversation does this itself. A private one must not depend on it."""
        if self._sealed and self._table and conversation.finish:
            observer, job, columns = self._site.observer, conversation.job, conversation.columns
            with advice.for_the_operator_only(observer):
                offer = advice.own_rows(self._table, self._sealed, job)
                offer.tell_of_columns_left_out(columns, observer)
                self.judge(offer, job, columns, conversation.finish, None)


def _with_owners(table: Table, name: str) -> Table:
    """Each row's person as one more column. It holds numbers in place of their identifiers."""
    assert table.people is not None
    owners = np.where(table.people.owners == NOBODY, np.nan, table.people.owners)
    values = np.column_stack([dense(table.values), owners])
    return replace(table, names=[*table.names, name], values=values)
