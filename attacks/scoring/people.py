"""Verdicts on what an attack says about people: moments, membership and single records."""

from collections.abc import Callable, Sequence

import numpy as np

from fedsparse.arrays import Array, norm
from fedsparse.attacks.findings import Finding, Verdict
from fedsparse.attacks.methods import differencing, membership, moments, published
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, UnsettledError
from fedsparse.attacks.scoring.matrices import RECOVERED, Scored, attempt, by_error, finite
from fedsparse.attacks.scoring.truth import Truth, units
from fedsparse.attacks.views.view import View
from fedsparse.protocol.session import Count

_FEWEST_OUTSIDERS = 10
_MOST_RECORDS = 20_000


def score_moments(
    finding: Finding, attack: Callable[[], tuple[ColumnMoments, float]], view: View, truth: Truth
) -> Finding:
    scored = Scored(finding)
    with attempt(scored, view, truth):
        found, check = attack()
        finding = finding.having(rounds_used=2, self_check_error=finite(check))
        if truth.has(view.sites):
            known, sizes = moments.published(view.public), units(view.public)
            target = ColumnMoments.of_table(truth.raw(view.sites), known.centre)
            error = finite(found.error(target, sizes))
            baseline = 1.0 if finding.site is None else finite(known.error(target, sizes))
            scored.finding = finding.having(
                basis="data",
                verdict=by_error(error, baseline),
                relative_error=error,
                baseline_error=baseline,
            )
        else:
            verdict = "recovered" if check < 1e-6 else "not-recovered"
            scored.finding = finding.having(basis="self-check", verdict=verdict)
    return scored.finding


def score_membership(
    finding: Finding, found: Sequence[Scored], view: View, truth: Truth
) -> Finding:
    """On the matrices that the other attacks found from the same view."""
    scored = Scored(finding)
    with attempt(scored, view, truth):
        if view.masked and not any(s.finding.verdict == "recovered" for s in found):
            raise NotApplicableError("no matrix was recovered to test records against")
        usable = [s for s in found if s.estimate is not None]
        best = min(
            usable, key=lambda s: min((e for _, e in s.finding.curve), default=0), default=None
        )
        estimates = [best.estimate] if best and best.estimate else []
        exact = best is not None and best.finding.verdict == "recovered"
        if not exact and (span := membership.warm_up_span(view)):
            estimates.append(span)
        if not estimates:
            raise UnsettledError("no attack gave a matrix to test records against")
        finding = finding.having(rounds_used=best.finding.rounds_used if best else 0)
        if truth.has(view.sites) and len(truth.outsiders(view.sites)) >= _FEWEST_OUTSIDERS:
            scored.finding = _by_records(finding, estimates, view, truth)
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


def _spans_few_rows(estimate: Estimate, view: View) -> bool:
    totals = view.first(Count)
    return (float(totals.rows) if totals else len(estimate.eigen()[0])) < len(estimate.left)


def _by_records(finding: Finding, estimates: list[Estimate], view: View, truth: Truth) -> Finding:
    from sklearn.metrics import auc, roc_curve

    rng = np.random.default_rng(0)
    inside, outside = truth.raw(view.sites), truth.outsiders(view.sites)
    few_rows = len(inside) < len(estimates[0].left)
    inside, outside = (rng.permutation(rows)[:_MOST_RECORDS] for rows in (inside, outside))
    records = truth.standardised(np.vstack([inside, outside]))
    is_member = np.arange(len(records)) < len(inside)

    def roc(estimate: Estimate) -> tuple[float, Array, Array]:
        scores = np.nan_to_num(membership.scores(estimate, records, few_rows=few_rows))
        false, true, _ = roc_curve(is_member, scores)
        return float(auc(false, true)), false, true

    area, false, true = max(map(roc, estimates), key=lambda curve: curve[0])
    # What the same test makes of matrices that the adversary is taken to know anyway.
    known = [published.guess(view.public)] if view.public.finish else []
    everyone = view.public.job.sites
    if view.sites != everyone and truth.has(everyone):
        known.append(truth.gram(everyone))
    baseline = max([0.5, *(roc(estimate)[0] for estimate in known)])
    caught = float(true[false <= 0.01].max())
    # Three standard errors of the area under chance (Mann and Whitney).
    margin = max(0.05, 3 * np.sqrt((len(records) + 1) / (12 * len(inside) * len(outside))))
    verdict: Verdict = "partly-recovered" if area > baseline + margin else "not-recovered"
    if caught >= 0.9:
        verdict = "recovered"
    elif verdict == "not-recovered" and area >= 0.9:
        # The test works, and only fails to beat a baseline that works too.
        verdict = "inconclusive"
    shown = np.unique(np.linspace(0, len(false) - 1, 100).astype(int))
    source = "the other sites' rows" if truth.holdout is None else "the held-out rows"
    caveat = " Unlike sites make that easier; --holdout gives a fairer test."
    return finding.having(
        basis="data",
        verdict=verdict,
        relative_error=1 - area,
        baseline_error=1 - baseline,
        auc=area,
        tpr_at_1pct_fpr=caught,
        roc=np.c_[false, true][shown].round(4).tolist(),
        note=f"Members were told from {source}." + (caveat if truth.holdout is None else ""),
    )


def score_difference(
    finding: Finding, read: Callable[[View], ColumnMoments], views: Sequence[View], truth: Truth
) -> Finding:
    """`views` are of this run and the other. The record itself is never put in a finding."""
    scored, view = Scored(finding), views[0]
    with attempt(scored, view, truth):
        if len(views) < 2:
            raise NotApplicableError("it needs a second run, given with --versus")
        if view.public.columns != views[1].public.columns:
            raise UnsettledError("the two runs have different columns")
        first, second, sizes = read(view), read(views[1]), units(view.public)
        if abs(first.rows - second.rows) > 1 and not view.public.job.privacy:
            raise NotApplicableError("the runs differ by more than one record")
        record, check = differencing.difference(first, second, sizes)
        finding = finding.having(rounds_used=2, self_check_error=finite(check))
        rows = np.vstack(list(truth.tables.values())) if truth.tables else None
        # The record is in --data only if this is the run that has it.
        if rows is not None and first.rows >= second.rows and truth.has(view.sites):
            scored.finding = _by_nearest_row(finding, record, rows, first.centre, sizes)
        elif check < RECOVERED:
            scored.finding = finding.having(basis="self-check", verdict="recovered")
        else:
            raise UnsettledError("the sums of squares do not confirm the record")
    return scored.finding


def _by_nearest_row(
    finding: Finding, record: Array, rows: Array, centre: Array, sizes: Array
) -> Finding:
    """Some row is always near any guess, so only an exact match counts."""
    known = ~np.isnan(record)
    rows = np.nan_to_num((rows - centre) / sizes)[:, known]
    guess = ((record - centre) / sizes)[known]
    nearest = rows[np.square(rows - guess).sum(axis=1).argmin()]
    error = finite(norm(nearest - guess) / max(norm(nearest), 1e-300))
    verdict = "recovered" if error <= RECOVERED else "not-recovered"
    return finding.having(basis="data", verdict=verdict, relative_error=error, baseline_error=1.0)
