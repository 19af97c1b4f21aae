"""A reader of the result, and another site, against a run of any algorithm."""

from functools import partial

import numpy as np

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.methods import moments, published, requests
from fedsparse.attacks.outcomes import Estimate, Stage
from fedsparse.attacks.scoring import outsiders as tests
from fedsparse.attacks.scoring.matrices import Scored, score_matrix, sentence
from fedsparse.attacks.scoring.records import score_difference
from fedsparse.attacks.scoring.truth import TOO_LARGE
from fedsparse.attacks.views import outsiders
from fedsparse.attacks.views.outsiders import SiteView
from fedsparse.attacks.views.view import Public, View

_UNSCORED = "Scoring it needs every site's file as --data."


def audit_outsiders(audit: Audit, other: Public | None) -> None:
    """`other` is a second run, for differencing."""
    public, truth = audit.public, audit.truth
    reader = outsiders.of_reader(public)
    audit.observer.progress("attacking as a reader of the result")
    views = [reader, *([outsiders.of_reader(other)] if other else [])]
    blank = audit.blank("reader", "differencing", "record", reader)
    audit.findings.append(
        score_difference(blank, lambda v: moments.published(v.public), views, truth)
    )
    if public.rule is None:
        return
    means = audit.blank("reader", "means", "membership", reader)
    audit.findings.append(tests.score_tests(means, [tests.by_means], reader, truth))
    known: list[tests.Test] = [tests.by_means]
    if public.finish:
        known.append(tests.by_loadings(public.finish.loadings[public.rule.scales != 0]))
        loadings = audit.blank("reader", "loadings", "membership", reader)
        audit.findings.append(tests.score_tests(loadings, known[1:], reader, truth))
    guess = audit.blank("reader", "published-result", "gram", reader)
    if truth.has(reader.sites):
        guess = score_matrix(guess, partial(_guess, public), reader, truth).finding
    else:
        guess = guess.having(verdict="not-applicable", note=_UNSCORED)
    audit.findings.append(guess)
    _as_site(audit, outsiders.of_site(public, audit.record), known)


def _guess(public: Public) -> list[Stage]:
    return [Stage(1, 0, published.guess(public))]


def _as_site(audit: Audit, view: SiteView, known: list[tests.Test]) -> None:
    audit.observer.progress("attacking as another site")
    truth, job = audit.truth, view.public.job
    scoring = truth.holdout is not None or truth.has(view.sites)
    basis = requests.directions(view) if scoring else None
    span = [tests.by_span(basis)] if basis is not None and basis.size else []
    blank = audit.blank("site", "requests", "membership", view)
    audit.findings.append(tests.score_tests(blank, [*known, *span], view, truth))
    found = Scored(audit.blank("site", "requests", "gram", view))
    if basis is not None and truth.has(view.sites):
        found = score_matrix(found.finding, partial(requests.matrices, view, basis), view, truth)
    elif stage := requests.solved(view):
        finding = found.finding.having(verdict="recovered", basis="self-check", note=stage.note)
        found = Scored(finding, stage.estimate)
    else:
        found.finding = found.finding.having(verdict="not-applicable", note=_UNSCORED)
    audit.findings.append(found.finding)
    if found.estimate:
        audit.records("site", view, [found], _pooled_moments(view, found))
    if found.finding.verdict == "recovered" and len(job.sites) > 1:
        _less_its_own(audit, view, found)
    if view.final and found.finding.verdict != "recovered":
        _part_of_a_record(audit, view)
    if len(job.sites) == 2 and not (job.privacy or job.gossips):
        note = "With two sites, each can subtract its own part from what it learns about both."
        each = audit.blank("site", "requests", "gram", view).having(verdict=found.finding.verdict)
        audit.findings += [each.having(site=site, note=note) for site in job.sites]


def _part_of_a_record(audit: Audit, view: View) -> None:
    """Whatever the first peer may rebuild, the others hold a part of."""
    first = [f for f in audit.findings if (f.adversary, f.target) == ("server", "record")]
    if any(f.verdict in ("recovered", "inconclusive") for f in first) or not any(
        f.site is None and f.verdict == "not-recovered" for f in first
    ):
        note = (
            "Every peer is given the pooled matrix times the loadings. That holds the scores of "
            "anyone who stands alone in a column, and no attack here builds on them."
        )
        blank = audit.blank("site", "records", "record", view)
        audit.findings.append(blank.having(verdict="inconclusive", records=0, note=note))


def _less_its_own(audit: Audit, view: View, found: Scored) -> None:
    """A site takes its own rows out of the pooled matrix, which may leave few."""
    truth, pooled, matrix = audit.truth, _pooled_moments(view, found), found.estimate
    assert matrix is not None
    for site in view.sites:
        rest = View(view.public, tuple(name for name in view.sites if name != site), False, [])
        if site not in truth.tables or truth.mismatched:
            note = "A site could first subtract its own rows. Trying that needs them as --data."
            blank = audit.blank("site", "records", "record", rest).having(records=0, note=note)
            if blank not in audit.findings:
                audit.findings.append(blank)
            continue
        if truth.large:
            audit.findings.append(
                audit.blank("site", "records", "record", rest).having(
                    records=0, note=sentence(TOO_LARGE)
                )
            )
            continue
        own = truth.gram((site,))
        left = Estimate(np.hstack([matrix.left, -own.left]), np.hstack([matrix.right, own.right]))
        totals = pooled.minus(moments.ColumnMoments.of_table(truth.tables[site], pooled.centre))
        totals.counts[:] = totals.rows
        audit.records("site", rest, [Scored(found.finding, left)], totals)


def _pooled_moments(view: View, found: Scored) -> moments.ColumnMoments:
    known, rule = moments.published(view.public), view.public.rule
    assert rule is not None
    assert found.estimate is not None
    if not view.public.job.scale:
        known.squares[rule.scales != 0] = found.estimate.diagonal() * (rule.rows - 1)
    return known
