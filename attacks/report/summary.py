"""Who could learn what: the technical reader's table, and the headline that is taken from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import VERDICTS, Adversary, Finding, Verdict, gravest
from fedsparse.attacks.report import wording
from fedsparse.attacks.scoring.membership import BEYOND_THE_LIMIT
from fedsparse.describing import guarantee
from fedsparse.protocol.guarantee import Privacy
from fedsparse.text import listing

Question = Literal["records", "members", "site", "pooled"]
Harm = Literal["people", "doubt", "none"]

# Gravest first.
QUESTIONS: dict[Question, str] = {
    "records": "Rebuild people's records",
    "members": "Tell who took part",
    "site": "Learn a summary of one site's data",
    "pooled": "Learn a summary of all the data",
}
# Each can do all that the one before it can, so a milder answer would mislead.
_WEAKER: dict[Adversary, Adversary] = {
    "site": "reader",
    "server": "site",
    "active-server": "server",
    "server-and-sites": "active-server",
    "neighbour": "site",
    "neighbours": "neighbour",
}
_OPEN: dict[Verdict, str] = {
    "inconclusive": "Not settled",
    "not-recovered": "Not by these attacks",
    "not-applicable": "Not tested",
}
# What each answer means, by how it begins.
_KEY = {
    "Finds": "The share of participants that an attacker who holds their records picks out, while "
    "wrongly flagging 1 outsider in 100.",
    "Right": "Shown one participant and one outsider, the attacker picks the participant so many "
    "times in 100. Guessing gives 50.",
    "Averages": "The number of people, and each column's average and spread.",
    "In detail": "How all the columns vary together. Records are rebuilt from such a summary.",
    "In part": "A rough version of how the columns vary together.",
    "Not settled": "An attack could not be finished, or could not be given a fair test. That is "
    "not a pass.",
    "Not by these attacks": "The attacks ran and failed. That is not a pass, as better ones may "
    "exist.",
    "Not tested": "The audit lacked something that the attack needs.",
}
# From this share of the members on, a test is told by how many it picks out.
_MANY = 0.1
_LEAKS = ("recovered", "partly-recovered")
_TOPICS: dict[Question, str] = {
    "records": "a person's record can be rebuilt",
    "members": "anyone can tell who took part",
    "site": "a single site's data is exposed",
    "pooled": "the pooled data is exposed",
}


@dataclass(frozen=True)
class Answer:
    who: Adversary
    question: Question
    verdict: Verdict
    text: str
    """For the table."""
    deed: str = ""
    """For a sentence, after "could"."""
    count: float = 0
    """Of records, or the share of members found. It ranks answers of the same verdict."""
    allowed: bool = False
    """Whether a test only did as well as a private run's limit allows."""

    @property
    def gravity(self) -> tuple[int, int, float]:
        """Lower is graver."""
        return VERDICTS.index(self.verdict), list(QUESTIONS).index(self.question), -self.count

    @property
    def harm(self) -> Harm:
        """To people, which is what the colours go by."""
        about_people = self.question in ("records", "members")
        if about_people and self.verdict in _LEAKS:
            return "doubt" if self.allowed else "people"
        # A detailed summary is what records are rebuilt from. Averages are not.
        in_detail = self.question == "site" and self.verdict in _LEAKS and self.count > 0
        return "doubt" if in_detail or (about_people and self.verdict == "inconclusive") else "none"

    @property
    def sentence(self) -> str:
        if self.verdict in _LEAKS:
            return f"{wording.ADVERSARY_WORDS[self.who]} could {self.deed}."
        if self.verdict == "not-recovered" and self.question == "records":
            return "No person's record was rebuilt by these attacks."
        if self.verdict == "not-recovered":
            return f"These attacks did not show that {_TOPICS[self.question]}."
        return f"This audit did not settle whether {_TOPICS[self.question]}."


@dataclass(frozen=True)
class Headline:
    verdict: Verdict
    text: str


def table(audit: Audit) -> dict[Adversary, list[Answer]]:
    """Every finding is in some answer, or is milder than the answer that stands in its place."""
    job, rows = audit.public.job, dict[Adversary, list[Answer]]()
    others = ("neighbour", "neighbours") if job.gossips else ("server", "active-server")
    # Among peers that relay, a site's neighbours may include the one that leads.
    weakers: dict[Adversary, Adversary] = dict(_WEAKER)
    if job.relayed:
        weakers["neighbours"] = "server"
    for who in wording.ADVERSARY_WORDS:
        found = [f for f in audit.findings if f.adversary == who]
        row = [
            _answer(who, q, [f for f in found if _question(f) == q], job.privacy) for q in QUESTIONS
        ]
        for index, weaker in enumerate(rows.get(weakers.get(who, who), ())):
            # The coordinator has no part of its own to subtract.
            own_part = weaker.who == "site" and weaker.question == "site"
            told = weaker.verdict != "not-recovered" or who in ("active-server", "neighbours")
            if told and not own_part and weaker.gravity < row[index].gravity:
                row[index] = replace(weaker, who=who)
        if who in ("reader", "site", *others) or any(f.verdict != "not-applicable" for f in found):
            rows[who] = row
    return rows


def key_to(answers: Iterable[Answer]) -> dict[str, str]:
    """Only the words that these answers use."""
    texts = {answer.text for answer in answers}
    return {
        word: meaning for word, meaning in _KEY.items() if any(t.startswith(word) for t in texts)
    }


def harm_of(finding: Finding, privacy: Privacy | None = None) -> Harm:
    return _answer(finding.adversary, _question(finding), [finding], privacy).harm


def _question(finding: Finding) -> Question:
    if finding.target in ("record", "membership"):
        return "records" if finding.target == "record" else "members"
    apart = (
        finding.site or finding.target == "site-grams" or finding.adversary == "server-and-sites"
    )
    return "site" if apart else "pooled"


def _answer(
    who: Adversary, question: Question, found: Sequence[Finding], privacy: Privacy | None = None
) -> Answer:
    verdict = gravest(found)
    worst = [finding for finding in found if finding.verdict == verdict]
    if verdict not in _LEAKS:
        return Answer(who, question, verdict, _OPEN[verdict])
    if question == "records":
        return Answer(who, question, verdict, *_records(worst))
    if question == "members":
        beyond = [finding for finding in worst if BEYOND_THE_LIMIT in finding.note]
        if privacy and not beyond and verdict != "recovered":
            return Answer(who, question, verdict, *_members(worst, privacy), allowed=True)
        return Answer(who, question, verdict, *_members(beyond or worst))
    whose = "one site's data" if question == "site" else "all the sites' data together"
    if any(finding.target != "moments" for finding in worst):
        whole = verdict == "recovered"
        deed = f"{'rebuild' if whole else 'partly rebuild'} a detailed summary of {whose}"
        return Answer(who, question, verdict, "In detail" if whole else "In part", deed, 1)
    # Silence about the details would read as a pass.
    detail = gravest(finding for finding in found if finding.target != "moments")
    more = {"partly-recovered": "; details in part", "inconclusive": "; details not settled"}
    deed = f"learn the count, averages and spreads of {whose}"
    return Answer(who, question, verdict, f"Averages{more.get(detail, '')}", deed)


def _records(found: Sequence[Finding]) -> tuple[str, str, float]:
    if found[0].verdict != "recovered":
        return "A person, roughly", "roughly rebuild a person's record", 0
    # Sites hold different people, so their counts add up. Attacks on the same people do not.
    best: dict[str | None, Finding] = {}
    for finding in sorted(found, key=lambda finding: finding.records or 0):
        best[finding.site] = finding
    pooled = [best.pop(None)] if None in best else []
    group = max(pooled, list(best.values()), key=lambda each: sum(f.records or 0 for f in each))
    count, people = (sum(getattr(f, name) or 0 for f in group) for name in ("records", "people"))
    if group[0].attack == "differencing":
        return "1, from two runs", "rebuild the record by which two runs differ", 1
    least = "at least " if group[0].basis == "protocol" else ""
    share = f"{least}{count:,} of {people:,}" if people else f"{count:,}"
    where = f" at {listing((str(f.site) for f in group), 2)}" if group[0].site else ""
    if len(group) > 2:
        where = f" at {len(group)} sites"
    return f"{share}{where}", f"rebuild {share} people's records{where}", count


def _members(found: Sequence[Finding], limit: Privacy | None = None) -> tuple[str, str, float]:
    """A share that only chance has put above the `limit` is not stated."""
    best = max(found, key=lambda f: (1 if f.auc is None else f.tpr_at_1pct_fpr or 0, not f.site))
    where = "at one site" if best.site else "in the study"
    if best.auc is None or best.tpr_at_1pct_fpr is None:
        return "Yes", f"tell whether a given person is {where}", 1
    if _MANY <= best.tpr_at_1pct_fpr <= (guarantee.picked_out(limit) if limit else 1):
        share = f"{best.tpr_at_1pct_fpr:.0%}"
        return (
            f"Finds {share}",
            f"tell of {share} of the people {where} that they took part",
            best.tpr_at_1pct_fpr,
        )
    times = f"{100 * best.auc:.0f} times in 100"
    deed = f"pick which of two people is {where}, and be right {times} (guessing gives 50)"
    return f"Right {times}", deed, best.auc / 10


def _gravest(answers: Sequence[Answer]) -> Answer:
    """Of equals the first, which is the adversary that needs least."""
    return min(answers, key=lambda answer: answer.gravity)


def gravest_answer(audit: Audit) -> Answer:
    return _gravest([answer for row in table(audit).values() for answer in row])


def unaided(audit: Audit, question: Question) -> Answer:
    """The worst answer among adversaries that need no other site's help."""
    if question == "site":
        found = [f for f in audit.findings if _question(f) == "site" and not f.inherent]
        return _answer("server", "site", [f for f in found if f.target != "moments"])
    rows = (row for who, row in table(audit).items() if who != "server-and-sites")
    return _gravest([answer for row in rows for answer in row if answer.question == question])


def headline(audit: Audit) -> Headline:
    """The table's gravest answer. If that takes other sites' help, or is not about people's
    records, the worst that is known without that help follows."""
    answers = [answer for row in table(audit).values() for answer in row]
    first = _gravest(answers)
    records = _gravest([answer for answer in answers if answer.question == "records"])
    members = _gravest([answer for answer in answers if answer.question == "members"])
    said = [first, records]
    if members.verdict in _LEAKS and records.verdict != "recovered":
        said.append(members)
    alone = unaided(audit, "records")
    if records.who == "server-and-sites" and alone.verdict in _LEAKS:
        said.append(alone)
    text = " ".join(dict.fromkeys(answer.sentence for answer in said))
    if audit.truth.mismatched:
        return Headline(
            first.verdict, f"The scores are void: the data given is not the run's. {text}"
        )
    return Headline(first.verdict, text)


def as_lines(audit: Audit, *, only_tested: bool = False) -> Iterator[str]:
    """The technical reader's page, for a terminal."""
    yield from filter(None, [wording.the_study(audit)])
    for who, row in table(audit).items():
        tested = [answer for answer in row if answer.verdict != "not-applicable"]
        if only_tested and not tested:
            continue
        yield f"{wording.ADVERSARY_WORDS[who]}:"
        yield from [f"  {QUESTIONS[a.question]}: {a.text}" for a in tested] or ["  Not tested"]
    yield from filter(None, [wording.beside_the_bound(audit)])
    yield "Not tested:"
    yield from (f"  {gap}" for gap in wording.not_tested(audit))
    yield "What to change:"
    for step, command in wording.advice(audit):
        yield f"  {step}"
        if command:
            yield f"    {command}"
