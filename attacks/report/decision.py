"""The board's page: which of three classes a run is in, whom it takes trust in, and on what terms.

It is written for a reader with no background, so it has no command, flag or term of art.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.report import summary
from fedsparse.attacks.report.known import Known
from fedsparse.attacks.report.summary import Answer
from fedsparse.attacks.scoring.membership import NO_CONTROL, UNEXPLAINED
from fedsparse.describing import guarantee
from fedsparse.planning.choosing_epsilon import Prospect, as_percent
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER
from fedsparse.text import counted, percent, shortened

Kind = Literal["limit", "doubted-limit", "weak-limit", "no-limit", "exposed"]

TITLES: dict[Kind, str] = {
    "limit": "A proved limit",
    "doubted-limit": "A proved limit, which may not cover these people",
    "weak-limit": "A proved limit, but a weak one",
    "no-limit": "No limit",
    "exposed": "People were exposed in this test",
}
_AGREEMENT = "as under a data-processing agreement"
_NAME_LENGTH, _OTHER = 40, "other site"


@dataclass(frozen=True)
class Decision:
    kind: Kind
    answer: Sequence[str]
    """To "Can anyone learn about a patient?", with the short answer first."""
    trust: Sequence[str]
    conditions: Sequence[str]

    @property
    def title(self) -> str:
        return TITLES[self.kind]

    def as_lines(self) -> list[str]:
        """The box, for a terminal."""
        first, *more = self.answer
        question = f"Can anyone learn about a patient? {first}"
        return [f"{self.title}.", *(f"  {line}" for line in (question, *more))]


def decide(job: Job, audit: Audit | None, *, under_study: bool) -> Decision:
    """With no `audit`, nothing could be tested."""
    decided = _by_class(job, audit, under_study=under_study)
    answer, trust = [*decided.answer, *_on_centring(job)], [*decided.trust, *_on_omissions(job)]
    return replace(decided, answer=answer, trust=trust)


def doubting_the_unit(decided: Decision) -> Decision:
    """Where a site's file suggests that what the study counts as one person is not one."""
    if decided.kind != "limit":
        return decided
    doubt = "Not settled. The limit below needs each person to count once, and here some may not."
    return replace(decided, kind="doubted-limit", answer=[doubt, *decided.answer[1:]])


def _by_class(job: Job, audit: Audit | None, *, under_study: bool) -> Decision:
    found = exposures(audit) if audit else []
    keys = _on_keys(under_study=under_study)
    if job.privacy and guarantee.protects_membership(job.privacy) and not found:
        terms = [*_private_conditions(job), keys]
        answer, trust = [*_the_limit(job)], [*_private_trust(job, under_study=under_study)]
        if audit and any(UNEXPLAINED in finding.note for finding in audit.findings):
            return Decision("doubted-limit", [_doubt(job), *answer[1:]], trust, terms)
        return Decision("limit", answer, trust, terms)
    holder, trust = _holder(job), [*_exact_trust(job)]
    onward = (
        "The result is not published, and the other sites keep it to themselves, until someone "
        "has checked it. A result too can show who took part."
    )
    if found:
        answer = [
            "Yes. The software played the attacker, and succeeded. That does not mean that anyone "
            "has really done so.",
            *(each.sentence for each in found),
            f"What to change: ask for a study that adds {'more ' * bool(job.privacy)}random noise "
            "to the totals (differential privacy). That limits what anyone can learn about a "
            "person, and gets a page of its own.",
        ]
        allowed = (
            f"{_capital(holder)}, and anyone else whom the box above shows as an attacker, may see "
            f"the patients' records, {_AGREEMENT}. If not, send the study back."
        )
        return Decision("exposed", answer, trust, [allowed, onward, keys])
    allowed = (
        f"{_capital(holder)} may see these data, {_AGREEMENT}, and will guard all that comes from "
        "the sites as closely as the data."
    )
    if job.privacy:
        # So little noise is no reason for milder terms than exact totals get.
        return Decision("weak-limit", [*_the_limit(job)], trust, [allowed, onward, keys])
    answer = [
        f"Possibly, and nothing limits how much. Approve only if {holder} may see these data, "
        f"{_AGREEMENT}.",
        "Only totals over patients are sent. But they are exact, and whole records can sometimes "
        "be worked out from them, such as that of the only patient with a rare value.",
        _untested(audit),
    ]
    once = (
        "Your staff will not join a second run with a few patients added or removed. The "
        "difference between two runs would show those patients."
    )
    return Decision("no-limit", answer, trust, [allowed, onward, once, keys])


def exposures(audit: Audit) -> list[Answer]:
    """For records and for membership: the leak that takes least, and the worst if it is worse."""
    found: list[Answer] = []
    for question in ("records", "members"):
        cells = (answer for row in summary.table(audit).values() for answer in row)
        leaks = [each for each in cells if each.question == question and each.harm == "people"]
        if leaks:
            found += dict.fromkeys([leaks[0], min(leaks, key=lambda each: each.gravity)])
    return found


def _on_centring(job: Job) -> Iterator[str]:
    if job.centre == "site" and not job.privacy:
        yield (
            "The published result gives each measurement's spread (its scale). In this study, "
            "those figures can reveal each site's size and its exact averages to any reader."
        )


def _on_omissions(job: Job) -> Iterator[str]:
    if job.common_columns:
        who = "the other sites" if job.gossips else _holder(job)
        yield (
            f"Trust {who} to leave out only the measurements that some site lacks. A site cannot "
            "check these omissions."
        )


def _holder(job: Job) -> str:
    """Whoever gets the totals."""
    if job.gossips:
        return "each of the other sites"
    if job.relayed:
        return f"the coordinating site ({shortened(job.sites[0], _NAME_LENGTH)})"
    return "the coordinator"


def _untested(audit: Audit | None) -> str:
    if audit is None:
        return "No attack could be tried."
    answers = [answer for row in summary.table(audit).values() for answer in row]
    unsettled = any(a.harm == "doubt" and a.question in ("records", "members") for a in answers)
    some = ", though some of its attacks gave no clear answer" if unsettled else ""
    return (
        f"The software played the attacker, and exposed nobody for certain{some}. That "
        "proves nothing, as better attacks may exist."
    )


def _doubt(job: Job) -> str:
    one, several = ("identifier", "identifiers") if job.person else ("row", "rows")
    return (
        f"Not settled. The limit below holds for a person with one {one}, and a test seemed to "
        f"beat it. Either its comparison group was unfair, or people have several {several}. Ask "
        "which before you approve."
    )


def _the_limit(job: Job) -> Iterator[str]:
    privacy = job.privacy
    assert privacy is not None
    noise = "Random errors (noise) are added to all that is sent"
    if guarantee.protects_membership(privacy):
        yield f"Only within a limit. {noise}, and the limit is proved by mathematics."
    else:
        yield f"Yes, at least whether they took part. {noise}, but too small to rely on."
    yield (
        "Who took part: suppose that someone holds people's data from elsewhere, and tries to name "
        "those who were in the study. Blind guessing names 1 in 100 participants, and 1 in 100 "
        "others by mistake. With as many mistakes, this study lets them name about "
        f"{guarantee.in_100(privacy)} in 100 participants at best."
    )
    yield (
        "A person's record: someone who had a chance of one in a billion to guess it will have at "
        f"most {guarantee.rebuilt_once_in(privacy)}. Someone who already knows most of a record "
        "starts from a better chance, so this figure does not hold for them."
    )
    unit = "all of a person's rows together" if job.person else "one row a person"
    yield (
        "Not covered: the measurements' names, which sites take part, how fast a site answers, and "
        f"findings about people in general. The figures are for one run and {unit}, and "
        "hold even if the result is published."
    )


def _private_trust(job: Job, *, under_study: bool) -> Iterator[str]:
    assert job.privacy is not None
    holder, colluders = _holder(job), job.privacy.colluders
    # A site that coordinates knows its own part of the noise, and so counts as one of them.
    helpers = colluders - job.relayed
    cheats = f"You need not trust {holder} with the data. The limit holds even if it cheats"
    if colluders >= len(job.sites) - 1:
        yield f"{cheats}{' with the help of every other site' * (len(job.sites) > 1)}."
    elif not colluders:
        yield (
            "Trust every other site. Each knows its own part of the noise, and in this study the "
            "figures above do not hold against someone who knows that."
        )
    else:
        yield f"{cheats} {f'with the help of {counted(helpers, _OTHER)}' if helpers else 'alone'}."
        more = "no more sites than that" if helpers else "no other site"
        yield f"Trust that {more} would help it, as each adds a part of the noise."
    if not under_study:
        yield f"With no signed study, trust {holder} not to probe a site by timing its answers."
    yield "Trust your own site's staff, and this software, which has had no outside review."


def _exact_trust(job: Job) -> Iterator[str]:
    holder = _holder(job)
    own = "" if job.secure_aggregation or job.gossips else " It sees each site's own totals."
    yield f"Trust {holder} as you would someone who holds the patients' records.{own}"
    if job.gossips or len(job.sites) == 1:
        return
    more = ""
    if len(job.sites) == 2:
        more = " With only two sites, each can work out the other's averages."
    elif job.secure_aggregation:
        more = " Together they can help the coordinator to single out one site's totals."
    yield f"Trust the other sites too. They learn the overall averages and the result.{more}"


def _private_conditions(job: Job) -> Iterator[str]:
    assert job.privacy is not None
    yield "The board accepts the figures in the box above."
    if job.person:
        yield (
            "Each person is at one site only, with one identifier that nobody shares (the column "
            f"'{shortened(job.person, _NAME_LENGTH)}')."
        )
    else:
        yield "Each person is in the study only once: one row, at one site."
    yield "Your site has set a cap on all its runs together, as each further run loosens the limit."
    if job.privacy.bounds or job.privacy.common:
        yield "The range allowed for each measurement comes from public knowledge, not the data."


def _on_keys(*, under_study: bool) -> str:
    what = "the study's fingerprint" if under_study else "their keys' fingerprints"
    return (
        f"The sites have compared {what} (a check code) directly with each other, so that nobody "
        "can pose as one of them."
    )


def aim(known: Known) -> str:
    job, columns = known.job, known.columns
    each = f"at most {max(job.nonzeros):,}" if job.nonzeros else "some"
    return (
        f"The study looks for {counted(job.components, 'pattern')} among "
        f"{counted(columns, 'measurement')}. Each is a list of {each} measurements that tend "
        "to go together."
    )


def cost_of_noise(known: Known) -> str:
    """By the rules of thumb of `check`."""
    job = known.job
    if not (job.privacy or job.capabilities.converges):
        return "This method only comes near the result that the data in one place would give."
    if not job.privacy:
        return "The result is as accurate as if all the data had been brought to one place."
    if not (job.privacy.releases and known.people):
        return "The noise blurs the patterns, and weak ones are lost."
    prospect = Prospect.of(job, known.people.rows, known.columns)
    people = f"With {known.people}"
    if prospect.lost == 1:
        return f"{people}, the noise will probably hide every pattern."
    clear = f", and one above {as_percent(prospect.kept)} should be clear" * (prospect.kept < 1)
    return (
        f"{people}, only strong patterns show through the noise. A pattern's strength is the share "
        f"of all differences between people that it explains. One below {as_percent(prospect.lost)}"
        f" will probably be lost{clear}."
    )


def outcome(audit: Audit, known: Known) -> Iterator[str]:
    """What a run that has taken place has learned."""
    public = audit.public
    job, finish = public.job, public.finish
    if finish is None or public.rule is None:
        yield f"{aim(known)} This run did not finish, so it found none."
        return
    found = ""
    if noisy := len(finish.noise_components):
        found = f" In this run, {noisy} of them could not be told from the noise."
    elif job.privacy and job.privacy.releases:
        stood = "stood out" if finish.explained_variance_interval else "were guessed to stand out"
        found = f" In this run, all of them {stood} from the noise."
    elif not job.nonzeros:
        share = percent(float(finish.explained_variance_ratio.sum()))
        found = f" Those that it found account for {share} of the differences between people."
    yield aim(known) + found
    if not finish.converged:
        yield "The calculation stopped before it had settled, so its result may be inaccurate."
    if finish.converged or job.privacy:
        yield cost_of_noise(known)


def doubts(audit: Audit) -> Iterator[str]:
    """What weakens the test itself."""
    if audit.truth.mismatched:
        yield "This test is void: it was given other data than the run used. Ask for a new one."
    if any(finding.note.startswith(NO_CONTROL) for finding in audit.findings):
        yield "Some tests of who took part had no fair comparison group, and so show nothing."
    if any(ledger.outcome is None for ledger in audit.record.ledgers.values()):
        yield "A record of the run is cut short, so more may have been sent than was tested."
    if len(audit.record.ledgers) == 1 and SERVER not in audit.record.ledgers:
        whose = "the other sites'" if audit.public.job.peers else "the coordinator's"
        yield f"Only one site's record of the run was at hand. For the rest, ask for {whose}."


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
