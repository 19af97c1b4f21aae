"""The preparation steps in their order, and the ways to go through them.

The run, `check`, `transform`, the estimator, the review and the audit all use this one list.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from fedsparse.observer import Observer
from fedsparse.preparation import (
    adjusting,
    centring,
    choosing,
    dictionary,
    filters,
    gaps,
    long,
    person,
    scaling,
    screen,
    site_centring,
    transform,
)
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import (
    Answers,
    Memory,
    OwnRows,
    Pooled,
    Premises,
    Step,
    SumOverSites,
)
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query
from fedsparse.protocol.session import Count
from fedsparse.tables.base import Values
from fedsparse.tables.table import Table

STEPS: tuple[Step, ...] = (
    person.Identifying(),
    adjusting.SettingApart(),
    long.Widening(),
    dictionary.Dictionary(),
    choosing.Choosing(),
    transform.Transform(),
    person.Averaging(),
    gaps.Gaps(),
    site_centring.SiteCentring(),
    centring.Counting(),
    adjusting.Adjusting(),
    centring.Centring(),
    scaling.Scaling(),
    screen.Screening(),
    filters.Filters(),
)


def of(job: Job) -> list[Step]:
    return [step for step in STEPS if step.is_on(job)]


def renamed(table: Table, job: Job, observer: Observer, *, partly: bool = False) -> Table:
    """A file's table under the job's names. `repeat` takes such a table."""
    for step in of(job):
        table = step.renamed(table, job, observer, partly=partly)
    return table


def prepare(table: Table, job: Job, premises: Premises) -> Offer:
    """A site's offer for a new run."""
    table = renamed(table, job, premises.observer)
    offer = Offer((), table, as_read=table)
    for step in of(job):
        offer = step.prepare(offer, job, premises)
    return offer


def repeat(
    table: Table, columns: Sequence[str], job: Job, memories: Sequence[Memory], observer: Observer
) -> Offer:
    """These columns, prepared as they were at the sites whose `memories` are at hand."""
    offer = Offer(tuple(columns), table, as_read=table)
    for step in of(job):
        offer = step.repeat(offer, job, memories, observer)
    return offer


def as_summed(values: Values, job: Job) -> Values:
    """A site's values on the run's rows and columns, as they enter its sums."""
    for step in of(job):
        values = step.as_summed(values)
    return values


def requests(job: Job) -> list[type[Query[Any]]]:
    """Those of a run without --epsilon, in their order."""
    return [request for step in of(job) for request in step.requests]


def ask(first_request: Count, job: Job, summed: SumOverSites) -> Pooled:
    """The server's side of the set-up."""
    pooled = Pooled(first_request)
    for step in of(job):
        step.ask(pooled, job, summed)
    pooled.rule = pooled.rule.model_copy(update={"adjustment": pooled.adjustment})
    return pooled


class SetUp:
    """A site's side of the set-up."""

    def __init__(self, own: OwnRows) -> None:
        self.own = own
        self.all = {step: step.answers(own) for step in of(own.job)}

    def answers_to(self, query: Query[Any]) -> Answers | None:
        return next((a for step, a in self.all.items() if type(query) in step.requests), None)


def on_prepared_tables(job: Job) -> Job:
    """The same job, for tables that have been through `prepare` already."""
    job = job.model_copy(update={"centre": "site"}) if job.within_sites else job
    return _cleared(job, (option for step in STEPS for option in step.applied_once()))


def without_optional_requests(job: Job) -> Job:
    return _cleared(job, (step.option for step in STEPS if step.option and step.requests))


def _cleared(job: Job, options: Iterable[str]) -> Job:
    return job.model_copy(update={name: Job.model_fields[name].default for name in options})
