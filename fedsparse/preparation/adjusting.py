"""--adjust: the covariates' effects are taken out of all other columns.

Between the counts and the spreads, the server sums the covariates, then the normal equations, and
hands out the slopes. From there on the sites use their residuals, plus each column's mean.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedsparse.admission import covariates, headers
from fedsparse.arrays import Array
from fedsparse.errors import InputError, ProtocolError
from fedsparse.observer import Observer
from fedsparse.preparation import centring, regression, site_centring, standardise
from fedsparse.preparation.offer import Offer
from fedsparse.preparation.step import (
    AddFlag,
    Memory,
    Objection,
    Pooled,
    Premises,
    Step,
    SumOverSites,
)
from fedsparse.protocol import limits
from fedsparse.protocol.adjustment import Adjustment, Design, Term
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query, Share
from fedsparse.protocol.regressing import Adjust, Regress, SumTerms
from fedsparse.protocol.result import Result
from fedsparse.protocol.session import Hello, Spread, Standardise
from fedsparse.secure_sum.exact_rows import ColumnSums, Integers, as_doubles, as_integers
from fedsparse.secure_sum.fixed_point import ExactRing
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.tables.table import Table
from fedsparse.text import counted, listing

# Under a name with one of these words, a category needs so many people on average.
_CODE_WORDS = {"id", "uuid", "nhs", "name", "number", "no", "nr"}
_PEOPLE_IF_CODED = 6
_PERSONAL_WORD = re.compile(r"mrn|ssn|dob|(sur|last|first|full)name")
# A covariate with no more categories than this is never taken for an identifier.
_FEW_LEVELS = 4
# A coefficient as text, with its comma. They may take half of a message's header.
_COEFFICIENT_BYTES = 25


class SettingApart(Step):
    """It comes before a dictionary, which leaves out the columns that are no features."""

    option = "adjust"

    def add_flags(self, add: AddFlag) -> None:
        meaning = "take these columns' effects out of all others, as age,sex,batch"
        add("--adjust", action="append", metavar="LIST", help=meaning)

    def as_flags(self, job: Job) -> list[str]:
        return [f"--adjust={','.join(job.adjust)}"]

    def renamed(self, table: Table, job: Job, observer: Observer, *, partly: bool) -> Table:
        return covariates.set_apart(table, job)

    def summary(self, job: Job) -> str:
        return f"adjusted for {listing(job.adjust, limits.COVARIATES)}"


class _Answers(centring.Sums):
    """It answers `Adjust` as it did the count."""

    def _design(self, terms: Sequence[Term]) -> Array:
        assert self.own.offer is not None
        return design_of(self.own.offer, self.own.columns, terms)

    def receive(self, query: Query[Any]) -> None:
        own, columns = self.own, self.own.values.shape[1]
        if isinstance(query, SumTerms):
            if not {term.covariate for term in query.terms} <= set(own.job.adjust):
                raise ProtocolError("it asks about a covariate that the job does not name")
        elif isinstance(query, Regress):
            standardise.require_possible_means(query.means)
            if not set(query.with_gaps) <= set(range(columns)) or _too_large(query):
                raise ProtocolError("the regression does not fit the job or the size limit")
            self._asked = query.design
        elif isinstance(query, Adjust):
            stated = self._stated = query.adjustment
            if (stated.columns, stated.terms) != (columns, self._asked.terms):
                raise ProtocolError("the coefficients are not for the run's terms and columns")
            assert own.offer is not None
            values = _by_coefficients(own.offer, own.columns, own.job, stated)
            within = site_centring.SiteCentring().as_summed
            own.go_on_with(within(values) if own.job.within_sites else values, values)

    def share(self, query: Query[Any]) -> Share:
        if isinstance(query, Adjust):
            return super().share(query)
        schema, exact = query.share(), self.exact_share(query)
        layout = schema.layout(query.share_sizes({"columns": self.own.values.shape[1]}))
        share: Share = schema(
            **{f.name: as_doubles(exact[f.name]).reshape(f.shape) for f in layout}
        )
        return share

    def exact_share(self, query: Query[Any]) -> Mapping[str, Integers]:
        if isinstance(query, SumTerms):
            return ColumnSums(self._design(query.terms)).totals()
        if not isinstance(query, Regress):
            return super().exact_share(query)
        own, gaps = self.own, query.with_gaps
        design = self._design(query.design.terms)
        design = regression.centred(design, regression.centres(design, query.design, own.job))
        gram, products = regression.normal_equations(own.values, design, gaps)
        if own.job.within_sites:
            within = regression.Sweep(as_doubles(gram), as_doubles(products), gaps).within()
            gram, products = (as_integers(each.ravel()) for each in within)
        spread = own.exact_sums.spread(query.means)
        return {"gram": gram.ravel(), "products": products.ravel(), **spread}

    def check_rule(self, rule: Standardise) -> Objection | None:
        if rule.adjustment != self._stated:
            raise ProtocolError("it states other coefficients than those that the sites applied")
        return None


class Adjusting(Step):
    option = "adjust"
    requests = (SumTerms, Regress, Adjust)
    answers = _Answers

    def is_on(self, job: Job) -> bool:
        return bool(job.adjust) and job.privacy is None

    def as_flags(self, job: Job) -> list[str]:
        return []

    def prepare(self, offer: Offer, job: Job, premises: Premises) -> Offer:
        table, observer = offer.as_read, premises.observer
        for name in table.covariates:
            _require_usable(table, name, job)
        offer = self.repeat(offer, job, (), observer)
        fates = {"drop": "whose rows are dropped", "mean": "filled with the mean"}
        covariates.tell(table, observer, fates.get(job.missing, ""))
        design = design_of(offer, offer.columns, regression.terms_of(table, job))
        if len(
            rows := np.flatnonzero(regression.singled_out(regression.with_gap_indicators(design)))
        ):
            first = np.flatnonzero(offer.used_rows(offer.columns))[rows[0]]
            observer.warning(
                f"the covariates single out {len(rows):,} of this site's rows, first "
                f"{table.sample_word} {offer.table.place(first)}, as a category with one person or "
                "a lone gap does. Whoever gets this site's own sums can rebuild that whole record. "
                "If no other site has such a person, the result's coefficients can show it to any "
                "reader. Group rare categories and fill such gaps, or use --epsilon."
            )
        return offer

    def repeat(
        self, offer: Offer, job: Job, memories: Sequence[Memory], observer: Observer
    ) -> Offer:
        table = offer.as_read
        if job.missing != "drop" or not table.covariates:
            return offer
        present = {n: [c if c is None else 0.0 for c in own] for n, own in table.covariates.items()}
        terms = [Term(covariate=name) for name in present]
        design = regression.design_matrix(replace(table, covariates=present), terms)
        return replace(offer, lacking=base.incomplete(design))

    def ask(self, pooled: Pooled, job: Job, summed: SumOverSites) -> None:
        totals = pooled.totals
        query = Regress(
            design=_design(pooled.first_request.terms, summed),
            with_gaps=tuple(np.flatnonzero(totals.counts < totals.rows).tolist()),
            means=standardise.pooled_means(totals),
        )
        if _too_large(query):
            raise InputError(
                f"Regressing {len(query.means):,} columns, {len(query.with_gaps):,} of them with "
                f"gaps, on {len(query.design.terms)} categories and quantities takes too large a "
                "message. Use fewer --columns or categories, or --missing drop."
            )
        sums = summed(query).total
        slopes, explained = regression.Sweep(sums.gram, sums.products, query.with_gaps).solve()
        scatter = Spread(deviations=sums.deviations, squares=sums.squares)
        squares = standardise.corrected(query.means, totals.counts, scatter)[1]
        # What is left of such a column is rounding, which scaling would blow up.
        determined = (squares > 0) & (squares - explained < regression.DETERMINED * squares)
        pooled.adjustment = Adjustment(
            **dict(query.design),
            coefficients=np.where(squares > 0, slopes, 0.0).tolist(),
            explained=tuple(np.flatnonzero(determined).tolist()),
        )
        pooled.totals = summed(Adjust(adjustment=pooled.adjustment)).total

    def disclosures(self, job: Job) -> list[str]:
        whose = "pooled" if job.secure_aggregation else "site's own"
        return [
            "To the server: which categories of the covariates this site has, unless a dictionary "
            "lists them. To all parties: those of all sites together.",
            f"To the server: the {whose} count of each category, and each column's sums by "
            "category and against each quantity. So it can work out the unadjusted matrix, and the "
            "covariates of anyone who stands alone in a column, even a screened one.",
            "To all parties and every reader: the covariates' pooled means, and each column's "
            "coefficients. They show the size and the average record of each category, even if "
            "it is small or only this site has it.",
            "To a server that misstates those means or coefficients: the whole record of anyone "
            "whose covariates no one else shares, as with an exact age.",
        ]

    def board_warnings(
        self, job: Job, names: Sequence[str], table: Values, rehearsed: Result | None
    ) -> Iterable[str]:
        if self.is_on(job):
            yield (
                "Adjusting hides nothing from the coordinator, so the rehearsal is on the "
                "unadjusted values. The study also sends totals for each category, and publishes "
                "each covariate's effects. No attack here tests those."
            )

    def result_warnings(self, result: Result) -> list[str]:
        fit = result.adjustment
        if not (fit and fit.explained):
            return []
        names = listing(result.features[j] for j in fit.explained)
        return [f"the covariates determine {names}, which adjusting makes constant"]


def _require_usable(table: Table, name: str, job: Job) -> None:
    cells = table.covariates[name]
    words = [row for row, cell in enumerate(cells) if isinstance(cell, str)]

    def fault(row: int, complaint: str) -> InputError:
        place = f"{table.sample_word} {table.place(row)}"
        return InputError(f"{table.source}: the covariate {name!r} in {place} {complaint}")

    if words and any(isinstance(cell, float) for cell in cells):
        raise fault(
            words[0],
            f"is {cells[words[0]]!r:.60}, and in others a number. Correct it, mark it as missing "
            "with --na, or list all its levels in a --dictionary.",
        )
    if job.missing == "error" and None in cells:
        raise fault(cells.index(None), "is missing. Pass --missing mean or --missing drop.")
    owners = _owners(table)
    people = Counter(level for level, _ in {(cells[row], owners[row]) for row in words})
    lone = list(people.values()).count(1)
    least = max(map(_least_people_a_level, covariates.spellings_of(name, job)))
    by_count = lone > max(len(people) / 2, _FEW_LEVELS)
    if by_count or len(people) > max(people.total() / least, _FEW_LEVELS):
        by_name = not by_count and 2 * len(people) <= people.total()
        raise InputError(
            f"{table.source}: {name!r} has {len(people):,} categories in {len(words):,} rows. "
            "Their names and sums would give those people away. Group them, or take it out of "
            f"--adjust.{' If it is only named like an identifier, rename it.' * by_name}"
        )


def _owners(table: Table) -> Sequence[object]:
    """Whose each row is, by --person or else by a column that is named as people's identifiers."""
    if table.people:
        return list(table.people.owners.tolist())
    names = [*table.labels, *(table.names[j] for j in table.unsuited)]
    name = next(filter(headers.names_a_person, names), None)
    labels = map(str, table.labels_in(name)) if name else [""] * len(table.values)
    return [row if label in ("", "nan", "NA") else label for row, label in enumerate(labels)]


def _least_people_a_level(name: str) -> float:
    """On average. A file need not show which rows are one person's, so the name counts too."""
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    personal = (headers.is_word_for_a_person(w) or _PERSONAL_WORD.fullmatch(w) for w in words)
    if headers.names_a_person(name) or any(personal):
        return math.inf
    return _PEOPLE_IF_CODED if words & _CODE_WORDS else 2


def terms_of_all(hellos: Iterable[Hello], job: Job) -> tuple[Term, ...]:
    terms = {term for hello in hellos for term in hello.terms}
    for name in job.adjust:
        levels = {term.level for term in terms if term.covariate == name}
        if not levels:
            raise InputError(f"No site has a value for {name!r}. Take it out of --adjust.")
        if None in levels and len(levels) > 1:
            raise InputError(
                f"The covariate {name!r} holds numbers at some sites and words at others. Give its "
                "levels in a --dictionary, or map a site's words with --recode."
            )
    if not {term.covariate for term in terms} <= set(job.adjust):
        raise ProtocolError("A site offered a covariate that the job does not name.")
    ordered = sorted(terms, key=lambda term: (job.adjust.index(term.covariate), term.level or ""))
    regression.require_few(ordered, "At all sites together")
    return tuple(ordered)


def _design(terms: Sequence[Term], summed: SumOverSites) -> Design:
    """It stops before any column is summed over a category of one."""
    if not terms:
        raise ProtocolError("the roster names no term of the covariates")
    totals = summed(SumTerms(terms=tuple(terms))).total
    is_level = np.array([term.level is not None for term in terms])
    held = np.flatnonzero(np.where(is_level, totals.sums, totals.counts) > 0).tolist()
    if alone := [terms[j] for j in held if is_level[j] and totals.sums[j] <= 1]:
        raise InputError(
            f"Only one person has {alone[0].level!r:.60} for {alone[0].covariate!r} "
            f"({counted(len(alone), 'such case')}), and the coefficients would publish their whole "
            "record. Merge that category with another, or mark it as missing with --na."
        )
    if not held:
        raise InputError("No row that is used has a covariate. Check --adjust and --missing.")
    means = totals.sums[held] / totals.counts[held]
    return Design(terms=tuple(terms[j] for j in held), means=tuple(means.tolist()))


def _too_large(query: Regress) -> bool:
    """A site works its sums out exactly, and so at this size, even if it sends them unmasked."""
    columns = len(query.means)
    layout = query.share().layout(query.share_sizes({"columns": columns}))
    words = sum(int(np.prod(field.shape)) for field in layout)
    text = _COEFFICIENT_BYTES * columns * len(query.design.terms)
    return 8 * ExactRing.WORDS * words > limits.MESSAGE_BYTES or text > limits.HEADER_BYTES / 2


def design_of(offer: Offer, columns: Sequence[str], terms: Sequence[Term]) -> Array:
    """For the rows that a run on these columns uses."""
    return regression.design_matrix(offer.as_read, terms)[offer.used_rows(columns)]


def _by_coefficients(offer: Offer, columns: Sequence[str], job: Job, stated: Adjustment) -> Values:
    design = design_of(offer, columns, stated.terms)
    about = regression.centres(design, stated, job)
    return regression.adjusted(offer.values(columns), design, about, stated, range(len(columns)))


def as_adjusted(offer: Offer, columns: Sequence[str], job: Job, rule: Standardise | None) -> Values:
    """A site's values on all the run's columns. A private run's go by the site's own fit."""
    if job.adjust and not offer.as_read.covariates:
        raise InputError("The run had --adjust, so its rows need their covariates. Give files.")
    if rule and rule.adjustment:
        return _by_coefficients(offer, columns, job, rule.adjustment)
    if not (job.adjust and job.privacy):
        return offer.values(columns)
    design = design_of(offer, columns, regression.terms_of(offer.as_read, job))
    return regression.by_own_fit(offer.values(columns), design)


def term_means(offer: Offer, columns: Sequence[str], job: Job, rule: Standardise | None) -> Array:
    """A site's own, where it has centred its covariates on those."""
    if not (job.within_sites and rule and rule.adjustment):
        return np.empty(0)
    return site_centring.own_means(design_of(offer, columns, rule.adjustment.terms))
