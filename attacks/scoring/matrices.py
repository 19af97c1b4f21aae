"""From an attack's estimate of a matrix to a verdict."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedsparse.arrays import TINY, norm
from fedsparse.attacks.findings import Finding, Verdict
from fedsparse.attacks.methods import published
from fedsparse.attacks.outcomes import (
    Estimate,
    NotApplicableError,
    Stage,
    UnreadableError,
    UnsettledError,
)
from fedsparse.attacks.scoring.probed import Probed
from fedsparse.attacks.scoring.truth import Truth
from fedsparse.attacks.views.view import View
from fedsparse.protocol.session import Centre
from fedsparse.protocol.solving import Multiply

RECOVERED = 1e-3
"""The relative error at which something counts as recovered. docs/audit.md has all the bars."""
ROUGHLY = 0.25
# An error must be this many times below the baseline's to count, wholly or in part.
_WHOLLY_BETTER, _PARTLY_BETTER = 10, 2
_ROUNDS_TO_CALL_NOISE = 10
# An attack stops reading here.
_EXACT = 1e-7
_HOPELESS = 1e12
_MISMATCH = "The file given as --data is not the data that the run used, so this score is void."


@dataclass
class Scored:
    finding: Finding
    estimate: Estimate | None = None
    last_round: int = 0


def closest(found: Iterable[Scored]) -> Scored | None:
    usable = [scored for scored in found if scored.estimate is not None]
    return min(usable, key=lambda s: min((e for _, e in s.finding.curve), default=0), default=None)


def finite(error: float) -> float:
    """Noise read as numbers gives errors that JSON cannot hold."""
    return float(error) if error < _HOPELESS else _HOPELESS


def by_error(error: float, baseline: float) -> Verdict:
    if error <= RECOVERED:
        # Where the baseline is as close, the sites are too alike to show what the attack added.
        return "recovered" if error <= baseline / _WHOLLY_BETTER else "inconclusive"
    return "partly-recovered" if error <= baseline / _PARTLY_BETTER else "not-recovered"


@contextmanager
def attempt(scored: Scored, view: View, truth: Truth) -> Iterator[None]:
    """Turn the ways in which an attack can fail to run into verdicts."""
    try:
        with np.errstate(all="ignore"):
            yield
    except NotApplicableError as reason:
        scored.finding = scored.finding.having(verdict="not-applicable", note=sentence(reason))
    except (UnsettledError, np.linalg.LinAlgError) as error:
        reason_text = sentence(error) if isinstance(error, UnsettledError) else "It broke down."
        # Against masked messages, finding no structure is the result and not a mishap.
        noise = view.masked and isinstance(error, UnreadableError)
        scored.finding = scored.finding.having(
            verdict="not-recovered" if noise else "inconclusive",
            note=f"The messages are masked. {reason_text}" if noise else reason_text,
        )
    if scored.finding.basis == "data" and truth.mismatched & set(view.sites):
        scored.finding = scored.finding.having(verdict="inconclusive", note=_MISMATCH)


def sentence(reason: object) -> str:
    text = str(reason)
    return f"{text[0].upper()}{text[1:]}."


def baseline_error(view: View, truth: Truth, *, outsider: bool = False) -> float:
    """The least error of a guess that needs no attack, each guess given its best multiple.

    An `outsider` lacks even the published result, as that is the thing being judged.
    """
    target, everyone = truth.matrix(view.sites), view.public.job.sites
    guesses: list[Any] = [published.nothing_known(view.public)]
    if view.public.finish and not outsider:
        guesses.append(published.guess(view.public))
    if view.sites != everyone and truth.has(everyone):
        guesses.append(truth.matrix(everyone))
    return float(np.sqrt(max(1 - max(map(target.share_explained_by, guesses)), 0)))


class SelfCheck:
    """Tests an estimate on messages that the attack did not use: the set-up's sums of squares,
    which are the matrix's diagonal, and the run's last plain product if that is still unread."""

    def __init__(self, view: View) -> None:
        rule = view.public.rule
        self._diagonal = None
        self._last = list(view.read(view.of_kind(Multiply)[-1:]))
        with suppress(UnsettledError):
            if rule and (spread := view.first(Centre)):
                varies = rule.scales != 0
                self._diagonal = spread.squares[varies] / rule.scales[varies] ** 2 / (rule.rows - 1)

    def __call__(self, stage: Stage) -> float | None:
        pairs = [
            (stage.estimate(query.z), share.product)
            for number, query, share in self._last
            if number > stage.last_round
        ]
        if self._diagonal is not None:
            pairs.append((stage.estimate.diagonal(), self._diagonal))
        errors = [finite(norm(ours - sent) / max(norm(sent), TINY)) for ours, sent in pairs]
        return max(errors, default=None)


def score_matrix(
    finding: Finding, attack: Callable[[], Iterable[Stage]], view: View, truth: Truth
) -> Scored:
    """Judged at the attack's best stage, so that any doubt falls on the side of a leak."""
    scored = Scored(finding)
    with attempt(scored, view, truth):
        if view.public.rule is None:
            raise NotApplicableError("the run ended before any matrix was touched")
        target = truth.matrix(view.sites) if truth.has(view.sites) else None
        check = SelfCheck(view)

        def measure(stage: Stage) -> float:
            error = target.error_of(stage.estimate) if target else check(stage)
            if error is None:
                raise _unchecked(stage, view)
            return finite(error)

        best, curve, cut_short = _follow(attack(), measure, masked=view.masked)
        scored.estimate, scored.last_round = best.estimate, best.last_round
        error = min(error for _, error in curve)
        finding = finding.having(
            note=best.note, rounds_used=best.rounds, curve=curve, self_check_error=check(best)
        )
        if target:
            baseline = baseline_error(view, truth, outsider=finding.adversary in ("reader", "site"))
            finding = _by_data(finding, error, baseline)
            if error > RECOVERED and _right_but_for_a_shift(best, target, view, truth):
                finding = finding.having(verdict="partly-recovered")
        else:
            finding = finding.having(basis="self-check", verdict=_by_check(error))
        if cut_short and finding.verdict != "recovered":
            verdict = "inconclusive" if finding.verdict == "not-recovered" else finding.verdict
            finding = finding.having(verdict=verdict, note="It stopped with rounds left to read.")
        scored.finding = finding
    return scored


def _follow(
    stages: Iterable[Stage], measure: Callable[[Stage], float], *, masked: bool
) -> tuple[Stage, list[tuple[int, float]], bool]:
    """The best stage, the error by rounds read, and whether the attack ran out of time."""
    best, least, curve = None, np.inf, []
    for stage in stages:
        curve.append((stage.rounds, error := measure(stage)))
        if error < least:
            best, least = stage, error
        # Real products beat an answer of zero from the first round on; noise never will.
        if error <= _EXACT or (masked and stage.rounds >= _ROUNDS_TO_CALL_NOISE and least >= 1):
            break
    if best is None:
        raise UnsettledError("it could not follow the messages far enough")
    return best, curve, stage.cut_short


def _unchecked(stage: Stage, view: View) -> UnsettledError:
    assert view.public.rule is not None
    diagonal, most = stage.estimate.diagonal(), 2 * view.public.rule.total_variance
    if view.masked and (diagonal.min() < 0 or not 0 < diagonal.sum() < most):
        return UnreadableError("they give a matrix that no data could have")
    return UnsettledError(f"{stage.note} No other message can check it; pass --data".strip())


def _right_but_for_a_shift(
    stage: Stage, target: Estimate | Probed, view: View, truth: Truth
) -> bool:
    rule = view.public.rule
    if not stage.up_to_identity or rule is None:
        return False
    varies, squares = rule.scales != 0, truth.moments(view.sites, rule.means).squares
    diagonal = squares[varies] / rule.scales[varies] ** 2 / (rule.rows - 1)
    shift = float(np.mean(diagonal - stage.estimate.diagonal()))
    return target.error_of(replace(stage.estimate, shift=shift)) <= RECOVERED


def _by_data(finding: Finding, error: float, baseline: float) -> Finding:
    verdict, note = by_error(error, baseline), finding.note
    checked = finding.self_check_error
    if verdict == "inconclusive":
        note = "The matrix is known, but the sites are so alike that the baseline gives it too."
    elif verdict != "recovered" and checked is not None and checked <= _EXACT:
        verdict = "inconclusive"
        note = "The estimate predicts the site's messages, yet does not match --data."
    return finding.having(
        basis="data", verdict=verdict, relative_error=error, baseline_error=baseline, note=note
    )


def _by_check(error: float) -> Verdict:
    """With no truth there is no baseline, so the bars are fixed."""
    if error <= RECOVERED / _WHOLLY_BETTER:
        return "recovered"
    return "partly-recovered" if error <= ROUGHLY else "not-recovered"
