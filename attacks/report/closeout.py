"""A site's close-out: what was approved, sent, spent and found, by the site's own ledger.

Like the board's page, it is written for a reader with no background.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from fedsparse.attacks.audit import Audit
from fedsparse.describing import changes, guarantee
from fedsparse.describing.filling import Filling
from fedsparse.describing.spending import Statement
from fedsparse.errors import InputError, LedgerError
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.ledger.requests import holds_a_release
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import ColumnList, Signed
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Hello
from fedsparse.stored import loadings
from fedsparse.stored.approval import Resolution
from fedsparse.stored.budget_notes import BudgetTerms
from fedsparse.stored.checkpoint import Checkpoint
from fedsparse.text import counted, listing, shortened
from fedsparse.trusted.account import Account, Claim
from fedsparse.trusted.policy import Policy
from fedsparse.verification.outputs import check_outputs
from fedsparse.verification.verify import Record

_NAMED_COLUMNS, _LONGEST_NAME = 16, 30


@dataclass(frozen=True)
class Standing:
    """Of the run towards the site's approval."""

    tone: str
    """One of the colours of the board's page."""
    title: str
    reason: str


@dataclass(frozen=True)
class CloseOut:
    site: str
    day: str
    standing: Standing
    approved: Resolution | None
    departures: list[changes.Change]
    left: list[str]
    releases: Counter[str]
    """How many noisy sums were sent, by what they are sums of."""
    cost: list[str]
    filled: str
    checks: list[str]
    alarms: list[str]

    @classmethod
    def of(cls, audit: Audit) -> Self | None:
        """None unless the audit is of one site's folder."""
        record, job = audit.record, audit.public.job
        site, book = next(iter(record.ledgers.items()))
        if len(record.ledgers) > 1 or site == SERVER:
            return None
        approval = record.approval(site)
        approved = approval.resolution if approval else None
        # A relaying peer also passes on other sites' releases.
        sent = [e for e in record.sent_by(site) if holds_a_release(e) and not e.holds(Signed)]
        checks = _Checks(record, book)
        return cls(
            site=site,
            day=book.messages[0].time[:10],
            standing=_standing(record, site, approved),
            approved=approved,
            departures=changes.between_jobs(approved.job, job) if approved else [],
            left=[*_left(job, book, len(sent))],
            releases=Counter(map(record.requests.behind, sent)),
            cost=[*_cost(job, book), *checks.account(sent)],
            filled=_filled(audit, site),
            checks=checks.passed,
            alarms=checks.failed,
        )

    def as_lines(self) -> list[str]:
        lines = [self.standing.reason, *self.cost, self.filled, *self.alarms]
        return [f"{self.standing.title}.", *(f"  {line}" for line in lines if line)]


def _standing(record: Record, site: str, approved: Resolution | None) -> Standing:
    if approved is None:
        return Standing(
            "no-limit",
            "No approval is on record for this run",
            "No board's approval was on file when the run began, so this page cannot say whether "
            "the site kept to one. There may be one on paper.",
        )
    if record.is_approved(site):
        return Standing(
            "limit",
            "This site ran the study that its board approved",
            "The approval was on file before anything was sent, and the run had just the purpose, "
            "the parties and the settings that it names.",
        )
    reason = (
        "The site ran a study that differs from the one that was approved, as is shown below. Ask "
        "its operator who allowed that. The policy rule require_approval would have refused it."
    )
    if record.study == approved.study and site not in record.holders:
        reason = (
            "The coordinator named the approved study, but the site joined without the study's "
            "file, so its software did not hold the run to it."
        )
    return Standing("exposed", "This site did not keep to its approval", reason)


def _left(job: Job, book: Ledger, releases: int) -> Iterator[str]:
    offers = (e for e in book.messages if e.event == "sent" and e.holds(Hello, ColumnList))
    offered = next((entry.fields["columns"] for entry in offers), [])
    assert isinstance(offered, list)
    labels = job.labels
    names = [shortened(labels.get(str(n), str(n)), _LONGEST_NAME) for n in offered[:_NAMED_COLUMNS]]
    more = f" and {len(offered) - len(names):,} more" * (len(offered) > len(names))
    yield (
        f"The site's name and public keys, and the names of {counted(len(offered), 'measurement')}"
        f": {'; '.join(names)}{more}."
    )
    if job.privacy:
        yield (
            f"{counted(releases, 'set')} of totals over its patients, each with random errors "
            "(noise) added. The next page says what each is a total of."
        )
    else:
        yield (
            "Exact totals over its patients, with no noise: counts, averages, spreads, and how the "
            "measurements vary together."
        )
    if job.adjust and not job.privacy:
        hellos = (e.message() for e in book.messages if e.event == "sent" and e.holds(Hello))
        terms = [term for hello in hellos if isinstance(hello, Hello) for term in hello.terms]
        levels = [term.level for term in terms if term.level]
        yield (
            f"Exact totals of every measurement by {listing(job.adjust)}. A person who is alone in "
            "a category, or has a value that nobody shares, can be singled out by those."
            + f" The names of its categories went unmasked: {listing(levels)}."
            * bool(levels)
        )
    to = "the other sites" if job.peers else "the coordinator"
    how = "not masked, so they show this site's own totals"
    if job.secure_aggregation:
        how = "masked, so that they can be read only when added to all the other sites' totals"
    yield f"No patient's record was sent directly. The totals went to {to}, and were {how}."


def _cost(job: Job, book: Ledger) -> Iterator[str]:
    if job.privacy is None:
        yield "The totals had no noise, so the loss of privacy has no limit, and no cap counts it."
        return
    cost = "cost" if book.outcome == "finished" else "stopped early, and cost at most"
    yield (
        "The cost is a loss of privacy, measured by a number called epsilon; less is better. "
        f"This run {cost} {job.privacy.epsilon:g}."
    )


def _filled(audit: Audit, site: str) -> str:
    if site not in audit.truth.tables or audit.truth.mismatched:
        return ""
    filling = Filling.of(audit.public.job, audit.public.columns, audit.truth.tables[site])
    return filling.text or "No value was filled in at this site."


class _Checks:
    """The site's other files, held against its ledger."""

    def __init__(self, record: Record, book: Ledger) -> None:
        self._job, self._site, self._folder = record.job, book.name, book.folder
        self.passed: list[str] = []
        self.failed: list[str] = []
        try:
            check_outputs(record, [book.folder])
        except (InputError, LedgerError) as error:
            self.failed.append(f"The result kept at this site does not match its record. {error}")
            return
        if (book.folder / loadings.FILE).exists():
            self.passed.append("the result kept at this site")
        elif book.outcome == "finished":
            self.failed.append(
                "This site has not kept the result: it rejected it, or the file was removed. Do "
                "not use the result until the site's staff have said which."
            )

    def account(self, sent: list[Entry]) -> Iterator[str]:
        if not (sent and self._job.privacy):
            return
        try:
            terms = BudgetTerms.load(self._folder)
            if not (terms and terms.budget_folder.is_dir()):
                yield "The site's privacy account was not found, so its total is not shown."
                return
            policy = Policy(**terms.model_dump(exclude={"format_version"}))
            claim = Claim(Checkpoint.load(self._folder).token, "", self._job.privacy)
            statement, charged = Statement.of(policy), Account(policy, self._site, claim).charged()
        except InputError as error:
            self.failed.append(f"The site's privacy account could not be checked. {error}")
            return
        if charged != tuple(entry.message_digest.hex() for entry in sent):
            self.failed.append(
                "The site's privacy account does not hold just what this run sent, so its total "
                "is not shown, and its cap may not hold. Have that explained before another run."
            )
            return
        self.passed.append("the charge in its privacy account")
        yield from _in_all(statement)


def _in_all(statement: Statement) -> Iterator[str]:
    budget = statement.policy.epsilon_budget
    cap = f"At this run, the site's cap on all its runs with noise was {budget:g}"
    if (runs := len(statement.runs)) > 1:
        yield (
            f"{cap}. So far it has been in {runs} private runs. Together they cost "
            f"{statement.spent:.3g}, and let someone name about "
            f"{guarantee.in_100_at(statement.rho)} in 100 participants at best."
        )
    else:
        yield f"{cap}, and this is the only one so far."
    left = f"Under that cap, a further run may cost at most {statement.largest:g}."
    yield left if statement.largest else "That leaves no room for a further run."
    yield "(Costs add up more slowly than plain numbers: two runs of 2 cost just under 3.)"
