"""--nonzeros beside R's irlba::ssvd and scikit-learn's SparsePCA, which get the pooled table.

Needs Rscript with irlba (Debian: r-cran-irlba).
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn.decomposition import SparsePCA

from common import hapmap, report, run, tissue
from fedsparse.problems.sparse_pca import adjusted_variances

COMPONENTS = 5
_SSVD = """
given <- commandArgs(TRUE); size <- as.integer(given[-1])
x <- matrix(readBin(given[1], "double", size[1] * size[2]), size[1])
loadNamespace("irlba") -> loaded; set.seed(0)
seconds <- system.time(found <- irlba::ssvd(x, k = size[3], n = size[4]))[["elapsed"]]
writeBin(c(seconds, found$v), given[1])
"""


def judged(table: np.ndarray, z: np.ndarray, seconds: float) -> dict:
    scores = table @ (z / np.maximum(np.linalg.norm(z, axis=0), 1e-300)) / np.sqrt(len(table) - 1)
    return {
        "adjusted variance": round(adjusted_variances(scores.T @ scores).sum(), 1),
        "seconds": round(seconds, 2),
        "non-zeros": np.count_nonzero(z, axis=0).tolist(),
    }


def ssvd(table: np.ndarray, count: int) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        table.T.tofile(path := Path(scratch) / "numbers")
        sizes = map(str, (*table.shape, COMPONENTS, count))
        subprocess.run(["Rscript", "-e", _SSVD, path, *sizes], check=True, capture_output=True)
        found = np.fromfile(path)
    return judged(table, found[1:].reshape(COMPONENTS, -1).T, found[0])


def sparse_pca(table: np.ndarray, count: int) -> dict:
    """It takes a penalty, so search for as many non-zeros in all. The nearest fit is reported,
    with its own time."""
    low, high, tried = 0.0, np.inf, []
    scores = np.linalg.svd(table, full_matrices=False)[0][:, :COMPONENTS]
    for _ in range(7):
        # A loading survives about where its column's product with the unit score exceeds alpha.
        guess = np.sort(np.abs(table.T @ scores), axis=None)[-count * COMPONENTS]
        alpha, began = (low + high) / 2 if 0 < low < high < np.inf else guess, time.perf_counter()
        z = SparsePCA(COMPONENTS, alpha=alpha, random_state=0).fit(table).components_.T
        excess = np.count_nonzero(z) / (count * COMPONENTS) - 1
        tried.append((abs(excess), judged(table, z, time.perf_counter() - began)))
        if abs(excess) < (0.1 if tried[-1][1]["seconds"] > 20 else 0.03):
            break
        low, high = (alpha, high) if excess > 0 else (low, alpha)
        scores = table @ z / np.maximum(np.linalg.norm(table @ z, axis=0), 1e-300)
    return min(tried, key=lambda trial: trial[0])[1]


def main() -> None:
    figures = {}
    for name, tables, count in (("tissue", tissue(), 25), ("HapMap", hapmap(), 200)):
        if not tables:
            continue
        pooled = np.vstack(tables)
        table = np.nan_to_num(pooled - np.nanmean(pooled, axis=0))
        table /= table.std(axis=0, ddof=1)
        job = {"components": COMPONENTS, "nonzeros": (count,), "secure_aggregation": True}
        began = time.perf_counter()
        fit = run(tables, algorithm="nystrom", **job)
        ours = judged(table, fit.loadings.values, time.perf_counter() - began)
        figures[f"{name}, k={count}"] = {
            "nystrom": ours | {"rounds": fit.result.rounds},
            "ssvd": ssvd(table, count),
            "SparsePCA": sparse_pca(table, count),
        }
    report("nonzeros", figures)


if __name__ == "__main__":
    main()
