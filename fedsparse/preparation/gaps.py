"""--missing: what a gap does to its row. A gap that stays takes the pooled mean when centred."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fedsparse.admission import choosing
from fedsparse.data import odd_rows
from fedsparse.observer import Observer
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import AddFlag, Memory, Premises, Step
from fedsparse.protocol.job import Job
from fedsparse.protocol.result import Result
from fedsparse.protocol.session import Standardise
from fedsparse.tables.base import Values
from fedsparse.text import listing


class Gaps(Step):
    goes_with_noise = True

    def add_flags(self, add: AddFlag) -> None:
        add("--missing", choices=("mean", "drop", "error"), help="missing values (default mean)")

    def as_flags(self, job: Job) -> list[str]:
        return ["--missing", "drop"] if job.missing == "drop" else []

    def prepare(self, offer: Offer, job: Job, premises: Premises) -> Offer:
        offer.table.matrix(offer.positions, job.missing)  # Raises for a cell that is unusable.
        treatment: str = "site" if job.centre == "site" and job.missing == "mean" else job.missing
        treatment = "fitted" if job.adjust and job.missing == "mean" else treatment
        for notice in offer.table.notices(offer.positions, treatment):
            premises.observer.notice(notice)
        complete_in = choosing.complete_in(job, offer.columns, under_study=premises.under_study)
        return replace(offer, missing=job.missing, complete_in=complete_in)

    def repeat(
        self, offer: Offer, job: Job, memories: Sequence[Memory], observer: Observer
    ) -> Offer:
        remembered = memories[0].complete_in if memories else ()
        held = offer.table.find(remembered, required=False)
        complete_in = tuple(offer.table.names[j] for j in held)
        return replace(offer, missing=job.missing, complete_in=complete_in)

    def warn_site(
        self,
        observer: Observer,
        job: Job,
        names: Sequence[str],
        table: Values,
        rule: Standardise | None,
    ) -> None:
        for warning in _singled_out(names, table):
            observer.warning(warning)

    def board_warnings(
        self, job: Job, names: Sequence[str], table: Values, rehearsed: Result | None
    ) -> Iterator[str]:
        return _singled_out(names, table)


def _singled_out(names: Sequence[str], table: Values) -> Iterator[str]:
    """Rows that exact sums can give away through their gaps, or through imputed values."""
    if not len(table):
        return
    harm = "Exact sums can give away such a row's other values, even if they are masked."
    limit = "Only --epsilon limits what is learned about a person."
    if (gaps := odd_rows.by_gaps(table)).rows:
        yield (
            f"the gaps in {listing(names[j] for j in gaps.columns)} single out {gaps.rows:,} of "
            f"this site's rows. {harm} Use --missing drop, or delete the rows that have gaps, or "
            f"fill each gap with a value that has the column's usual decimals. {limit}"
        )
    if (odd := odd_rows.by_decimals(table)).rows:
        yield (
            f"values with unusual decimals in {listing(names[j] for j in odd.columns)} single out "
            f"{odd.rows:,} of this site's rows, as imputed values do. {harm} Round each such "
            f"value to its column's usual decimals. {limit}"
        )
