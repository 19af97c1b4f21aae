"""What --adjust adds to an exact run: sums by category, and published coefficients."""

from collections.abc import Iterator, Mapping

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import Adversary, Finding
from fedsparse.preparation import regression
from fedsparse.protocol.job import Job

_UNREAD = (
    "With --adjust there are also sums by category and coefficients, from which the unadjusted "
    "sums follow. No attack here reads those."
)
_ALONE = "The covariates single out a person, whose fitted values are then their whole record."
_MISSTATED = (
    "Huge coefficients round away every value but those of the rows at the stated mean. So it "
    "gets the record of anyone whose value of a covariate no one else has."
)


def allow_for_covariates(audit: Audit, job: Job, designs: Mapping[str, Array]) -> None:
    """After all attacks. `designs` holds the design matrix of each site whose file is at hand."""
    if not job.adjust or job.privacy:
        return
    audit.findings = [
        each.having(verdict="inconclusive", note=f"{each.note} {_UNREAD}".strip())
        if each.verdict == "not-recovered" and each.target in ("record", "membership", "moments")
        else each
        for each in audit.findings
    ]
    audit.state(_facts(job, {} if audit.truth.mismatched else designs))


def _facts(job: Job, designs: Mapping[str, Array]) -> Iterator[Finding]:
    holder: Adversary = "server-and-sites" if job.secure_aggregation else "server"
    for site, design in designs.items():
        yield _record(holder, site, _alone(regression.about_own_means(design)), len(design), _ALONE)
    alone, unique, rows = 0, 0, sum(map(len, designs.values()))
    if designs.keys() == set(job.sites):
        pooled = np.vstack(list(designs.values()))
        parts = designs.values() if job.within_sites else [pooled]
        sizes = np.concatenate([np.full(len(part), len(part)) for part in parts])
        alone = _alone(np.vstack([regression.about_own_means(part) for part in parts]), sizes)
        counts = (np.unique(term[~np.isnan(term)], return_counts=True)[1] for term in pooled.T)
        unique = max(int(np.count_nonzero(each == 1)) for each in counts)
    for anyone in ("server", "site", "reader"):
        yield _record(anyone, None, alone, rows, _ALONE)
    yield _record("active-server", None, min(unique, 1), rows, _MISSTATED)


def _alone(centred: Array, among: Array | None = None) -> int:
    return int(np.count_nonzero(regression.singled_out(centred, among)))


def _record(who: Adversary, site: str | None, records: int, rows: int, how: str) -> Finding:
    blank = Finding(site=site, adversary=who, attack="protocol", target="record", records=records)
    if not records:
        return blank.having(note=_UNREAD)
    return blank.having(verdict="recovered", basis="protocol", people=rows, note=how)
