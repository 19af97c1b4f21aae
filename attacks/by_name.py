"""Findings that scripts look up by name, even where another finding has answered the question.

A release never drops a finding that an earlier one wrote. These are added last, so that they do not
displace a fact.
"""

from collections.abc import Sequence

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import Finding, Target
from fedsparse.attacks.views.view import View

_UNPLAYED = "It was not played out, as that would take too many rounds."
_NO_REQUESTS = "Sites accept no block to multiply by in this job."


def add_site_findings(audit: Audit) -> None:
    """Another site can read the result too, and of two sites each can subtract its own part."""
    job = audit.public.job
    guess = _find(audit, adversary="reader", attack="published-result")
    if guess is None:
        guess = Finding(site=None, adversary="reader", attack="published-result", target="gram")
        guess = guess.having(verdict="not-applicable", note="It needs exact means and scales.")
        audit.findings.append(guess)
    audit.findings.append(guess.having(adversary="site"))
    if len(job.sites) != 2 or job.privacy or job.gossips:
        return
    targets: dict[str, Target] = {"set-up": "moments", "published-result": "gram"}
    for site in job.sites:
        for attack, target in targets.items():
            blank = Finding(site=site, adversary="site", attack=attack, target=target)
            known = _find(audit, adversary="site", site=site, target=target)
            audit.findings.append(known.having(attack=attack) if known else blank)


def add_unplayed(audit: Audit, views: Sequence[View]) -> None:
    """A dishonest server's attacks on these views, where they were not run."""
    job = audit.public.job
    can_ask = (
        audit.public.rule is not None and not job.privacy and not job.capabilities.sends_matrix
    )
    attacks: dict[str, Target] = {"chosen-z": "gram", "restart": "gram", "membership": "membership"}
    for view in views:
        for attack, target in attacks.items():
            blank = audit.blank("active-server", attack, target, view)
            about = {"adversary": blank.adversary, "site": blank.site}
            if _find(audit, attack=attack, **about):
                continue
            found = blank.having(verdict="not-applicable", note=_NO_REQUESTS)
            if can_ask:
                found = found.having(note=_UNPLAYED)
                fact = _find(audit, attack="protocol", target=target, **about)
                if fact and attack != "restart":
                    found = fact.having(attack=attack, note=f"{_UNPLAYED} {fact.note}")
            audit.findings.append(found)


def _find(audit: Audit, **fields: object) -> Finding | None:
    return next((f for f in audit.findings if fields.items() <= dict(f).items()), None)
