"""Verdicts on whether an adversary can tell who is in the data."""

from collections.abc import Sequence

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.findings import Finding, Verdict
from fedsparse.attacks.methods import membership, published
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, UnsettledError
from fedsparse.attacks.scoring.matrices import Scored, attempt, closest, sentence
from fedsparse.attacks.scoring.truth import TOO_LARGE, Truth
from fedsparse.attacks.views.view import View
from fedsparse.protocol.session import Count

FEWEST_OUTSIDERS = 10
WITHOUT_A_HOLDOUT = (
    "Members were told from the other sites' rows. Unlike sites make that easier; --holdout gives "
    "a fairer test."
)
_MOST_RECORDS = 20_000
_FALSE_ALARMS = 0.01
# A test works if it finds this share of the members, or if its area under the curve is this large.
_WORKS = 0.9
# To beat the baseline, an area must exceed it by this much, and by this many standard errors.
_LEAST_MARGIN, _STANDARD_ERRORS = 0.05, 3
_POINTS_SHOWN = 100


def score_membership(
    finding: Finding, found: Sequence[Scored], view: View, truth: Truth
) -> Finding:
    """On the matrices that the other attacks found from the same view."""
    scored = Scored(finding)
    with attempt(scored, view, truth):
        if view.masked and not any(s.finding.verdict == "recovered" for s in found):
            raise NotApplicableError("no matrix was recovered to test records against")
        best = closest(found)
        estimates = [best.estimate] if best and best.estimate else []
        exact = best is not None and best.finding.verdict == "recovered"
        if not exact and (span := membership.warm_up_span(view)):
            estimates.append(span)
        if not estimates:
            raise UnsettledError("no attack gave a matrix to test records against")
        finding = finding.having(rounds_used=best.finding.rounds_used if best else 0)
        if truth.has(view.sites) and len(truth.outsiders(view.sites)) >= FEWEST_OUTSIDERS:
            scored.finding = allowing_for_a_sample(
                _by_records(finding, estimates, view, truth), truth
            )
        elif exact and _spans_few_rows(estimates[0], view):
            scored.finding = finding.having(
                basis="self-check",
                verdict="recovered",
                note="The recovered matrix has fewer rows behind it than features, so a record is "
                "in its range just if it is one of them, or a combination of them.",
            )
        else:
            raise UnsettledError("scoring it needs --data, and rows from outside (--holdout)")
        unsettled = not exact and any(s.finding.verdict == "inconclusive" for s in found)
        if unsettled and scored.finding.verdict == "not-recovered":
            raise UnsettledError("it had only a poor matrix, as an attack on that did not settle")
    return scored.finding


def allowing_for_a_sample(finding: Finding, truth: Truth) -> Finding:
    """A test on all rows might have shown what one on a few did not."""
    if truth.thinned and finding.verdict == "not-recovered":
        return finding.having(verdict="inconclusive", note=sentence(TOO_LARGE))
    return finding


def _spans_few_rows(estimate: Estimate, view: View) -> bool:
    totals = view.first(Count)
    return (float(totals.rows) if totals else len(estimate.eigen[0])) < len(estimate.left)


def sampled(truth: Truth, sites: Sequence[str]) -> tuple[Array, Array]:
    """Members' and outsiders' rows, standardised and shuffled."""
    rng = np.random.default_rng(0)
    inside, outside = truth.some_rows(sites), truth.outsiders(sites)
    inside, outside = (
        rows[rng.permutation(len(rows))[:_MOST_RECORDS]] for rows in (inside, outside)
    )
    return truth.standardised(inside), truth.standardised(outside)


def _by_records(finding: Finding, estimates: list[Estimate], view: View, truth: Truth) -> Finding:
    inside, outside = sampled(truth, view.sites)
    few_rows = min(sum(len(truth.tables[s]) for s in view.sites), _MOST_RECORDS) < len(
        estimates[0].left
    )

    def test(estimate: Estimate) -> tuple[Array, Array]:
        return (
            membership.scores(estimate, inside, few_rows=few_rows),
            membership.scores(estimate, outside, few_rows=few_rows),
        )

    # What the same test makes of matrices that the adversary is taken to know anyway.
    known = [published.guess(view.public)] if view.public.finish else []
    everyone = view.public.job.sites
    if view.sites != everyone and truth.has_rows(everyone):
        known.append(truth.gram(everyone))
    note = "Members were told from the held-out rows."
    if truth.holdout is None:
        note = WITHOUT_A_HOLDOUT
    return judge(finding, list(map(test, estimates)), list(map(test, known)), note)


def judge(
    finding: Finding,
    tests: Sequence[tuple[Array, Array]],
    baselines: Sequence[tuple[Array, Array]],
    note: str,
) -> Finding:
    """By the best of the tests. Each is the scores of the members and those of the outsiders."""
    inside, outside = max(tests, key=lambda scores: _roc(*scores)[0])
    area, false, true = _roc(inside, outside)
    baseline = max([0.5, *(_roc(*scores)[0] for scores in baselines)])
    caught = float(true[false <= _FALSE_ALARMS].max())
    # Of the area under chance, as in the Mann-Whitney test.
    variance = (len(inside) + len(outside) + 1) / (12 * len(inside) * len(outside))
    margin = max(_LEAST_MARGIN, _STANDARD_ERRORS * np.sqrt(variance))
    verdict: Verdict = "partly-recovered" if area > baseline + margin else "not-recovered"
    if caught >= _WORKS:
        verdict = "recovered"
    elif verdict == "not-recovered" and area >= _WORKS:
        # The test works, and only fails to beat a baseline that works too.
        verdict = "inconclusive"
    shown = np.unique(np.linspace(0, len(false) - 1, _POINTS_SHOWN).astype(int))
    return finding.having(
        basis="data",
        verdict=verdict,
        relative_error=1 - area,
        baseline_error=1 - baseline,
        auc=area,
        tpr_at_1pct_fpr=caught,
        roc=np.c_[false, true][shown].round(4).tolist(),
        note=note,
    )


def _roc(inside: Array, outside: Array) -> tuple[float, Array, Array]:
    from sklearn.metrics import auc, roc_curve

    scores = np.nan_to_num(np.r_[inside, outside])
    false, true, _ = roc_curve(np.arange(len(scores)) < len(inside), scores)
    return float(auc(false, true)), false, true
