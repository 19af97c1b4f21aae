"""How often the audit and the review sound an alarm where there is nothing to find.

Each table is drawn from a known law, so that fresh people of the same kind can be had at will.
"""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from common import report, run
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import gravest
from fedsparse.audits.folder import Evidence, audit_folder
from fedsparse.audits.rehearsal import Setting, rehearse
from fedsparse.clients.site import Site
from fedsparse.identity.authority import Authority
from fedsparse.observer import Observer
from fedsparse.protocol.guarantee import Bound, Privacy
from fedsparse.protocol.job import Job
from fedsparse.tables.table import Table
from fedsparse.trusted.policy import Policy

TABLES_OF_EACH_SHAPE = 40
SITES = ("site0", "site1", "site2")
RANGE = 12
"""Public bounds for the private runs. They hold nearly every value."""

Draw = Callable[[int, int], np.ndarray]
"""So many people from the site of this number."""


def correlated(rng: np.random.Generator, columns: int) -> Draw:
    mixing = rng.normal(size=(columns, columns)) / np.sqrt(columns)
    return lambda rows, _: rng.normal(size=(rows, columns)) @ mixing


def unlike(rng: np.random.Generator, columns: int, by: float = 1.0) -> Draw:
    """Each site has its own means and spreads."""
    draw, (shifts, spreads) = correlated(rng, columns), by * rng.normal(size=(2, 3, columns))
    return lambda rows, site: draw(rows, site) * np.exp(spreads[site] / 2) + shifts[site]


def slightly_unlike(rng: np.random.Generator, columns: int) -> Draw:
    """Too little for a control to be sure of."""
    return unlike(rng, columns, by=0.15)


def skewed(rng: np.random.Generator, columns: int) -> Draw:
    draw = unlike(rng, columns, by=0.5)
    return lambda rows, site: np.exp(draw(rows, site) / 4).round(2)


def genotypes(rng: np.random.Generator, columns: int) -> Draw:
    frequencies = rng.uniform(0.2, 0.5, columns) + rng.uniform(-0.05, 0.05, (3, columns))
    return lambda rows, site: rng.binomial(2, frequencies[site], (rows, columns)).astype(float)


def flags(rng: np.random.Generator, columns: int) -> Draw:
    """Most people have a twin."""
    shares = rng.uniform(0.2, 0.6, (3, columns))
    return lambda rows, site: (rng.random((rows, columns)) < shares[site]).astype(float)


# The law, the rows of each site, the columns, and each site's held-out rows.
SHAPES = {
    "correlated": (correlated, 1000, 10, 200),
    "unlike sites": (unlike, 600, 6, 100),
    "slightly unlike sites": (slightly_unlike, 800, 8, 30),
    "skewed": (skewed, 500, 4, 12),
    "genotypes": (genotypes, 1000, 8, 300),
    "flags": (flags, 400, 5, 60),
}
WIDE = (30, 120)


def audited(folder: Path, data: Sequence[np.ndarray], holdout: Sequence[np.ndarray] = ()) -> Audit:
    evidence = Evidence(dict(zip(SITES, data, strict=False)), holdout)
    return audit_folder(folder, evidence, Observer())


def on_people(audit: Audit, target: str | None = None) -> str:
    targets = [target] if target else ["record", "membership"]
    return gravest(finding for finding in audit.findings if finding.target in targets)


def reviewed(table: np.ndarray, folder: Path) -> Audit:
    job = Job(sites=SITES, algorithm="nystrom", components=1, mu=0, screen=True, max_rounds=40)
    own = Table("table", [f"x{j}" for j in range(table.shape[1])], table)
    site = Site(Authority.create().issue(SITES[0]), own, Policy.matching(job), None)
    return rehearse(job, site.offer(job), Setting(folder, SITES[0]), folder, Observer()).audit


def on_a_tall_table(shape: str, seed: int, folder: Path) -> Iterator[tuple[str, Audit]]:
    """Each site has at least 80 rows for each column, and no value is rare."""
    law, rows, columns, held = SHAPES[shape]
    draw = law(np.random.default_rng(seed), columns)
    tables, holdouts = ([draw(count, site) for site in range(3)] for count in (rows, held))
    job = {"algorithm": "gram", "components": 1, "mu": 0}
    bounds = [Bound(column=f"x{j + 1}", low=-RANGE, high=RANGE) for j in range(columns)]
    privacy = Privacy(epsilon=3, colluders=1, bounds=bounds)
    run(tables, folder=folder / "exact", **job)
    run(tables, folder=folder / "private", privacy=privacy, secure_aggregation=True, **job)
    yield "no holdout", audited(folder / "exact", tables)
    yield "each site's holdout", audited(folder / "exact", tables, holdouts)
    yield "one holdout of all sites", audited(folder / "exact", tables, [np.vstack(holdouts)])
    yield "holdouts of the wrong sites", audited(folder / "exact", tables, np.roll(holdouts, 1, 0))
    yield "private, each site's holdout", audited(folder / "private", tables, holdouts)
    yield "private, one site's holdout for all", audited(folder / "private", tables, holdouts[:1])
    yield "review", reviewed(tables[0], folder / "review")


def on_a_wide_table(shape: str, seed: int, folder: Path) -> Iterator[tuple[str, str]]:
    """Here members can be told. People who were never in the run must not be."""
    (rows, columns), law = WIDE, SHAPES[shape][0]
    draw = law(np.random.default_rng(seed), columns)
    tables, strangers, holdouts = ([draw(rows, site) for site in range(3)] for _ in range(3))
    run(tables, folder=folder, algorithm="gram", components=5, mu=0, secure_aggregation=True)
    for name, people in (("strangers", strangers), ("members", tables)):
        evidence = Evidence(dict(zip(SITES, people, strict=True)), holdouts, record_seconds=1e-3)
        found = audit_folder(folder / "sites/site0", evidence, Observer()).findings
        tests = (f for f in found if f.target == "membership" and f.adversary in ("reader", "site"))
        yield f"wide, {name}", gravest(tests)


def claimed_after_centring(shape: str, seed: int, folder: Path) -> tuple[int, int]:
    """The rows that an audit with no data claims from a small study, and how many are false."""
    rng = np.random.default_rng(seed)
    rows, columns = int(rng.choice([12, 20, 25, 40])), int(rng.integers(6, 24))
    draw = SHAPES[shape][0](rng, columns)
    tables = [draw(rows, site) for site in range(3)]
    # Small values with one decimal, and sparse whole ones, are those that can mimic a rare value.
    whole = all((table == table.round()).all() for table in tables)
    tables = [t * (rng.random(t.shape) < 0.15) if whole else (t / 8).round(1) for t in tables]
    job = {"algorithm": "gram", "components": 1, "mu": 0, "secure_aggregation": True}
    run(tables, folder=folder, centre="site", **job)
    true = np.vstack([table - table.mean(axis=0) for table in tables])
    true = true[:, np.abs(true).max(axis=0) > 1e-9]
    claimed = [row for sample in audited(folder, ()).samples for row in sample.rebuilt]
    misses = [np.abs(np.r_[true, -true] - row).max(axis=1).min() for row in claimed]
    return len(misses), sum(bool(miss > 1e-5) for miss in misses)


def main() -> None:
    verdicts, centred = defaultdict(Counter), Counter()
    for index, shape in enumerate(SHAPES):
        for seed in range(index * TABLES_OF_EACH_SHAPE, (index + 1) * TABLES_OF_EACH_SHAPE):
            with tempfile.TemporaryDirectory() as scratch:
                for case, audit in on_a_tall_table(shape, seed, Path(scratch)):
                    verdicts[case][on_people(audit)] += 1
                for case, verdict in on_a_wide_table(shape, seed, Path(scratch) / "wide"):
                    verdicts[case][verdict] += 1
                claimed, false = claimed_after_centring(shape, seed, Path(scratch) / "centred")
                centred.update(tables=1, claimed=claimed, false=false)
    report("false_alarms", {"gravest verdict on people": verdicts, "rows after centring": centred})


if __name__ == "__main__":
    main()
