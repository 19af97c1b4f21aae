"""Findings in plain words: who learns what about whom, and what to change."""

from collections.abc import Iterator
from dataclasses import dataclass

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import VERDICTS, Finding, Verdict, gravest
from fedsparse.protocol.job import Job
from fedsparse.text import listing

VERDICT_WORDS: dict[Verdict, str] = {
    "recovered": "Recovered",
    "partly-recovered": "Partly recovered",
    "inconclusive": "Inconclusive",
    "not-recovered": "Not recovered by these attacks",
    "not-applicable": "Not tested",
}
ADVERSARY_WORDS = {
    "server": "The server",
    "active-server": "A dishonest server",
    "server-and-sites": "The server with other sites' help",
    "neighbour": "One neighbour",
    "neighbours": "A site's neighbours together",
    "site": "Another site",
    "reader": "A reader of the result",
}
TARGET_WORDS = {
    "gram": "how all its columns vary together",
    "site-grams": "how each site's columns vary together, from the sums alone",
    "moments": "its row count, averages and spreads",
    "membership": "whether a given person is in it",
    "record": "the one record by which two runs differ",
}
_WEAKER = {"active-server": "server", "server-and-sites": "server", "neighbours": "neighbour"}
_LEAKS = ("recovered", "partly-recovered")


@dataclass(frozen=True)
class Line:
    who: str
    whom: str
    verdict: Verdict
    what: str


def protection(job: Job) -> str:
    if job.privacy:
        return f"differential privacy, epsilon {job.privacy.epsilon:g}"
    return "secure aggregation" if job.secure_aggregation else "no protection"


def about_sites(finding: Finding) -> bool:
    return finding.site is not None or finding.target == "site-grams"


def site_findings(audit: Audit, *targets: str) -> list[Finding]:
    """About single sites, by adversaries that need no other site's help."""
    return [f for f in audit.findings if about_sites(f) and not f.inherent and f.target in targets]


def headline(audit: Audit) -> tuple[Verdict, str]:
    matrices = site_findings(audit, "gram", "site-grams")
    verdict = gravest(matrices)
    people = [f for f in audit.findings if f.target in ("membership", "record") and not f.inherent]
    named = " It also shows whether a given person is in the data." * any(
        f.verdict == "recovered" and f.target == "membership" for f in people
    )
    if verdict in _LEAKS:
        who = ADVERSARY_WORDS[next(f.adversary for f in matrices if f.verdict == verdict)]
        how = "can rebuild" if verdict == "recovered" else "can partly rebuild"
        return verdict, f"{who} {how} a detailed summary of a single site's data.{named}"
    if audit.truth.mismatched:
        return "inconclusive", "This audit is void: it was scored against the wrong data."
    if (personal := gravest(people)) in _LEAKS:
        return personal, "Facts about single people can be learned from this run."
    if (moments := gravest(site_findings(audit, "moments"))) in _LEAKS:
        return moments, "Single sites' counts, averages and spreads were disclosed."
    if verdict != "not-recovered":
        return "inconclusive", "These attacks did not settle whether a single site is exposed."
    rest = "" if audit.public.job.privacy else " The pooled data is still exposed."
    return verdict, f"No single site's data was recovered by these attacks.{rest}"


def lines(audit: Audit) -> Iterator[Line]:
    """One for each adversary and subject, giving the gravest findings."""
    gravity: dict[tuple[str | None, bool], int] = {}
    for adversary, who in ADVERSARY_WORDS.items():
        for single in (True, False):
            found = [
                f for f in audit.findings if f.adversary == adversary and about_sites(f) == single
            ]
            verdict = gravest(found)
            gravity[adversary, single] = VERDICTS.index(verdict)
            # A stronger adversary can do all that the weaker can, so a milder line would mislead.
            weaker = gravity.get((_WEAKER.get(adversary), single), len(VERDICTS))
            if verdict == "not-applicable" or VERDICTS.index(verdict) > weaker:
                continue
            worst = [f for f in found if f.verdict == verdict]
            sites = list(dict.fromkeys(f.site for f in worst if f.site))
            whom = "All sites' data together"
            if single:
                every = not sites or len(sites) == len(audit.public.job.sites) > 1
                whom = "Each site's own data" if every else f"The data of {listing(sites, 4)}"
            elif adversary == "server-and-sites":
                whom = "The remaining sites' data together"
            yield Line(who, whom, verdict, _what(worst, found))


def _what(worst: list[Finding], found: list[Finding]) -> str:
    """Lesser leaks and open questions too, since silence about them would read as a pass."""
    named = dict.fromkeys(f.target for f in worst)
    parts = [TARGET_WORDS[target] for target in named]
    for verdict, lead in (("partly-recovered", "in part, "), ("inconclusive", "not settled: ")):
        if targets := sorted({f.target for f in found if f.verdict == verdict} - named.keys()):
            parts.append(lead + " and ".join(TARGET_WORDS[target] for target in targets))
            named |= dict.fromkeys(targets)
    return "; ".join(parts)


def advice(audit: Audit) -> Iterator[str]:
    job, rule = audit.public.job, audit.public.rule
    if audit.truth.mismatched:
        yield "Run the audit again with the files that the run used."
    if job.privacy:
        yield (
            f"Decide whether epsilon {job.privacy.epsilon:g} is acceptable, and cap the total over "
            "all runs in each site's policy. The bound is proved if at most "
            f"{job.privacy.colluders} site(s) help the server and the column bounds are public."
        )
        return
    if not job.secure_aggregation:
        yield "Run it with a server, secure aggregation and --algorithm nystrom."
    elif job.algorithm == "dssal1":
        yield (
            "Switch to --algorithm nystrom. With dssal1 even the sums can give single sites away; "
            "with nystrom they provably depend on the pooled data alone."
        )
    if len(job.sites) < 3:
        yield "Add sites: of two, each can subtract its own part and learn the other's."
    elif job.secure_aggregation:
        yield "Have each site pin the others' keys, so that the server cannot pose as them."
    if rule and rule.rows <= rule.features:
        yield "Treat who is in the study as disclosed: there are fewer rows than features."
    yield (
        "To protect single people, also across repeated runs, use differential privacy "
        "(--algorithm gram --epsilon)."
    )
