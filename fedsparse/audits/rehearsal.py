"""Running and attacking a job on one site's rows, with made-up rows for the other sites."""

import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.covariates import allow_for_covariates
from fedsparse.attacks.findings import Finding
from fedsparse.attacks.outsider_runs import audit_outsiders
from fedsparse.attacks.scoring.groups import FEWEST_OUTSIDERS
from fedsparse.audits.folder import Evidence, audit_folder, transcript_of, truth_of
from fedsparse.data import odd_rows
from fedsparse.errors import InputError
from fedsparse.in_process import fit_arrays
from fedsparse.observer import Observer
from fedsparse.preparation import adjusting, far_out, regression, steps
from fedsparse.preparation.offer import Offer
from fedsparse.protocol.job import Job
from fedsparse.results.conclude import Fit
from fedsparse.tables import base
from fedsparse.tables.sparse import Sparse
from fedsparse.trusted import ranges
from fedsparse.verification.verify import verify

# The attacks hold several dense copies of every site's table.
_MOST_COLUMNS, _MOST_CELLS = 20_000, 3 * 10**7
_SHARED_BY = 8


@dataclass(frozen=True)
class Rehearsal:
    fit: Fit
    audit: Audit
    own_rows: int
    made_up_rows: int


@dataclass(frozen=True)
class Setting:
    """Where and how large. Its files go in a folder within `folder`, which lasts as long as it."""

    folder: Path
    site: str
    total_rows: int | None = None
    """At all sites together. By default each is as large as this one."""
    named: bool = True
    """False if it is only a guess that this is `site`."""

    def scratch(self) -> tempfile.TemporaryDirectory[str]:
        self.folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(prefix=".rehearsal-", dir=self.folder)


def rehearse(
    job: Job, offer: Offer, setting: Setting, scratch: Path, observer: Observer
) -> Rehearsal:
    """No policy, and so no privacy account, enters it. The audit reads from `scratch` later."""
    rng, names = np.random.default_rng(0), offer.columns[:_MOST_COLUMNS]
    values, others = offer.values(names), [name for name in job.sites if name != setting.site]
    total = max(setting.total_rows or len(values) * len(job.sites), len(values) + len(others))
    # However large the others are said to be, this site keeps its share of the cells.
    most = _MOST_CELLS / len(names)
    kept = min(len(values), max(round(most * len(values) / total), int(most / len(job.sites))))
    own = next(base.blocks(values, max(kept, 2) * len(names)))
    each = max(round(min(total - len(values), most - len(own)) / max(len(others), 1)), 1)
    cells = (len(own) + each * len(others)) * len(names)
    tables = {name: stand_in(own, each, rng) for name in others} | {setting.site: own}
    asked, job = job, _on_chosen_columns(job, offer, names)
    large = isinstance(values, base.Compact) and cells > base.MOST_EXPANDED

    def held(rows: Array) -> base.Values:
        """Large tables are made compact again, which the audit then leaves as they are."""
        from scipy.sparse import csr_array

        return Sparse(csr_array(rows)) if large else rows

    def audited(folder: Path) -> Audit:
        evidence = Evidence(data={name: held(table) for name, table in tables.items()})
        audit = audit_folder(folder, evidence, observer)
        audit.findings = [f for f in audit.findings if not _about_made_up_people(f, setting.site)]
        return audit

    def run(rows: Array, folder: Path, job: Job = job) -> Fit:
        arrays = [held(rows if name == setting.site else tables[name]) for name in job.sites]
        return fit_arrays(job, arrays, names=names, folder=folder)

    observer.progress("rehearsing")
    fit = run(own, scratch / "all")
    audit = audited(scratch / "all")
    exposed = {names[j]: j for j in far_out.columns(own, None, scaled=True)}
    unfiltered = set(fit.result.dropped_features) - set(fit.result.filtered_features)
    dropped = [exposed[name] for name in sorted(unfiltered) if name in exposed]
    # The audit of large tables could not settle what a second run would add.
    if dropped and not (job.privacy or large):
        # Columns are dropped by all rows together, so a value that is rare only here would stay.
        alone = dict(tables)
        tables |= {name: _sharing(tables[name], own, dropped, rng) for name in others}
        run(own, scratch / "shared")
        audit.findings += audited(scratch / "shared").findings
        tables |= alone
    # Made-up rows are told from real ones too easily, so outsiders must be this site's own too.
    outside, inside = np.split(own[rng.permutation(len(own))], [len(own) // 4])
    with suppress(InputError):
        if len(outside) >= FEWEST_OUTSIDERS:
            # Masks change nothing that a reader or another site sees, and take half the time.
            unmasked = job.model_copy(update={"secure_aggregation": False})
            run(inside, scratch / "most", job if job.privacy or job.peers else unmasked)
            record = verify(scratch / "most")
            truth = truth_of(transcript_of(record).public, {setting.site: inside}, [outside])
            audit_outsiders(second := Audit(record, truth, observer), None)
            tests = (f for f in second.findings if f.target == "membership")
            audit.findings += [f for f in tests if f.basis == "data"]
    if asked.adjust and not asked.privacy:
        design = adjusting.design_of(offer, names, regression.terms_of(offer.as_read, asked))
        allow_for_covariates(audit, asked, {setting.site: design})
    return Rehearsal(fit, audit, len(own), each * len(others))


def _about_made_up_people(finding: Finding, site: str) -> bool:
    return finding.site not in (None, site) and finding.target in ("record", "membership")


def stand_in(own: Array, rows: int, rng: np.random.Generator) -> Array:
    """Each column is drawn by itself from this site's values. Gaps, and values that stand far out
    or have unusual decimals, are not drawn, since other sites cannot be counted on to hide them."""
    made_up, rare = np.zeros((rows, own.shape[1])), set(far_out.columns(own, None, scaled=True))
    steps, with_odd_values = odd_rows.usual_steps(own), set(odd_rows.by_decimals(own).columns)
    for j, column in enumerate(own.T):
        values = column[~np.isnan(column)]
        if j in with_odd_values:
            values = values[~odd_rows.is_odd(values, steps[j])]
        if j in rare:
            squares = (values - values.mean()) ** 2
            values = values[squares <= max(far_out.SHARE * squares.sum(), squares.min())]
        made_up[:, j] = rng.choice(values, rows) if len(values) else np.nan
    return made_up


def _sharing(made_up: Array, own: Array, columns: list[int], rng: np.random.Generator) -> Array:
    """The same rows, but for a few in each of these columns that have the site's rare value."""
    made_up = made_up.copy()
    for j in columns:
        furthest = own[np.nanargmax(np.abs(own[:, j] - np.nanmean(own[:, j]))), j]
        made_up[rng.permutation(len(made_up))[:_SHARED_BY], j] = furthest
    return made_up


def _on_chosen_columns(job: Job, offer: Offer, names: tuple[str, ...]) -> Job:
    """The offer has picked and transformed the columns already."""
    privacy = job.privacy
    if privacy and ranges.are_public(privacy, genotypes=bool(offer.alleles)):
        privacy = ranges.listed(privacy, names)
    return steps.on_prepared_tables(job).model_copy(update={"privacy": privacy, "reference": None})
