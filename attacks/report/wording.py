"""The report's fixed words, and a run in plain sentences."""

import shlex
from collections.abc import Iterator

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import Adversary, Verdict
from fedsparse.attacks.report.known import Known
from fedsparse.attacks.scoring.membership import BEYOND_THE_LIMIT
from fedsparse.attacks.scoring.truth import ANY_SITE
from fedsparse.describing import guarantee
from fedsparse.describing.disclosure import protections
from fedsparse.preparation import steps
from fedsparse.protocol.catalogue import RECOMMENDED
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER
from fedsparse.text import counted, listing, shortened, size

# In characters, on the board's page.
_LONGEST_NAME, _ROOM_FOR_NAMES = 30, 100
VERDICT_WORDS: dict[Verdict, str] = {
    "recovered": "Recovered",
    "partly-recovered": "Partly recovered",
    "inconclusive": "Inconclusive",
    "not-recovered": "Not recovered by these attacks",
    "not-applicable": "Not tested",
}
ADVERSARY_WORDS: dict[Adversary, str] = {
    "reader": "A reader of the result",
    "site": "Another site",
    "server": "The coordinator",
    "active-server": "A dishonest coordinator",
    "server-and-sites": "The coordinator with other sites' help",
    "neighbour": "One neighbouring site",
    "neighbours": "A site's neighbours together",
}


def protection(job: Job) -> str:
    if job.privacy:
        return f"differential privacy, epsilon {job.privacy.epsilon:g}"
    return " and ".join(protections(job)) or "no protection"


def parties(job: Job) -> str:
    """For the board's page."""
    names = [shortened(site, _LONGEST_NAME) for site in job.sites]
    while len(", ".join(names)) > _ROOM_FOR_NAMES:
        names.pop()
    more = f" and {len(job.sites) - len(names)} more" if len(names) < len(job.sites) else ""
    how = "send totals to the study's coordinator, who works out the result"
    if job.peers:
        how = "exchange totals among themselves, and work out the result"
    sites = f"{counted(len(job.sites), 'site')} ({', '.join(names)}{more})"
    return f"{sites} keep their own tables, and {how}."


def what_was_run(audit: Audit, known: Known) -> str:
    job, rule = audit.public.job, audit.public.rule
    people = f" on {known.people}" if known.people else ""
    led = "with no coordinator" if job.peers else "through a coordinator"
    if job.relayed:
        led = f"with no server. Site {job.sites[0]!r} took its steps, and is the coordinator below"
    outcomes = [step.outcome(rule) for step in steps.of(job)] if rule else []
    left_out = "".join(f" {outcome}" for outcome in outcomes if outcome)
    return (
        f"{counted(len(job.sites), 'site')} ({listing(job.sites, 4)}) looked for "
        f"{counted(job.components, 'pattern')} in {counted(known.columns, 'column')} "
        f"of data{people}, {led}. The method was {job.algorithm}, with {protection(job)}."
        f"{left_out} Each row is taken to be one person."
    )


def the_study(audit: Audit) -> str:
    if not (study := audit.record.study):
        return ""
    named = f"It names the study {study.fingerprint}, for {study.purpose!r:.200}."
    if holders := audit.record.holders:
        return (
            f"{named} By their own ledgers, these sites checked that the run was as that study's "
            f"file says: {listing(holders)}. That is not the same as a board's approval."
        )
    return f"{named} No site's ledger here vouches for that; `ledger verify --study` checks it."


def what_left(audit: Audit) -> str:
    job = audit.public.job
    sent = {s: sum(e.size * len(e.parties) for e in audit.record.sent_by(s)) for s in job.sites}
    amount = f"at most {size(max(sent.values()))}"
    if SERVER not in audit.record.ledgers and set(audit.record.ledgers) != set(job.sites):
        site = next(iter(audit.record.ledgers))
        amount = f"{size(sent[site])} from {site!r}, whose record this is"
    if job.privacy:
        what = "a few tables" if job.privacy.releases else "one table"
        what += " of totals over its people, with random noise added"
    else:
        what = (
            "totals over its people: counts, averages, spreads, and how the columns vary together"
        )
    if job.secure_aggregation:
        how = "They were masked, so that the coordinator could read only their sum over all sites."
    else:
        how = f"They went unmasked to {'its neighbours' if job.peers else 'the coordinator'}."
    told = " Every site was told the result." if audit.public.finish else ""
    return (
        f"No row was sent as such. Each site sent the names of its columns, and {what} "
        f"({amount}). {how}{told}"
    )


def beside_the_bound(audit: Audit, person: str | None = None) -> str:
    """What differential privacy allows any attack, and what these achieved.

    A rehearsal runs on rows that are averaged already, so it is told its study's `person`."""
    if not (privacy := audit.public.job.privacy):
        return ""
    most = guarantee.picked_out(privacy)
    person = person or audit.public.job.person
    text = f"{guarantee.on_membership(privacy, person)} {guarantee.on_rebuilding(privacy)}"
    tests = [f for f in audit.findings if f.tpr_at_1pct_fpr is not None]
    if beyond := [f.tpr_at_1pct_fpr or 0 for f in tests if BEYOND_THE_LIMIT in f.note]:
        text += (
            f" The best test here picked out {100 * max(beyond):.0f} in 100, which chance does not "
            "explain. Do not rely on the limit until the cause is found."
        )
    elif caught := [f.tpr_at_1pct_fpr or 0 for f in tests if f.site is None]:
        share = f"{100 * max(caught):.2g} in 100"
        if max(caught) > most:
            share = "more in this one trial, but the people are too few to tell that from chance"
        text += f" The best test here picked out {share}."
    rebuilt = max((f.records or 0 for f in audit.findings), default=0)
    return f"{text} These attacks rebuilt {counted(rebuilt, 'record')}."


def not_tested(audit: Audit) -> Iterator[str]:
    truth, job = audit.truth, audit.public.job
    if not truth.has(job.sites):
        yield "Attacks that need all sites' rows, as on extreme values (--data, for every site)."
    if not any(f.adversary == "reader" and f.auc is not None for f in audit.findings):
        yield "Whether a reader or another site can tell who took part (--holdout)."
    elif truth.holdout_sites and ANY_SITE not in truth.holdout_sites:
        tested = set(truth.holdout_sites) & set(truth.tables)
        if lacking := listing(site for site in job.sites if site not in tested):
            yield f"Whether a reader or a site can tell who took part at {lacking} (--holdout)."
    if all(f.verdict == "not-applicable" for f in audit.findings if f.attack == "differencing"):
        yield "What this run shows beside another (--versus). Two runs can give away a person."
    if job.privacy:
        yield "A coordinator with other sites' help, since the noise they add is on no record."
    if job.secure_aggregation:
        remedy = "comparing the study's fingerprint" if audit.record.study else "pinning keys"
        yield f"A coordinator that poses as the other sites, which {remedy} prevents."
    yield "Better attacks than these, and whatever left a site by other means."


def advice(audit: Audit) -> Iterator[tuple[str, str]]:
    """Each step, and the command that takes it if there is one."""
    job, rule = audit.public.job, audit.public.rule
    if audit.truth.mismatched:
        yield "Run the audit again with the files that the run used.", ""
    if job.privacy:
        helpers = counted(job.privacy.colluders, "site")
        yield (
            f"This run spent epsilon {job.privacy.epsilon:g}. Before another, see that each site's "
            "policy caps the total. The limit on what anyone learns about one person is "
            f"proved if the coordinator has the help of at most {helpers}, and any --bounds "
            "come from public knowledge.",
            "",
        )
        return
    few = rule is not None and rule.rows <= rule.features + 1
    lead = "Only differential privacy limits what anyone can learn about one person."
    if few:
        lead = "With so few people for so many columns, only differential privacy protects them."
    yield (
        f"{lead} Its noise costs accuracy, and `fedsparse check` helps to choose how much:",
        _command(audit, "--epsilon", "3"),
    )
    changes = []
    if not job.secure_aggregation or not job.capabilities.sums_over_rows:
        changes.append("use nystrom with secure aggregation, whose sums single out no site")
    if not job.screen:
        changes.append("leave out the columns in which one person stands out")
    trusted = "Without it, the coordinator must be someone who may see the data."
    if changes and not few:
        text = f"{trusted} To make attacks harder, though not impossible, {' and '.join(changes)}:"
        yield text, _command(audit, "--algorithm", RECOMMENDED, "--screen")
    else:
        yield trusted, ""
    if len(job.sites) < 3:
        yield "Add sites: of two, each can subtract its own part and learn the other's.", ""


def _command(audit: Audit, *changes: str) -> str:
    job = audit.public.job
    kept = {"components": job.components, "mu": job.mu, "sparsity": job.sparsity}
    flags = [word for k, v in kept.items() if v is not None for word in (f"--{k}", f"{v:g}")]
    flags += ["--nonzeros", ",".join(map(str, job.nonzeros))] if job.nonzeros else []
    flags += ["--penalty", job.penalty] if job.penalty != "l1" else []
    taken = [step for step in steps.of(job) if step.goes_with_noise or "--epsilon" not in changes]
    flags += [flag for step in taken for flag in step.as_flags(job)]
    given = audit.arguments if 0 < len(shlex.join(audit.arguments)) <= 160 else ["FILE..."]
    return shlex.join(["fedsparse", "run", *given, *changes, *flags, "--out", "NEW"])
