"""Verdicts on what the set-up rounds give away."""

from collections.abc import Callable

from fedsparse.attacks.findings import Finding
from fedsparse.attacks.methods import moments
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.scoring.matrices import Scored, attempt, by_error, finite
from fedsparse.attacks.scoring.truth import Truth, units
from fedsparse.attacks.views.view import View

# True set-up messages agree with each other to this, and masked ones do not.
_CONSISTENT = 1e-6


def score_moments(
    finding: Finding, attack: Callable[[], tuple[ColumnMoments, float]], view: View, truth: Truth
) -> Finding:
    scored = Scored(finding)
    with attempt(scored, view, truth):
        found, check = attack()
        finding = finding.having(rounds_used=2, self_check_error=finite(check))
        if truth.has(view.sites):
            known, sizes = moments.published(view.public), units(view.public)
            target = truth.moments(view.sites, known.centre)
            error = finite(found.error(target, sizes))
            baseline = 1.0 if finding.site is None else finite(known.error(target, sizes))
            scored.finding = finding.having(
                basis="data",
                verdict=by_error(error, baseline),
                relative_error=error,
                baseline_error=baseline,
            )
        else:
            verdict = "recovered" if check < _CONSISTENT else "not-recovered"
            scored.finding = finding.having(basis="self-check", verdict=verdict)
    return scored.finding
