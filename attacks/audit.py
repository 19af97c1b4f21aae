"""The findings on one run, and the attacks that apply whatever its algorithm."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.findings import Adversary, Finding, Target
from fedsparse.attacks.methods import moments, published
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.outcomes import Stage
from fedsparse.attacks.scoring.matrices import Scored, score_matrix
from fedsparse.attacks.scoring.people import score_difference, score_membership, score_moments
from fedsparse.attacks.scoring.truth import Truth
from fedsparse.attacks.views.view import Public, View
from fedsparse.ledger.verify import Record
from fedsparse.observer import Observer
from fedsparse.text import listing

MatrixAttacks = Mapping[str, Callable[[View], Iterable[Stage]]]

_ALIKE = 0.1
_SHOWN_FEATURES = 40
# A picture of a matrix made from fewer rows would come close to showing those rows.
_FEWEST_ROWS_SHOWN = 5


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
    findings: list[Finding] = field(default_factory=list)
    pictures: dict[str, Picture] = field(default_factory=dict)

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

    def attack(self, adversary: Adversary, view: View, attacks: MatrixAttacks) -> list[Scored]:
        """The matrix behind a view, and what follows from it for the people in the data."""
        self.observer.progress(f"{adversary} against {listing(view.sites, 3)}")
        found = [
            score_matrix(
                self.blank(adversary, name, "gram", view), partial(a, view), view, self.truth
            )
            for name, a in attacks.items()
        ]
        blank = self.blank(adversary, "membership", "membership", view)
        self.findings += [scored.finding for scored in found]
        self.findings.append(score_membership(blank, found, view, self.truth))
        for scored in found:
            self._picture(scored, view)
        return found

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
            true = self.truth.gram(view.sites) if self.truth.has(view.sites) else None
            corner = estimate.corner(_SHOWN_FEATURES)
            rank = np.linalg.matrix_rank(corner, rtol=1e-5)
            if rank >= min(_FEWEST_ROWS_SHOWN, len(corner)):
                shown = true.corner(_SHOWN_FEATURES) if true else None
                self.pictures[site] = Picture(site, scored.finding.attack, corner, shown)

    def outsiders(self, other: Public | None) -> None:
        """A reader of the result, and a site that is told the same and every round's loadings."""
        pooled = View(self.public, self.public.job.sites, False, [])

        def guess() -> list[Stage]:
            return [Stage(1, 0, published.guess(self.public))]

        blank = self.blank("reader", "published-result", "gram", pooled)
        reader = score_matrix(blank, guess, pooled, self.truth).finding
        as_site = reader.having(
            adversary="site",
            verdict="inconclusive" if reader.verdict == "not-recovered" else reader.verdict,
            note="A site also sees every request, which this attack does not use. Assume that it "
            "can learn whatever the server learns about the pooled data.",
        )
        views = [pooled, *([View(other, other.job.sites, False, [])] if other else [])]
        blank = self.blank("reader", "differencing", "record", pooled)
        told = score_difference(blank, lambda v: moments.published(v.public), views, self.truth)
        self.findings += [reader, as_site, told]
        job = self.public.job
        if len(job.sites) == 2 and not (job.privacy or job.peers):
            self._by_subtraction(*job.sites)
            self._by_subtraction(*reversed(job.sites))

    def _by_subtraction(self, target: str, own: str) -> None:
        """Of two sites, each learns about the other whatever it learns about both."""
        view = View(self.public, (target,), False, [])
        note = "With two sites, each can subtract its own part from what it learns about both."
        found = self.blank("site", "set-up", "moments", view)
        if self.truth.has([target, own]):
            pooled = moments.published(self.public)
            rest = pooled.minus(ColumnMoments.of_table(self.truth.tables[own], pooled.centre))
            scored = score_moments(found, lambda: (rest, np.inf), view, self.truth)
            found = found if scored.verdict == "not-recovered" else scored
        matrix = self.blank("site", "published-result", "gram", view)
        self.findings += [found.having(note=note), matrix.having(note=note)]
