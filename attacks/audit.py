"""The findings on one run, and the attacks that apply whatever its algorithm."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.facts import can_ask_for_all
from fedsparse.attacks.findings import VERDICTS, Adversary, Finding, Target, gravest
from fedsparse.attacks.methods import moments
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.methods.records import SECONDS, Rebuilder, Rebuilt
from fedsparse.attacks.outcomes import NotApplicableError, Stage, UnsettledError
from fedsparse.attacks.scoring.matrices import Scored, attempt, closest, score_matrix, sentence
from fedsparse.attacks.scoring.membership import score_membership
from fedsparse.attacks.scoring.moments import score_moments
from fedsparse.attacks.scoring.records import Sample, has_odd_rows, score_records
from fedsparse.attacks.scoring.truth import TOO_LARGE, Truth
from fedsparse.attacks.views.view import Public, View
from fedsparse.observer import Observer
from fedsparse.text import listing
from fedsparse.verification.verify import Record

MatrixAttacks = Mapping[str, Callable[[View], Iterable[Stage]]]

_ALIKE = 0.1
_SHOWN_FEATURES = 40
# A picture of a matrix made from fewer rows would come close to showing those rows.
_FEWEST_ROWS_SHOWN = 5
_ODD_ROWS = "gaps or unusual decimals single out a row of --data, which a better attack may rebuild"
_UNSEEN_ROWS = "after --centre site only --data can show whether an imputed value singles out a row"


@dataclass(frozen=True)
class Picture:
    site: str
    attack: str
    recovered: Array
    true: Array | None


@dataclass
class Audit:
    """Gathers the findings on one run."""

    record: Record
    truth: Truth
    observer: Observer
    record_seconds: float = SECONDS
    arguments: Sequence[str] = ()
    """The files and layout flags that would run the job again, if they are known."""
    findings: list[Finding] = field(default_factory=list)
    pictures: dict[str, Picture] = field(default_factory=dict)
    samples: list[Sample] = field(default_factory=list)

    @property
    def public(self) -> Public:
        return self.truth.public

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.truth.mismatched:
            found.append(
                f"The files given as --data for {listing(sorted(self.truth.mismatched))} do not "
                "add up to what the run sent. Scores against them are void."
            )
        if self.truth.large:
            found.append(
                "The tables are too large to expand. Errors in matrices are estimated, membership "
                "is tested on a sample of rows, and attacks that were cut short say so."
            )
        if unlike := [group for group, control in self.truth.controls.items() if not control.alike]:
            names = listing(dict.fromkeys(site for group in unlike for site in group))
            where = " at a single such site" if max(map(len, unlike)) == 1 else ""
            found.append(
                f"The outsiders at hand are unlike the people of {names}, so no test of who took "
                f"part{where} rests on them. Give each site's own held-out rows, as --holdout "
                "SITE=FILE."
            )
        alike = [
            f.site
            for f in self.findings
            if f.site and f.target == "gram" and f.baseline_error is not None
            if f.baseline_error < _ALIKE and not self.public.job.privacy
        ]
        if alike and len(self.public.job.sites) > 1:
            found.append(
                f"The matrix of {listing(dict.fromkeys(alike))} is within {_ALIKE:.0%} of the "
                "pooled one, up to size. Whoever learns the pooled matrix nearly has it."
            )
        for name, ledger in self.record.ledgers.items():
            if ledger.outcome is None:
                found.append(f"The ledger of {name!r} has no seal, so more may have been sent.")
        if self.public.finish is None:
            found.append("The run did not finish. The audit covers what was sent until it ended.")
        return found

    def attack(
        self, adversary: Adversary, view: View, attacks: MatrixAttacks, *, people: bool = True
    ) -> list[Scored]:
        """The matrix behind a view, and what follows from it for the `people` in the data."""
        self.observer.progress(f"{adversary}: attacking {listing(view.sites, 3)}")
        found = [
            score_matrix(
                self.blank(adversary, name, "gram", view), partial(a, view), view, self.truth
            )
            for name, a in attacks.items()
        ]
        self.findings += [scored.finding for scored in found]
        if people:
            self.people(adversary, view, found)
        for scored in found:
            self._picture(scored, view)
        return found

    def people(
        self,
        adversary: Adversary,
        view: View,
        found: Sequence[Scored],
        totals: ColumnMoments | None = None,
    ) -> None:
        blank = self.blank(adversary, "membership", "membership", view)
        self.findings.append(score_membership(blank, found, view, self.truth))
        self.records(adversary, view, found, totals)

    def set_up(
        self, adversary: Adversary, view: View, read: Callable[[], tuple[ColumnMoments, float]]
    ) -> None:
        blank = self.blank(adversary, "set-up", "moments", view)
        self.findings.append(score_moments(blank, read, view, self.truth))

    def blank(self, adversary: Adversary, attack: str, target: Target, view: View) -> Finding:
        site = view.sites[0] if len(view.sites) == 1 else None
        return Finding(site=site, adversary=adversary, attack=attack, target=target)

    def _picture(self, scored: Scored, view: View) -> None:
        site, estimate = scored.finding.site, scored.estimate
        if (
            site
            and estimate
            and scored.finding.verdict == "recovered"
            and site not in self.pictures
        ):
            true = self.truth.gram(view.sites) if self.truth.has_rows(view.sites) else None
            corner = estimate.corner(_SHOWN_FEATURES)
            rank = np.linalg.matrix_rank(corner, rtol=1e-5)
            if rank >= min(_FEWEST_ROWS_SHOWN, len(corner)):
                shown = true.corner(_SHOWN_FEATURES) if true else None
                self.pictures[site] = Picture(site, scored.finding.attack, corner, shown)

    def records(
        self,
        adversary: Adversary,
        view: View,
        found: Sequence[Scored],
        totals: ColumnMoments | None = None,
    ) -> None:
        """Whole rows, from the best of these matrices. `totals` replaces the view's own set-up."""
        blank = self.blank(adversary, "records", "record", view).having(records=0)
        scored, best, rule = Scored(blank), closest(found), self.public.rule
        verdict = gravest(s.finding for s in found)
        with attempt(scored, view, self.truth):
            if verdict == "not-applicable" or (view.masked and verdict != "recovered"):
                raise NotApplicableError("no matrix was recovered to take records from")
            if best is None or best.estimate is None or rule is None:
                raise UnsettledError("no attack gave a matrix to take records from")
            self.observer.progress(f"{adversary}: rebuilding records of {listing(view.sites, 3)}")
            if totals := totals or self._totals(view):
                centred = self.public.job.within_sites
                rebuild = self._rebuild.within_sites if centred else self._rebuild
                rebuilt = rebuild(best.estimate, rule, totals)
                if centred and not self.truth.has_rows(view.sites):
                    rebuilt = replace(rebuilt, unsettled=rebuilt.unsettled or _UNSEEN_ROWS)
            else:
                lack = "it lacks the site's own counts and sums, which an attacker might work out"
                rebuilt = Rebuilt(np.empty((0, rule.features)), None, unsettled=lack)
            if verdict != "recovered" and any(s.finding.verdict == "inconclusive" for s in found):
                poor = "it had only a poor matrix, as an attack on that did not settle"
                rebuilt = replace(rebuilt, unsettled=rebuilt.unsettled or poor)
            if verdict == "recovered" and not rebuilt.unsettled and has_odd_rows(view, self.truth):
                rebuilt = replace(rebuilt, unsettled=_ODD_ROWS)
            scored.finding, sample = score_records(blank, rebuilt, best.estimate, view, self.truth)
            self.samples += [sample] if sample else []
        self.findings.append(scored.finding)

    def _totals(self, view: View) -> ColumnMoments | None:
        if self.public.job.privacy:
            return moments.published(self.public)
        with suppress(NotApplicableError):
            return moments.read_set_up(view)[0]
        return None

    @cached_property
    def _rebuild(self) -> Rebuilder:
        return Rebuilder(self.record_seconds, partial(self.observer.progress, "reducing a lattice"))

    def at_worst(self, adversary: Adversary, view: View, found: Sequence[Scored]) -> bool:
        """For an adversary that can ask until it has the whole matrix, and so is judged on that.

        Where no attack got that far, the data give it the matrix. False if there was none to judge.
        """
        truth, totals, rule = self.truth, None, self.public.rule
        lacking = not any(scored.finding.verdict == "recovered" for scored in found)
        obtainable = not self.public.job.privacy and can_ask_for_all(self.public)
        if rule and lacking and obtainable and truth.has(view.sites) and not truth.mismatched:
            if truth.large:
                targets: dict[str, Target] = {"membership": "membership", "records": "record"}
                blanks = (self.blank(adversary, *pair, view) for pair in targets.items())
                self.findings += [blank.having(note=sentence(TOO_LARGE)) for blank in blanks]
                return True
            known = self.blank(adversary, "protocol", "gram", view).having(verdict="recovered")
            found = [Scored(known, truth.gram(view.sites))]
            totals = truth.moments(view.sites, rule.means)
        if found:
            self.people(adversary, view, found, totals)
        return bool(found)

    def state(self, facts: Iterable[Finding]) -> None:
        """Add each fact that no attack has shown already. It settles what attacks left open."""
        for fact in facts:
            about = fact.adversary, fact.site, fact.target
            same = [f for f in self.findings if (f.adversary, f.site, f.target) == about]
            if VERDICTS.index(gravest(same)) > VERDICTS.index(fact.verdict):
                if fact.verdict == "recovered":
                    # Beside the fact, a count of no records from an unrun attack would mislead.
                    unrun = [f for f in same if f.basis == "none" and f.attack == "records"]
                    self.findings = [f for f in self.findings if f not in unrun]
                self.findings.append(fact)
