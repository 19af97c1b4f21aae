"""What a study would mean for one site, worked out offline for its board."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from fedsparse.admission import persons
from fedsparse.attacks.report import decision, page, summary, wording
from fedsparse.attacks.report.known import Headcount, Known, Spending
from fedsparse.audits.rehearsal import Setting, rehearse
from fedsparse.clients.data_file import DataFile
from fedsparse.clients.site import Site
from fedsparse.clients.trial import budget_of, try_job
from fedsparse.data import doubts
from fedsparse.describing import changes, disclosure
from fedsparse.describing.changes import Change
from fedsparse.errors import InputError, RefusedError
from fedsparse.identity.authority import Authority
from fedsparse.observer import Observer
from fedsparse.planning import choosing_epsilon
from fedsparse.preparation import steps
from fedsparse.protocol.job import Job
from fedsparse.resources import traffic
from fedsparse.study import COMPARE, Study
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import Table
from fedsparse.trusted.policy import Policy

FILE = "review.html"
_LISTED_COLUMNS = 40


@dataclass
class Review(Observer):
    """It observes the site's offer, to collect the notices on how its file is read."""

    study: Study
    source: str
    findings: list[str] = field(default_factory=list)
    """The box on the board's page, for a terminal."""
    sizes: list[str] = field(default_factory=list)
    """What the forecasts take the study's size to be, and what the site's account holds."""
    refusal: str = ""
    rows: int = 0
    repeats: bool = False
    """Whether some people seem to count more than once."""
    columns: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    totalled: tuple[str, ...] = ()
    """Columns that enter only each row's total."""
    alarms: list[str] = field(default_factory=list)
    epsilons: list[tuple[str, ...]] = field(default_factory=list)
    """For a private study, what it and a few other epsilons would mean."""
    changes: list[Change] = field(default_factory=list)
    """Since an earlier study, if one was given."""

    def notice(self, text: str) -> None:
        self.notes.append(text)

    def warning(self, text: str) -> None:
        self.alarms.append(f"{text[:1].upper()}{text[1:].rstrip('.')}.")


def review(
    study: Study,
    data: DataFile,
    policy: Policy,
    setting: Setting,
    observer: Observer,
    earlier: Study | None = None,
) -> Review:
    """Writes the page in the setting's folder. Nothing is sent, and no budget is spent."""
    # A page on another study must not outlast a review that fails.
    if (setting.folder / FILE).is_file():
        (setting.folder / FILE).unlink()
    study.require_current()
    labels, table = study.job.labels, data.read(private=study.job.privacy is not None)
    job, found = study.job, Review(study, Path(table.source).name)
    found.changes = changes.between_studies(earlier, study) if earlier else []
    # The review is what an approval follows from.
    policy = policy.model_copy(update={"require_approval": False})
    site = Site(Authority.create().issue(setting.site), data, policy, None, study=study)
    try:
        try_job(site, job)
    except RefusedError as error:
        found.refusal = str(error)
    # The rest of the page is worth having even so, but withheld columns stay withheld.
    eased = Policy.matching(job).model_copy(update={"min_rows": 1})
    try:
        withholding = eased.model_copy(update={"columns": policy.columns})
        offer = replace(site, policy=withholding, observer=found).offer(job)
    except RefusedError:
        offer = replace(site, policy=eased, observer=found).offer(job)
    found.columns, found.rows = offer.columns, len(offer.values(offer.columns))
    found.repeats = any(doubts.repeated_people(persons.identify(table, job), job))
    used = keys(offer.columns)
    found.totalled = tuple(name for name in offer.totalled if key(name) not in used)
    used |= keys([*offer.totalled, *job.adjust, *job.long])
    used |= keys(name for each in job.dictionary for name in (each.name, *each.aliases))
    found.unused = tuple(name for name in table.names if key(name) not in used)
    people = _headcount(study, setting, found)
    budget = budget_of(site, job, offer) if job.privacy else None
    account = None
    if job.privacy and budget:
        account = Spending.before(job.privacy, budget, policy.epsilon_budget)
    known = Known(job, len(found.columns), people, account)
    found.sizes = [f"The forecasts are for {people}.", *([str(account)] if account else [])]
    setting = replace(setting, total_rows=people.rows)
    with setting.scratch() as scratch:
        rehearsal, failure = None, ""
        try:
            rehearsal = rehearse(job, offer, setting, Path(scratch), observer)
        except InputError as error:
            failure = str(error)
        values = offer.values(offer.columns)
        rehearsed = rehearsal.fit.result if rehearsal else None
        for step in () if job.privacy else steps.STEPS:
            for warning in step.board_warnings(job, offer.columns, values, rehearsed):
                found.warning(warning)
        decided = decision.decide(job, rehearsal.audit if rehearsal else None, under_study=True)
        if found.repeats or not _is_the_sites_unit(job.person, policy, table):
            decided = decision.doubting_the_unit(decided)
        allowed = f"This site's policy {'does not allow' if found.refusal else 'allows'} the study."
        if account and decided.kind != "exposed":
            decided = replace(decided, answer=[*decided.answer, account.together])
        found.findings = [allowed, *decided.as_lines()]
        leaves = disclosure.disclosures(job, found.rows, len(found.columns))
        if budget and job.privacy and job.privacy.releases:
            size, genotypes = (people.rows, known.columns), bool(offer.alleles)
            if doubt := choosing_epsilon.on_finding_ranges(job, *size, genotypes=genotypes):
                found.warning(doubt)
            found.epsilons = choosing_epsilon.table(job, *size, budget.needed_for)
        page.write_page(
            setting.folder / FILE,
            "review.html",
            review=found,
            decision=decided,
            allowed=allowed,
            parties=wording.parties(job),
            known=known,
            setting=setting,
            benefit=[decision.aim(known), decision.cost_of_noise(known)],
            study=study,
            earlier=earlier,
            compare=COMPARE,
            labelled=[labels.get(name, name) for name in found.columns],
            asked=disclosure.describe(job),
            cautions=disclosure.cautions(job),
            leaves=[line.replace("the server", "the coordinator") for line in leaves],
            traffic=traffic.estimate(job, found.columns, genotypes=bool(offer.alleles)),
            outlook=_outlook(job, people.rows, known.columns),
            choosing=choosing_epsilon,
            listed=_LISTED_COLUMNS,
            rehearsal=rehearsal,
            failure=failure,
            run=rehearsal and {"table": summary.table(rehearsal.audit)},
            bound=rehearsal and wording.beside_the_bound(rehearsal.audit, job.person),
        )
    return found


def _is_the_sites_unit(person: str | None, policy: Policy, table: Table) -> bool:
    """Whether a job with this --person counts people as the site would."""
    if policy.person:
        return key(policy.person) == key(person or "")
    return person is None or persons.is_plainly_the_person(table, person)


def _headcount(study: Study, setting: Setting, found: Review) -> Headcount:
    """The site's own figure, or else the coordinator's, or else a guess."""
    sites = len(study.job.sites)
    if sites == 1:
        return Headcount(found.rows, "counted")
    stated = [Headcount(setting.total_rows or 0, "site"), Headcount(study.rows or 0, "coordinator")]
    for each in (each for each in stated if each.rows):
        if each.rows >= found.rows + sites - 1:
            return each
        found.warning(
            f"the study cannot have {each}, as this site alone has {found.rows:,}. "
            "That figure was not used"
        )
    return Headcount(found.rows * sites, "guessed")


def _outlook(job: Job, rows: int, columns: int) -> str:
    if job.privacy and job.privacy.releases:
        text = choosing_epsilon.expectation(job, rows, columns)[0]
    else:
        text = disclosure.few_rows(job, rows, columns) or ""
        text = text and f"if so, {text}"
    return text[:1].upper() + text[1:]
