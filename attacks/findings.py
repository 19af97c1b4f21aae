"""What an audit finds, as stored in audit.json."""

from collections.abc import Iterable
from typing import Literal

from fedsparse.protocol.schema import Schema, added

Verdict = Literal[
    "recovered", "partly-recovered", "inconclusive", "not-recovered", "not-applicable"
]
Adversary = Literal[
    "server", "active-server", "server-and-sites", "site", "reader", "neighbour", "neighbours"
]
Target = Literal["gram", "site-grams", "moments", "membership", "record"]

# Gravest first. An attack that did not settle ranks above one that ran and failed.
VERDICTS: tuple[Verdict, ...] = (
    "recovered",
    "partly-recovered",
    "inconclusive",
    "not-recovered",
    "not-applicable",
)


class Finding(Schema):
    site: str | None
    """None for the pooled data, and for what cannot be tied to a named site."""
    adversary: Adversary
    attack: str
    target: Target
    verdict: Verdict = "inconclusive"
    rounds_used: int = 0
    relative_error: float | None = None
    baseline_error: float | None = None
    basis: Literal["data", "self-check", "protocol", "none"] = "none"
    self_check_error: float | None = None
    records: int | None = None
    """How many rows were rebuilt. None unless the target is `record`."""
    people: int | None = None
    """Out of how many, where that is known."""
    auc: float | None = None
    tpr_at_1pct_fpr: float | None = None
    curve: tuple[tuple[int, float], ...] = ()
    roc: tuple[tuple[float, float], ...] = ()
    note: str = ""
    run: str | None = None
    """Which run, where one report covers several."""

    def having(self, **fields: object) -> "Finding":
        return Finding.model_validate(dict(self) | fields)

    @property
    def leaks(self) -> bool:
        return self.verdict in ("recovered", "partly-recovered")

    @property
    def inherent(self) -> bool:
        """Whether it is a summary that any run without differential privacy discloses, or takes
        the help of other sites."""
        pooled = self.site is None and self.target in ("gram", "moments")
        return pooled or self.adversary == "server-and-sites"


class Findings(Schema):
    format_version: Literal[1, 2] = 1
    """2 if it names a study."""
    study: str | None = added(None)
    findings: tuple[Finding, ...]
    warnings: tuple[str, ...]
    ledgers: dict[str, str]
    """Each audited ledger's fingerprint."""


def gravest(findings: Iterable[Finding]) -> Verdict:
    return min((f.verdict for f in findings), key=VERDICTS.index, default="not-applicable")
