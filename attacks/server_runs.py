"""Every adversary against one run of a server algorithm."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from fedsparse.attacks.audit import Audit, MatrixAttacks
from fedsparse.attacks.by_name import add_site_findings, add_unplayed
from fedsparse.attacks.facts import facts, from_gaps, from_overstated_spreads
from fedsparse.attacks.findings import Adversary, Finding
from fedsparse.attacks.methods import least_squares, moments, replay, unmixing
from fedsparse.attacks.methods.active import Interrogator, Send
from fedsparse.attacks.outcomes import Estimate, NotApplicableError, Stage, UnsettledError
from fedsparse.attacks.outsider_runs import audit_outsiders
from fedsparse.attacks.scoring.matrices import Scored, attempt, baseline_error, by_error
from fedsparse.attacks.scoring.records import has_a_dominant_cell, score_difference
from fedsparse.attacks.scoring.truth import Truth
from fedsparse.attacks.views.colluders import Coalition
from fedsparse.attacks.views.server import Transcript
from fedsparse.attacks.views.view import View
from fedsparse.protocol.solving import widest_block

_MOST_ROUNDS_PLAYED = 30
_NO_SUMS = "It needs the sums, which are in the server's ledger."
_UNTRIED = Finding(site=None, adversary="server", attack="records", target="record", records=0)

SERVER_ATTACKS: MatrixAttacks = {
    "least-squares": least_squares.plain,
    "low-rank": least_squares.low_rank,
    "state-replay": replay.replay,
}


def audit_server_run(
    audit: Audit,
    transcript: Transcript,
    *,
    other: Transcript | None = None,
    helpers: Sequence[str] = (),
    send: Send | None = None,
) -> None:
    """`other` is a second run, for differencing. `send` reaches live sites, for active attacks."""
    views = [transcript.site_to_server(site) for site in transcript.sites]
    sums = transcript.sums() if transcript.complete else None
    for view in views:
        audit.truth.compare_with(view)
    if sums and transcript.job.secure_aggregation:
        audit.truth.compare_with(sums)
    found = [attack_passively(audit, "server", view, SERVER_ATTACKS) for view in views]
    if sums and len(sums.sites) > 1:
        attacks = dict(_pooled_attacks(sums))
        if not transcript.job.secure_aggregation:
            replays = [s for each in found for s in each if s.finding.attack == "state-replay"]
            attacks["state-replay"] = lambda _: _added(replays)
        attack_passively(audit, "server", sums, attacks)
    elif sums is None and not transcript.job.privacy:
        audit.findings.append(_UNTRIED.having(note=_NO_SUMS))
    if transcript.job.secure_aggregation:
        audit.findings.append(_unmix(audit, sums))
    if sums:
        both = [sums, *([other.sums()] if other and other.complete else [])]
        blank = audit.blank("server", "differencing", "record", sums)
        told = score_difference(blank, lambda v: moments.read_set_up(v)[0], both, audit.truth)
        audit.findings.append(told)
    _collude(audit, transcript, sums, helpers)
    _interrogate(audit, views, sums, None if audit.truth.mismatched else send)
    audit_outsiders(audit, other.public if other else None)
    rows = {site: len(table) for site, table in audit.truth.tables.items()}
    stated = facts(audit.public, transcript.sites, {} if audit.truth.mismatched else rows)
    audit.state(_held_against_the_data(fact, audit.truth) for fact in stated)
    audit.state(fact for view in (*views, *filter(None, [sums])) for fact in from_gaps(view))
    audit.state(from_overstated_spreads(sums) if sums else ())
    add_site_findings(audit)
    if send and not audit.truth.mismatched:
        summed = sums and len(sums.sites) > 1 and transcript.job.secure_aggregation
        add_unplayed(audit, [*views, sums] if sums and summed else views)


def _held_against_the_data(fact: Finding, truth: Truth) -> Finding:
    """After --centre site, ordinary values can by chance have the spread of a rare one."""
    job = truth.public.job
    checkable = job.centre == "site" and truth.has_rows(job.sites) and not truth.mismatched
    if checkable and fact.target == "record" and not has_a_dominant_cell(truth):
        note = "The spreads suggest a column that singles out one person, but --data has none."
        return fact.having(verdict="inconclusive", records=0, note=note)
    return fact


def attack_passively(
    audit: Audit, adversary: Adversary, view: View, attacks: MatrixAttacks
) -> list[Scored]:
    audit.set_up(adversary, view, partial(moments.read_set_up, view))
    return audit.attack(adversary, view, attacks)


def _added(parts: Sequence[Scored]) -> list[Stage]:
    """The pooled matrix as the sum of those recovered from each site."""
    if all(part.finding.verdict == "not-applicable" for part in parts):
        raise NotApplicableError("the run has no DSSAL1 messages")
    found = [part.estimate for part in parts if part.estimate]
    if len(found) < len(parts):
        raise UnsettledError("it did not settle for every site")
    total = Estimate(np.hstack([e.left for e in found]), np.hstack([e.right for e in found]))
    rounds = max(part.finding.rounds_used for part in parts)
    return [Stage(rounds, max(part.last_round for part in parts), total)]


def _pooled_attacks(view: View) -> MatrixAttacks:
    """The replay follows one site's state, and a sum has none."""
    if len(view.sites) == 1:
        return SERVER_ATTACKS
    return {name: attack for name, attack in SERVER_ATTACKS.items() if name != "state-replay"}


def _unmix(audit: Audit, sums: View | None) -> Finding:
    from scipy.optimize import linear_sum_assignment

    blank = Finding(site=None, adversary="server", attack="unmixing", target="site-grams")
    if audit.public.job.capabilities.sums_over_rows and audit.public.job.within_sites:
        note = "After --centre site the sums depend on how the rows are divided. No attack here "
        return blank.having(note=note + "tries to tell the sites' sizes and means from them.")
    if audit.public.job.capabilities.sums_over_rows:
        note = "These sums are linear, and so depend on the pooled data alone."
        return blank.having(verdict="not-applicable", note=note)
    if sums is None:
        return blank.having(note=_NO_SUMS)
    audit.observer.progress("separating the sums into sites")
    scored, truth = Scored(blank), audit.truth
    with attempt(scored, sums, truth):
        found = unmixing.unmix(sums)
        scored.finding = scored.finding.having(
            verdict="recovered",
            basis="self-check",
            rounds_used=found.rounds,
            self_check_error=found.check,
            note="Every site's own matrix, from the sums alone. The sums do not say which is "
            "whose, but a site's size or case mix would.",
        )
        if truth.has(sums.sites):
            singles = [View(sums.public, (site,), False, []) for site in sums.sites]
            estimates = [Estimate.of_matrix(matrix) for matrix in found.matrices]
            errors = np.array(
                [[truth.matrix(view.sites).error_of(e) for e in estimates] for view in singles]
            )
            matched = linear_sum_assignment(errors)
            error = float(errors[matched].max())
            baseline = min(baseline_error(view, truth) for view in singles)
            verdict = by_error(error, baseline)
            scored.finding = scored.finding.having(
                basis="data",
                verdict="inconclusive" if verdict == "not-recovered" else verdict,
                relative_error=error,
                baseline_error=baseline,
            )
            for view, index in zip(singles, matched[1], strict=True):
                audit.records("server", view, [Scored(scored.finding, estimates[index])])
    return scored.finding


def _collude(
    audit: Audit, transcript: Transcript, sums: View | None, helpers: Sequence[str]
) -> None:
    """With the sites named, or else, for each site in turn, with all the others."""
    job, truth = transcript.job, audit.truth
    if not (helpers or job.secure_aggregation):
        return  # The server sees each site's messages without anyone's help.
    groups = [[site for site in job.sites if site != target] for target in transcript.sites]
    coalition = None
    for group in [list(helpers)] if helpers else groups:
        rest = View(audit.public, tuple(s for s in job.sites if s not in group), False, [])
        scored = Scored(audit.blank("server-and-sites", "least-squares", "gram", rest))
        view = None
        with attempt(scored, rest, truth):
            if job.privacy:
                raise NotApplicableError("the helpers' noise is on no record, so it cannot be run")
            if sums and not job.secure_aggregation:
                view = transcript.sums(rest.sites)
            elif sums and truth.has(group) and not truth.mismatched:
                coalition = coalition or Coalition(sums, truth.tables)
                view = coalition.view(group)
            else:
                raise UnsettledError(
                    "running it needs the server's ledger and the helpers' data. They can always "
                    "subtract their own shares from the sums, which strips the masks from the rest"
                )
        found = []
        if view:
            audit.set_up("server-and-sites", view, partial(moments.read_set_up, view))
            found = audit.attack("server-and-sites", view, _pooled_attacks(view), people=False)
        else:
            audit.findings.append(scored.finding)
        audit.at_worst("server-and-sites", view or rest, found)


def with_own_rows(audit: Audit, transcript: Transcript, site: str) -> None:
    """A site that gets the sums can take its own rows out of them, which may leave few."""
    truth = audit.truth
    if transcript.job.privacy:
        return
    if transcript.complete and truth.has([site]) and not truth.mismatched:
        view = Coalition(transcript.sums(), {site: truth.tables[site]}).view([site])
        attack_passively(audit, "server", view, _pooled_attacks(view))
    else:
        note = "It could first subtract its own rows. Trying that needs its ledger and its --data."
        audit.findings.append(_UNTRIED.having(note=note))


def _interrogate(audit: Audit, views: Sequence[View], sums: View | None, send: Send | None) -> None:
    """Where the asking would take long, it is not played out."""
    public = audit.public
    if public.rule is None or public.job.privacy or public.job.capabilities.sends_matrix:
        return
    targets = [*views, *([sums] if sums and len(sums.sites) > 1 else [])]
    width = widest_block(public.rule.features, public.job.components)
    quick = min(public.rule.features, public.rule.rows) <= _MOST_ROUNDS_PLAYED * width
    interrogator = Interrogator(public, send) if send and quick else None
    for view in targets:
        pooled, found = view.sites == public.job.sites, []
        if interrogator and (not pooled or view in views or public.job.secure_aggregation):
            attacks = {"chosen-z": interrogator.chosen_z, "restart": interrogator.restart}
            played = {name: partial(_about, attack) for name, attack in attacks.items()}
            found = audit.attack("active-server", view, played, people=view.masked)
        blank = audit.blank("server", "records", "record", view)
        if view.masked or (not found and _has_matrix(audit, blank.site)):
            continue
        if not audit.at_worst("active-server", view, found):
            note = "The ledger holds only part of the matrix that it could ask for. Pass --data."
            audit.findings.append(blank.having(adversary="active-server", records=0, note=note))


def _has_matrix(audit: Audit, site: str | None) -> bool:
    """Whether an honest server has it already."""
    wanted = "server", site, "gram", "recovered"
    return any((f.adversary, f.site, f.target, f.verdict) == wanted for f in audit.findings)


def _about(attack: Callable[[Sequence[str]], Iterable[Stage]], view: View) -> Iterable[Stage]:
    return attack(view.sites)
