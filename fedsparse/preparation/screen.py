"""--screen: leave out every column in which one row stands far out.

The server states the pooled sums, and each site counts its rows that stand out by them. Under
secure aggregation the sites also check that statement together: see `screen_checks.py`.
"""

from argparse import BooleanOptionalAction
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.errors import InputError, ProtocolError
from fedsparse.observer import Observer
from fedsparse.preparation import far_out, screen_checks, site_centring, standardise
from fedsparse.preparation.step import AddFlag, Answers, Objection, Pooled, Step, SumOverSites
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Query, Share
from fedsparse.protocol.result import Result
from fedsparse.protocol.session import Dominance, Masked, Screen, Spread, Standardise
from fedsparse.secure_sum.exact_rows import Integers, as_integers
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.text import counted, listing

# No table has more rows, so no honest sum exceeds this many of the largest squares.
_MOST_ROWS = 1e20
# The server and a site work the rule out from the same doubles, but perhaps on other machines.
_SAME_RULE = 1e-9


class _Answers(Answers):
    def receive(self, query: Query[Any]) -> None:
        assert isinstance(query, Screen)
        self._stated, self._history = query, self.own.history
        means, squares = _moments(query, self.own.centre)
        limit = np.sqrt(far_out.SHARE * np.where(squares > 0, squares, np.inf))
        self._counts = base.total(self.own.values, lambda x, j: np.abs(x - means[j]) > limit[j])

    def share(self, query: Query[Any]) -> Share:
        return Dominance(checks=np.zeros(limits.CHECKS), counts=self._counts)

    def exact_share(self, query: Query[Any]) -> Mapping[str, Integers]:
        sums = self.own.exact_sums.totals() | self.own.exact_sums.spread(self.own.centre)
        checks = screen_checks.combinations(sums, self._stated, self._history)
        return {"checks": checks, "counts": as_integers(self._counts)}

    def signed(self, masked: Masked) -> Masked:
        return screen_checks.sign(masked, self.own.identity, self._history)

    def check_rule(self, rule: Standardise) -> Objection | None:
        own = self.own
        _require_follows(rule, self._stated, own.centre, own.job)
        if own.job.secure_aggregation:
            screen_checks.check(rule.attestations, own.certificates, self._stated, self._history)
        if not self._counts[rule.scales != 0].any():
            return None
        if not own.job.secure_aggregation:
            raise ProtocolError("it keeps a column that the screen must leave out")
        # An open refusal would tell the server which site holds the rare value.
        return Objection("kept a column that the screen must leave out", withhold=True)


class Screening(Step):
    option = "screen"
    requests = (Screen,)
    answers = _Answers
    protection = "the screen"

    def add_flags(self, add: AddFlag) -> None:
        meaning = "leave out columns that one row dominates"
        add("--screen", action=BooleanOptionalAction, help=meaning)

    def as_flags(self, job: Job) -> list[str]:
        """Whoever suggests another run chooses its protection."""
        return []

    def ask(self, pooled: Pooled, job: Job, summed: SumOverSites) -> None:
        stated = Screen(
            rows=round(float(pooled.totals.rows)),
            counts=pooled.totals.counts,
            deviations=pooled.spread.deviations,
            squares=pooled.spread.squares,
        )
        found = summed(stated)
        # A gossiping peer's own rows count, whatever the others have done to the sum.
        counts = found.total.counts + (found.own.counts if found.own else 0)
        rule, pooled.variances = _rule_without(np.flatnonzero(counts), stated, pooled.centre, job)
        attestations = tuple(map(screen_checks.of, found.masked))
        pooled.rule = rule.model_copy(update={"attestations": attestations})

    def disclosures(self, job: Job) -> list[str]:
        return ["To all parties: in which columns one row stands far out."]

    def outcome(self, rule: Standardise) -> str:
        return f"The screen left out {counted(len(rule.screened), 'column')}."

    def result_warnings(self, result: Result) -> list[str]:
        names = listing(result.screened_features)
        return (
            [f"left out by the screen, as one row stands far out in each: {names}"] if names else []
        )

    def warn_site(
        self,
        observer: Observer,
        job: Job,
        names: Sequence[str],
        table: Values,
        rule: Standardise | None,
    ) -> None:
        if job.centre == "site":
            table = site_centring.SiteCentring().as_summed(table)
        exposed = listing(names[j] for j in far_out.columns(table, rule, scaled=job.scale))
        if exposed and job.screen and rule is None:
            observer.notice(
                f"unless other sites' rows stand out too, the screen leaves out {exposed}"
            )
        elif exposed and not job.screen:
            pooled = "" if rule and job.scale else ", unless other sites have such values too"
            observer.warning(
                f"one of this site's rows stands far out in {exposed}. That can give away the "
                f"row's whole record{pooled}. --screen leaves such columns out."
            )

    def board_warnings(
        self, job: Job, names: Sequence[str], table: Values, rehearsed: Result | None
    ) -> Iterator[str]:
        exposed = [names[j] for j in far_out.columns(table, None, scaled=job.scale)]
        screened = rehearsed.screened_features if rehearsed else ()
        if screened:
            yield (
                f"One person stands far out in {listing(screened, 20)}, which could give away "
                "their whole record. Do not count on the study's screen here. It leaves a column "
                "out only if the person stands out among all sites' rows, and all parties then "
                "learn that someone does, and the column's average. If other sites have such "
                "values too, the column stays in. Whoever then gets this site's own totals, as "
                f"{_who_gets_a_sites_sums(job)} can, can rebuild that record. Leaving the column "
                "out, by the study or by this site's policy, removes this route to it. Only "
                "differential privacy limits what is learned about a person."
            )
        if rest := listing((name for name in exposed if name not in screened), 20):
            fate = "The study has no screen, so that could give away their whole record."
            if job.screen:
                fate = "The study's screen keeps that, unless it is so among all sites' rows too."
            yield f"Among this site's rows, one person stands far out in {rest}. {fate}"


def _who_gets_a_sites_sums(job: Job) -> str:
    if job.secure_aggregation:
        return "all the other parties together"
    return "its neighbours" if job.peers else "the coordinator"


def _moments(stated: Screen, centre: Array) -> tuple[Array, Array]:
    """The means, and the sums of squares about them, that follow from the server's statement."""
    largest = max(np.abs(stated.deviations).max(), stated.squares.max())
    counts_fit = 0 <= stated.counts.min() <= stated.counts.max() <= stated.rows
    sums_fit = stated.squares.min() >= 0 and largest < _MOST_ROWS * limits.MAGNITUDE**2
    if not (counts_fit and sums_fit):
        raise ProtocolError("no table has these counts and sums")
    scatter = Spread(deviations=stated.deviations, squares=stated.squares)
    return standardise.corrected(centre, stated.counts, scatter)


def _rule_without(
    left_out: NDArray[np.intp], stated: Screen, centre: Array, job: Job
) -> tuple[Standardise, Array]:
    """The rule, and the variances. These columns' means go too, as a mean can show a rare value."""
    means, squares = _moments(stated, centre)
    means[left_out] = squares[left_out] = 0
    if len(left_out) and np.count_nonzero(squares) < job.components:
        raise InputError(
            f"--screen leaves {np.count_nonzero(squares)} column(s) for {job.components} "
            f"component(s): in {len(left_out)}, one of the {stated.rows} rows stands out. Add "
            "rows, or ask for fewer --components."
        )
    rule, variances = standardise.scaling(stated.rows, means, squares, scale=job.scale)
    return rule.model_copy(update={"screened": tuple(left_out.tolist())}), variances


def _require_follows(rule: Standardise, stated: Screen, centre: Array, job: Job) -> None:
    """By what is public alone."""
    try:
        due = _rule_without(np.array(rule.dropped, np.intp), stated, centre, job)[0]
    except (InputError, IndexError):
        raise ProtocolError("the screen leaves out columns that it cannot") from None
    ours, theirs = (np.r_[r.rows, r.total_variance, r.means, r.scales] for r in (due, rule))
    if not np.allclose(ours, theirs, rtol=_SAME_RULE, atol=0):
        raise ProtocolError("the means and scales are not those that were screened")
    # About a far centre, the sums that the sites check would say little of the true spread.
    far = stated.deviations**2 / np.maximum(stated.counts, 1) > stated.squares / 2
    if job.secure_aggregation and far[rule.scales != 0].any():
        raise ProtocolError("the means that were sent first were not the pooled ones")
