"""Private lists of features on wide tables, beside the exact lists.

`private_wide.py NAME...` runs only those tables, and keeps the others' figures in the result.
"""

import sys

import numpy as np
from scipy.sparse.linalg import svds

from common import hapmap, pbmc, report_cases, run, tissue
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan

DRAWS, QUICK_DRAWS = 9, 25
GENOTYPES = Range(low=0, high=2)


def private(tables: list, epsilon: float, common: Range | None, **job):
    privacy = Privacy(epsilon=epsilon, colluders=1, common=common, releases=ReleasePlan())
    return run(tables, algorithm="private", privacy=privacy, secure_aggregation=True, **job)


def quality(tables: list, count: int, components: int, cases: dict, draws: int) -> dict:
    """`cases` has an epsilon and a range, or None, under each name."""
    table = np.vstack(tables)
    table -= np.nanmean(table, axis=0)
    np.nan_to_num(table, copy=False)
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)
    plain, job = svds(table, components)[0], {"components": components, "nonzeros": (count,)}

    def judged(fit) -> list[float]:
        scores = table @ fit.loadings.values
        explained, result = adjusted_variances(scores.T @ scores).sum(), fit.result
        likeness = np.sum((np.linalg.qr(scores)[0].T @ plain) ** 2) / components
        stated = sum(result.explained_variance_ratio) * table.shape[1] / explained
        return [explained, likeness, stated, result.n_features_used, len(result.noise_components)]

    exact, found = judged(run(tables, algorithm="nystrom", **job))[0], {}
    for name, (epsilon, common) in cases.items():
        fits = (private(tables, epsilon, common, seed=seed, **job) for seed in range(draws))
        figures = np.array([judged(fit) for fit in fits]) / [exact, 1, 1, 1, 1]
        keys = ("kept", "R2", "stated over true", "columns looked at", "marked as noise")
        found[name] = dict(zip(keys, np.median(figures, axis=0).round(2).tolist(), strict=True))
        found[name]["least kept"] = round(figures[:, 0].min(), 2)
        print(name, found[name], file=sys.stderr)
    return found


def real(tables: list, count: int, common: Range, draws: int) -> dict:
    cases = {f"epsilon {epsilon}": (epsilon, common) for epsilon in (1, 3, 8)}
    if common is not GENOTYPES:
        cases["epsilon 8, no bounds"] = 8, None
    return quality(tables, count, 2, cases, draws)


CASES = {
    "hapmap": lambda: real(hapmap(), 100, GENOTYPES, DRAWS),
    "pbmc": lambda: real(pbmc(), 25, Range(low=0, high=7), QUICK_DRAWS),
    "tissue": lambda: real(tissue(), 25, Range(low=2, high=16), QUICK_DRAWS),
}

if __name__ == "__main__":
    report_cases("private_wide", CASES)
