"""Private lists that start from a public table, beside that table's own lists and no reference.

`reference.py NAME...` runs only those cases, and keeps the others' figures in the result.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

import common
from common import report_cases, run
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.guarantee import Privacy, Range, ReleasePlan

DRAWS, EPSILONS = 15, (1, 3, 8)
STUDIES = {
    "hapmap": (common.hapmap, 100, Range(low=0, high=2)),
    "breast": (common.breast, 25, None),
}
PLANTED = 700
hapmap_reference = cache(common.hapmap_reference)


def unit_columns(table: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(table - np.nanmean(table, axis=0))
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def lists(study: str, tables: list, epsilon: float | None = None, **job):
    _, count, ranges = STUDIES[study]
    job |= {"components": 2, "nonzeros": (count,), "algorithm": "nystrom"}
    if epsilon:
        privacy = Privacy(epsilon=epsilon, colluders=1, common=ranges, releases=ReleasePlan())
        job |= {"algorithm": "private", "privacy": privacy, "secure_aggregation": True}
    return run(tables, **job)


def kept(study: str, reference: Callable[[np.random.Generator], np.ndarray | None]) -> dict:
    """Each draw has its own sample or shuffle of the reference."""
    tables = STUDIES[study][0]()
    pooled = unit_columns(np.vstack(tables))

    def variance(fit) -> float:
        scores = pooled @ fit.loadings.values
        return adjusted_variances(scores.T @ scores).sum()

    def median(fits: list) -> float:
        return round(float(np.median([variance(fit) for fit in fits]) / exact), 2)

    exact, found = variance(lists(study, tables)), {}
    publics = [reference(np.random.default_rng(seed)) for seed in range(DRAWS)]
    if publics[0] is not None:
        distinct = {id(public): public for public in publics}.values()
        found["alone"] = median([lists(study, [public]) for public in distinct])
    for epsilon in EPSILONS:
        fits = [lists(study, tables, epsilon, seed=k, public=p) for k, p in enumerate(publics)]
        shares = [np.mean(fit.result.reference_share or 0) for fit in fits]
        owed = round(float(np.median(shares)), 2)
        found[f"epsilon {epsilon}"] = {"kept": median(fits), "from the reference": owed}
    return found


def one_population(rng: np.random.Generator) -> np.ndarray:
    """The 80 people who lie closest together in the first two components."""
    scores = np.linalg.svd(unit_columns(hapmap_reference()), full_matrices=False)[0][:, :2]
    distances = np.linalg.norm(scores[:, None] - scores, axis=2)
    return hapmap_reference()[np.argsort(distances[np.sort(distances)[:, 80].argmin()])[:80]]


def planted() -> dict:
    """Half of HapMap's people, at random, get the other homozygote in most of these variants."""
    found, shares = [], []
    for seed in range(DRAWS):
        rng, tables = np.random.default_rng(seed), common.hapmap()
        group = rng.choice(tables[0].shape[1], PLANTED, replace=False)
        for table in tables:
            chances = rng.choice([0.15, 0.85], (len(table), 1))
            table[:, group] = rng.binomial(2, chances, (len(table), PLANTED))
        fit = lists("hapmap", tables, 8, seed=seed, public=hapmap_reference())
        counts = np.count_nonzero(fit.loadings.values[group], axis=0)
        found.append(int(counts.max()))
        shares.append(round(fit.result.reference_share[counts.argmax()], 2))
    return {"planted variants in a list of 100": found, "from the reference": shares}


def shuffled(table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(table, axis=1)


CASES = {
    "hapmap": lambda: kept("hapmap", lambda _: None),
    "hapmap-528": lambda: kept("hapmap", lambda _: hapmap_reference()),
    "hapmap-40": lambda: kept("hapmap", lambda rng: rng.permutation(hapmap_reference())[:40]),
    "hapmap-shuffled": lambda: kept("hapmap", lambda rng: shuffled(hapmap_reference(), rng)),
    "hapmap-one-population": lambda: kept("hapmap", one_population),
    "hapmap-planted": planted,
    "breast": lambda: kept("breast", lambda _: None),
    "breast-150": lambda: kept("breast", lambda _: common.breast_reference()),
    "breast-shuffled": lambda: kept("breast", lambda rng: shuffled(common.breast_reference(), rng)),
}

if __name__ == "__main__":
    report_cases("reference", CASES)
