"""`tune`'s frequencies beside those of a bootstrap of each site's rows."""

import csv
import tempfile
import time
from pathlib import Path

import numpy as np

from common import heart, pbmc, report, run, stem_cells, tissue
from fedsparse.observer import Observer
from fedsparse.tuning.stability import DRAWS
from fedsparse.tuning.tune import tune

COMPONENTS = 3


def bootstrap(tables: list, z: np.ndarray, job: dict, seed: int) -> np.ndarray:
    """For each listed feature, how often the component with the most similar scores lists it."""
    rng, listed = np.random.default_rng(seed), np.zeros(z.shape)
    centred = [table - table.mean(axis=0) for table in tables]
    pooled = np.vstack(centred if job["centre"] == "site" else tables)
    pooled = (pooled - pooled.mean(axis=0)) / np.maximum(pooled.std(axis=0), 1e-300)
    for _ in range(DRAWS):
        drawn = [table[rng.integers(len(table), size=len(table))] for table in tables]
        again = run(drawn, algorithm="gram", **job).loadings.values
        likeness = np.corrcoef(pooled @ z, pooled @ again, rowvar=False)[:COMPONENTS, COMPONENTS:]
        listed += again[:, np.abs(likeness).argmax(axis=1)] != 0
    return listed[z != 0] / DRAWS


def compared(tables: list, count: int, centre: str) -> dict:
    job = {"components": COMPONENTS, "nonzeros": (count,), "centre": centre}
    with tempfile.TemporaryDirectory() as scratch:
        fit = run(tables, algorithm="nystrom", folder=Path(scratch), secure_aggregation=True, **job)
        began = time.perf_counter()
        warnings = tune(Path(scratch), DRAWS, Observer()).warnings
        seconds = time.perf_counter() - began
        with (Path(scratch) / "tuning/stability.csv").open() as file:
            told = {(name, k): share for name, k, share in csv.reader(file)}
    z = fit.loadings.values
    ours = np.array([told[fit.result.features[j], f"PC{k + 1}"] for j, k in np.argwhere(z)], float)
    first, second = (bootstrap(tables, z, job, seed) for seed in (0, 1))
    return {
        "from a bootstrap": round(float(np.abs(ours - first).mean()), 2),
        "between two bootstraps": round(float(np.abs(second - first).mean()), 2),
        "mean frequency, tune and bootstrap": [round(float(f.mean()), 2) for f in (ours, first)],
        "seconds": round(seconds, 1),
        "called too thin": bool(warnings),
    }


def main() -> None:
    cases = {
        "heart, k=4": (heart(), 4, "pooled"),
        "tissue, k=25": (tissue(), 25, "pooled"),
        "pbmc, k=20": (pbmc(), 20, "pooled"),
        "stem cells, centred by site, k=20": (stem_cells(), 20, "site"),
    }
    report("tune", {name: compared(*case) for name, case in cases.items() if case[0]})


if __name__ == "__main__":
    main()
