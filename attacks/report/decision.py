"""The board's page: which of three classes a run is in, whom it takes trust in, and on what terms.

It is written for a reader with no background, so it has no command, flag or term of art.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.report import summary
from fedsparse.attacks.report.summary import Answer
from fedsparse.private import guarantee
from fedsparse.protocol.job import Job, Privacy
from fedsparse.runs.choosing_epsilon import Prospect, as_percent
from fedsparse.text import counted, percent, shortened

Kind = Literal["limit", "weak-limit", "no-limit", "exposed"]

TITLES: dict[Kind, str] = {
    "limit": "A proved limit",
    "weak-limit": "A proved limit, but a weak one",
    "no-limit": "No limit",
    "exposed": "People were exposed in this test",
}
_AGREEMENT = "as under a data-processing agreement"
_NAME_LENGTH = 40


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
    found = exposures(audit) if audit else []
    keys = _on_keys(under_study=under_study)
    if job.privacy and not found:
        kind: Kind = "limit" if guarantee.protects_membership(job.privacy) else "weak-limit"
        terms = [*_private_conditions(job.privacy), keys]
        return Decision(kind, [*_the_limit(job.privacy)], [*_private_trust(job)], terms)
    holder, trust = _holder(job), [*_exact_trust(job)]
    onward = (
        "The result goes only to people who may see these data. Even a published result can show "
        "who took part."
    )
    if found:
        change = "with more noise" if job.privacy else "to add noise (differential privacy)"
        answer = [
            "Yes. Attacks on what the sites send show the following.",
            *(each.sentence for each in found),
            f"What to change: ask for the study to be changed {change}. That sets a proved limit "
            "for every person. Otherwise treat the data as handed over.",
        ]
        either = (
            "Either the study has been changed in that way, and you have a new page for it; or "
            f"everyone named in the box above may see these data, {_AGREEMENT}."
        )
        return Decision("exposed", answer, trust, [either, onward, keys])
    answer = [
        f"Possibly. Approve only if {holder} may see these data, {_AGREEMENT}.",
        "The sites send exact totals, and no patient's record as such. But exact totals can give "
        "away whole records, and nothing in this study sets a limit to that.",
        _untested(audit),
    ]
    allowed = (
        f"{_capital(holder)} may see these data, {_AGREEMENT}, and will guard all that comes from "
        "the sites as closely as the data."
    )
    once = "The study is not run again with a few patients added or removed, which would show them."
    return Decision("no-limit", answer, trust, [allowed, onward, once, keys])


def exposures(audit: Audit) -> list[Answer]:
    """For records and for membership: the leak that takes least, and the worst if it is worse."""
    found: list[Answer] = []
    for question in ("records", "members"):
        cells = (answer for row in summary.table(audit).values() for answer in row)
        leaks = [each for each in cells if each.question == question and each.harm == "people"]
        if audit.public.job.privacy and question == "members":
            # The limit allows a test to do somewhat better than guessing, and says by how much.
            leaks = [each for each in leaks if each.verdict == "recovered"]
        if leaks:
            found += dict.fromkeys([leaks[0], min(leaks, key=lambda each: each.gravity)])
    return found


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
    some = ", though some gave no clear answer" if unsettled else ""
    return (
        f"The attacks tried here exposed nobody{some}. That proves nothing, as better "
        "attacks may exist."
    )


def _the_limit(privacy: Privacy) -> Iterator[str]:
    if guarantee.protects_membership(privacy):
        yield "Only a little. Random noise is added, and mathematics proves how little."
    else:
        yield "Yes, whether they took part. Random noise is added, but too little to hide that."
    yield (
        "Who took part: take someone who already holds people's data, and wants to know who was in "
        f"the study. On average they can pick out at most {guarantee.in_100(privacy)} in 100 "
        "participants, if they may also wrongly name 1 in 100 outsiders."
    )
    yield (
        "A person's record: if it could be guessed once in a billion tries before, the chance "
        f"rises to at most {guarantee.rebuilt_once_in(privacy)}. It is higher for someone who "
        "knows more to begin with."
    )
    yield (
        "Not covered: the names of the measurements, which sites take part, and findings about "
        "people in general. Each further run weakens the limit."
    )


def _private_trust(job: Job) -> Iterator[str]:
    assert job.privacy is not None
    others, helpers = len(job.sites) - 1, job.privacy.colluders
    cheats = f"You need not trust {_holder(job)} with the data. The limit holds even if it cheats"
    if helpers >= others:
        yield f"{cheats}, and even if every other site helps it."
    else:
        at_most = counted(helpers, "other site")
        yield f"{cheats}. But trust that no more than {at_most} would secretly help it."
    yield "Trust your own site's staff, and this software, which has had no outside review."


def _exact_trust(job: Job) -> Iterator[str]:
    yield f"Trust {_holder(job)} as you would someone who holds the patients' records."
    if not job.gossips and len(job.sites) > 1:
        yield (
            "Trust the other sites too. They learn the overall averages and the result, and "
            "together they can help the coordinator to single out one site's totals."
        )


def _private_conditions(privacy: Privacy) -> Iterator[str]:
    yield "The board accepts the figures in the box above."
    yield "Each person is in the study only once: one row, at one site."
    yield "Each site has set a cap on all its runs together (its privacy budget)."
    if privacy.bounds or privacy.common:
        yield "The lowest and highest values in the study come from public knowledge, not the data."


def _on_keys(*, under_study: bool) -> str:
    what = "the study's fingerprint (a code)" if under_study else "each other's keys"
    return (
        f"The sites have compared {what} directly with each other, so that nobody can pose as "
        "one of them."
    )


def aim(job: Job, columns: int) -> str:
    each = f"at most {max(job.nonzeros):,}" if job.nonzeros else "some"
    return (
        f"The study looks for {counted(job.components, 'pattern')} among "
        f"{counted(columns, 'measurement')}. Each is a list of {each} measurements that rise and "
        "fall together across people."
    )


def cost_of_noise(job: Job, rows: int, columns: int) -> str:
    """By the rules of thumb of `check`."""
    if not job.privacy:
        return "No noise is added, so the result is as accurate as if the data had been pooled."
    if not job.privacy.releases:
        return "The noise blurs the patterns, and weak ones are lost."
    prospect = Prospect.of(job, rows, columns)
    people = f"With about {float(f'{rows:.2g}'):,.0f} people in all"
    if prospect.lost == 1:
        return f"{people}, the noise will probably hide every pattern."
    clear = f", and one above {as_percent(prospect.kept)} should be clear" * (prospect.kept < 1)
    return (
        f"{people}, the noise hides a pattern that accounts for under {as_percent(prospect.lost)} "
        f"of the differences between them{clear}. These are rough figures."
    )


def outcome(audit: Audit) -> Iterator[str]:
    """What a run that has taken place has learned."""
    public = audit.public
    job, finish, columns = public.job, public.finish, len(public.columns)
    if finish is None or public.rule is None:
        yield f"{aim(job, columns)} This run did not finish, so it found none."
        return
    found = ""
    if noisy := len(finish.noise_components):
        found = f" In this run, {noisy} of them could not be told from the noise."
    elif job.privacy and job.privacy.releases:
        found = " In this run, all of them stood out from the noise."
    elif not job.nonzeros:
        share = percent(float(finish.explained_variance_ratio.sum()))
        found = f" Those that it found account for {share} of the differences between people."
    yield aim(job, columns) + found
    yield cost_of_noise(job, public.rule.rows, columns)


def doubts(audit: Audit) -> Iterator[str]:
    """What weakens the test itself."""
    if audit.truth.mismatched:
        yield "This test is void: it was given other data than the run used. Ask for a new one."
    if any(ledger.outcome is None for ledger in audit.record.ledgers.values()):
        yield "A record of the run is cut short, so more may have been sent than was tested."
    if len(audit.record.ledgers) == 1 and "server" not in audit.record.ledgers:
        yield "This test had only one site's record of the run. Ask for the coordinator's too."


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
