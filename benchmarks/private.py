"""What differential privacy costs with --mu 0, and a statistical lower bound on its epsilon."""

import sys
from contextlib import nullcontext
from unittest import mock

import numpy as np
from scipy.sparse.linalg import eigsh
from sklearn.datasets import load_breast_cancer

from common import ROOT, hapmap, heart, report, run, simulated
from fedsparse.protocol.guarantee import Bound, Privacy, ReleasePlan
from fedsparse.tables.columns import numbered
from fedsparse.trusted import noise

sys.path.insert(0, str(ROOT / "tests"))
import planted

HEART = [(18, 100), (0, 1), (1, 4), (0, 250), (0, 700), (0, 1), (0, 2), (50, 220), (0, 1), (-3, 7)]
DRAWS, TRIALS = 40, 1000


def quick_noise(exact: np.ndarray, scale: float) -> np.ndarray:
    """OpenDP would take six minutes over each of gram's releases of 3000 columns."""
    return exact + np.rint(np.random.default_rng().normal(0, scale, len(exact))).astype(np.int64)


def shares(tables: list, ranges: list, components: int, *, draws: int = DRAWS) -> dict:
    pooled = np.vstack(tables)
    table = np.nan_to_num(pooled - np.nanmean(pooled, axis=0))
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    square = table @ table.T if len(table) < table.shape[1] else table.T @ table
    best, wide = eigsh(square, components)[0].sum(), table.shape[1] > 1000
    names = numbered(table.shape[1])
    bounds = [Bound(column=c, low=a, high=b) for c, (a, b) in zip(names, ranges, strict=True)]
    found = {}
    methods = {"private": bounds, "private, no bounds": [], "gram": bounds}
    for method, given in methods.items():
        if (wide and not given) or (method == "gram" and table.shape[1] > 8000):
            continue
        algorithm = method.partition(",")[0]
        plan, quick = (ReleasePlan(), False) if algorithm == "private" else (None, wide)
        for epsilon in (1, 3):
            privacy = Privacy(epsilon=epsilon, colluders=1, bounds=given, releases=plan)
            job = {"algorithm": algorithm, "components": components, "privacy": privacy, "mu": 0}
            with mock.patch.object(noise, "added_to", quick_noise) if quick else nullcontext():
                seeds = range(3 if quick else draws)
                fits = [run(tables, secure_aggregation=True, seed=seed, **job) for seed in seeds]
            kept = [np.sum((table @ fit.loadings.values) ** 2) / best for fit in fits]
            marked = np.median([len(fit.result.noise_components) for fit in fits])
            found[f"{method}, epsilon {epsilon}"] = {
                "least, median, most": np.quantile(kept, [0, 0.5, 1]).round(3).tolist(),
                "components marked as noise": marked if plan else None,
            }
    print(found, file=sys.stderr)
    return found


def main() -> None:
    tumours, figures = load_breast_cancer().data, {}
    for factor in (1.2, 10):
        ranges = [(0, factor * largest) for largest in tumours.max(axis=0)]
        figures[f"breast cancer, {factor} times"] = shares(np.array_split(tumours, 4), ranges, 3)
    if heart():
        figures["heart"] = shares(heart(), HEART, 3)
    if real := hapmap():
        figures["20,000 x 3000"] = shares(simulated(20_000, 3000), [(0, 2)] * 3000, 2, draws=7)
        figures["HapMap"] = shares(real, [(0, 2)] * real[0].shape[1], 2, draws=7)
    figures["lower bounds"] = {
        f"{server}, epsilon {epsilon}": round(planted.lower_bound(epsilon, server, TRIALS), 2)
        for epsilon in (1, 3)
        for server in planted.SERVERS
    }
    report("private", figures)


if __name__ == "__main__":
    main()
