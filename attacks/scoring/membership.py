"""Verdicts on whether an adversary can tell who is in the data."""

from collections.abc import Sequence

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.findings import VERDICTS, Finding, Verdict
from fedsparse.attacks.methods import membership, published
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, UnsettledError
from fedsparse.attacks.scoring import controls
from fedsparse.attacks.scoring.controls import Scores, area_under_the_curve
from fedsparse.attacks.scoring.groups import MOST_ROWS, Groups, groups_of, with_twins
from fedsparse.attacks.scoring.matrices import Scored, attempt, closest, sentence
from fedsparse.attacks.scoring.truth import ANY_SITE, TOO_LARGE, Truth
from fedsparse.attacks.views.view import View
from fedsparse.describing import guarantee
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Count
from fedsparse.trusted.noise import rho_of

BEYOND_THE_LIMIT = "It found more members than the proved limit allows, by more than chance."
NO_CONTROL = "Its control failed"
UNEXPLAINED = "Unless the outsiders are the cause, it has found the members."
_LEFT_OUT = "Each member with no twin was scored against the matrix, with and without that member."
# A test works if it finds this share of the members, or if its area under the curve is this large.
_WORKS = 0.9
# A row that is left out stays in through its twin. So it is not tried, and most must have none.
_MOST_TWINS = 0.5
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
        evident = exact and _spans_few_rows(estimates[0], view)
        if exact and _can_leave_out(view, truth):
            ways = [_by_leaving_out(finding, view, truth)]
            held = any(len(truth.held_out(site)) for site in (*view.sites, ANY_SITE))
            if held and (groups := _groups(view, truth)):
                judged = _by_outsiders(finding, estimates, groups, view, truth)
                if groups.control.alike or UNEXPLAINED in judged.note:
                    ways.insert(0, judged)
            scored.finding = min(ways, key=lambda each: VERDICTS.index(each.verdict))
        elif (groups := _groups(view, truth)) and (groups.control.alike or not evident):
            judged = _by_outsiders(finding, estimates, groups, view, truth)
            scored.finding = allowing_for_a_sample(judged, truth)
        elif evident:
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


def _groups(view: View, truth: Truth) -> Groups | None:
    return groups_of(truth, view.sites) if truth.has(view.sites) else None


def _can_leave_out(view: View, truth: Truth) -> bool:
    if view.public.job.privacy or not truth.has_rows(view.sites):
        return False
    return bool(with_twins(truth.raw(view.sites)).mean() <= _MOST_TWINS)


def _by_leaving_out(finding: Finding, view: View, truth: Truth) -> Finding:
    """For an adversary that has the true matrix. The members are then their own control."""
    job, rule = view.public.job, view.public.rule
    assert rule is not None
    raw, sizes = truth.raw(view.sites), [len(truth.tables[site]) for site in view.sites]
    some = np.random.default_rng(0).permutation(np.flatnonzero(~with_twins(raw)))[:MOST_ROWS]
    rows = truth.standardised(raw[some])
    among = np.repeat(sizes if job.centre == "site" else [rule.rows] * len(sizes), sizes)[some]

    def test(sites: tuple[str, ...]) -> Scores:
        behind = sum(len(truth.tables[site]) for site in sites)
        return controls.in_and_left_out(truth.gram(sites), rows, behind, among)

    # The adversary is taken to know the pooled matrix anyway.
    known = [test(job.sites)] if view.sites != job.sites and truth.has_rows(job.sites) else []
    return _measured(finding, test(view.sites), known, job).having(note=_LEFT_OUT)


def _by_outsiders(
    finding: Finding, estimates: list[Estimate], groups: Groups, view: View, truth: Truth
) -> Finding:
    rows = sum(len(truth.tables[site]) for site in view.sites)
    few_rows = min(rows, MOST_ROWS) < len(estimates[0].left)

    def test(estimate: Estimate) -> Scores:
        return (
            membership.scores(estimate, groups.inside, few_rows=few_rows),
            membership.scores(estimate, groups.outside, few_rows=few_rows),
        )

    # What the same test makes of matrices that the adversary is taken to know anyway.
    known = [published.guess(view.public)] if view.public.finish else []
    job = view.public.job
    if view.sites != job.sites and truth.has_rows(job.sites):
        known.append(truth.gram(job.sites))
    return judge(finding, list(map(test, estimates)), list(map(test, known)), groups, job)


def judge(
    finding: Finding, tests: Sequence[Scores], known: Sequence[Scores], groups: Groups, job: Job
) -> Finding:
    """By the best of the tests, as far as it beats its control and what is `known` anyway."""
    control = groups.control
    # The limit is on the members who stand out most, whom the best area need not show.
    beyond = [each for each in tests if _beyond_the_limit(each, job, len(tests))]
    scores = max(beyond or tests, key=lambda each: area_under_the_curve(*each))
    if not control.alike:
        note = (
            f"{NO_CONTROL}: {groups.source} can be told from members who are left out. Either "
            "they are another kind of people, and --holdout needs each site's own held-out rows, "
            "or a member who is left out stays in through further rows or a relative."
        )
        works = _measured(finding, scores, known, job).verdict == "recovered"
        if works or beyond:
            note = f"{note} {UNEXPLAINED}"
        return finding.having(basis="data", verdict="inconclusive", note=note)
    finding = _measured(finding, scores, known, job)
    note = f"Members were tested against {groups.source}. The control's AUC is {control.area:.3f}."
    beats_the_control = area_under_the_curve(*scores) > control.area + controls.margin(*scores, job)
    if beyond and finding.leaks and beats_the_control:
        return finding.having(note=f"{note} {BEYOND_THE_LIMIT}")
    if beyond:
        return finding.having(verdict="inconclusive", note=f"{note} {UNEXPLAINED}")
    if finding.leaks and not beats_the_control:
        return finding.having(verdict="inconclusive", note=f"{note} Chance could explain the rest.")
    return finding.having(note=note)


def _measured(finding: Finding, scores: Scores, known: Sequence[Scores], job: Job) -> Finding:
    area, (false, true) = area_under_the_curve(*scores), _roc(*scores)
    baseline = max([0.5, *(area_under_the_curve(*each) for each in known)])
    caught = float(true[false <= guarantee.FALSE_ALARMS].max())
    beats = area > baseline + controls.margin(*scores, job)
    verdict: Verdict = "partly-recovered" if beats else "not-recovered"
    if caught >= _WORKS:
        verdict = "recovered"
    elif not beats and area >= _WORKS:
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
    )


def _beyond_the_limit(scores: Scores, job: Job, tests: int) -> bool:
    """With both shares at the kind end of their intervals (Clopper and Pearson)."""
    from scipy.special import betaincinv

    if not job.privacy:
        return False
    inside, outside = map(np.nan_to_num, scores)
    flagged = int(guarantee.FALSE_ALARMS * len(outside))
    found = np.count_nonzero(inside > np.sort(outside)[-1 - flagged])
    chance = controls.chance_of_each_test(job) / (2 * tests)
    least_found = betaincinv(found, len(inside) - found + 1, chance) if found else 0
    most_flagged = betaincinv(flagged + 1, len(outside) - flagged, 1 - chance)
    rho = rho_of(job.privacy.epsilon, job.privacy.delta)
    return bool(least_found > guarantee.chance_with(rho, float(most_flagged)))


def _roc(inside: Array, outside: Array) -> tuple[Array, Array]:
    from sklearn.metrics import roc_curve

    scores = np.nan_to_num(np.r_[inside, outside])
    false, true, _ = roc_curve(np.arange(len(scores)) < len(inside), scores)
    return false, true
