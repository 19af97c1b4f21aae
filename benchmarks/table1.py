"""How often the intervals of a private run's Table 1 hold the pooled table's own figures."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from calibration import HEART, Case, drawn, log_normal, private

import common
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.stored.table1 import FIGURES

EPSILONS = (1, 3, 8)
JOB = {"components": 2, "nonzeros": (3,)}


def heart() -> list[np.ndarray]:
    """All 13 measurements, with their gaps. The files write 0 for an unknown cholesterol."""
    tables = [read_table(p).matrix(range(13), "mean") for p in common._public("heart/*.data")]
    for table in tables:
        table[table[:, 4] == 0, 4] = np.nan
    return tables


def clinic(rows: int) -> Callable[[np.random.Generator], np.ndarray]:
    """Columns of unlike units, flags of which some are rare, and from no gaps to mostly gaps."""

    def make(rng: np.random.Generator) -> np.ndarray:
        hidden = rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 12))
        table = np.c_[hidden[:, :8] * np.arange(1, 9) + 20, hidden[:, 8:] > [0, 1, 2, 3]]
        return np.where(rng.random(table.shape) < np.tile([0, 0.05, 0.3, 0.7], 3), np.nan, table)

    return make


RANGES = [*HEART, (1, 3), (0, 3), (3, 7)]
CLINIC = [(-40, 80)] * 8 + [(0, 1)] * 4
# Each has its number of runs at every epsilon.
CASES = {
    "heart": (Case(heart, RANGES, (JOB,)), 12),
    "heart, no bounds": (Case(heart, None, (JOB,)), 5),
    "heart, complete rows": (Case(common.heart, HEART, (JOB | {"missing": "drop"},)), 5),
    "100 rows": (Case(drawn(clinic(100)), CLINIC, (JOB,)), 5),
    "300 rows": (Case(drawn(clinic(300)), CLINIC, (JOB,)), 5),
    "20,000 rows": (Case(drawn(clinic(20_000)), None, (JOB,)), 3),
    "log-normal": (Case(drawn(log_normal), None, (JOB,)), 5),
    "visits": (Case(common.visits, None, (JOB,)), 5),
    "abide": (Case(common.abide, (0, 6), (JOB,)), 1),
    "tissue": (Case(common.tissue, (2, 16), (JOB,)), 1),
    "pbmc": (Case(common.pbmc, (0, 7), (JOB,)), 1),
    "hapmap": (Case(common.hapmap, (0, 2), (JOB,)), 1),
}
CASES["heart, gram"] = (
    replace(
        CASES["heart, complete rows"][0], jobs=(JOB | {"missing": "drop", "algorithm": "gram"},)
    ),
    10,
)


def truth_of(tables: list[np.ndarray]) -> dict[str, np.ndarray]:
    pooled = np.vstack(tables)
    with warnings.catch_warnings(action="ignore"):
        figures = np.nanmean(pooled, 0), np.nanstd(pooled, 0, ddof=1), np.isnan(pooled).mean(0)
    return dict(zip(FIGURES, figures, strict=True))


def measure(case: Case, tables: list[np.ndarray], epsilon: float, runs: int) -> dict[str, int]:
    truth, tally = truth_of(tables), Counter[str]()
    for seed in range(runs):
        # A run that cannot find its columns' ranges says so, and states nothing else.
        with suppress(InputError):
            table = private(case, tables, epsilon, seed=seed, **case.jobs[0]).table1
            tally["cells of each figure"] += tables[0].shape[1]
            for name, (values, low, high) in table.figures.items():
                tally[f"{name} stated"] += int(np.isfinite(values).sum())
                tally[f"{name} held"] += int(((low <= truth[name]) & (truth[name] <= high)).sum())
                tally["exact"] += int((values == truth[name]).sum())
    return dict(tally)


def main() -> None:
    found, in_all = {}, Counter[str]()
    for name, (case, runs) in CASES.items():
        for epsilon in EPSILONS if (tables := case.tables()) else ():
            found[f"{name}, epsilon {epsilon}"] = tally = measure(case, tables, epsilon, runs)
            in_all.update(tally)
            print(name, epsilon, tally, file=sys.stderr)
    common.report("table1", {"in all": in_all, "tables": found})


if __name__ == "__main__":
    main()
