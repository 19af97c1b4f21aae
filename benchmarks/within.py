"""Private runs within sites, adjusted, and on components that lie in a few columns.

`within.py NAME...` runs only those cases, and keeps the others' figures in the result.
"""

import json
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

import common
from common import RESULTS, report, run
from fedsparse.protocol.job import Privacy, Range, ReleasePlan

DRAWS, LISTED, CORRELATION = 9, 20, 0.49
ONE_LIST = {"components": 1, "nonzeros": (LISTED,)}


def private(tables: list, epsilon: float, bounds: tuple | None, **job):
    ranges = bounds and Range(low=bounds[0], high=bounds[1])
    privacy = Privacy(epsilon=epsilon, colluders=1, common=ranges, releases=ReleasePlan())
    return run(tables, algorithm="private", privacy=privacy, secure_aggregation=True, **job)


def between(scores: np.ndarray, groups: np.ndarray) -> float:
    """The share of the scores' variance that lies between these groups."""
    means = {group: scores[groups == group].mean() for group in set(groups)}
    return float(np.var([means[group] for group in groups]) / np.var(scores))


def scores_of(fit, tables: list) -> np.ndarray:
    """With the run's scales, and centred at each site, as `transform` gives them."""
    centred = np.vstack([np.nan_to_num(table - np.nanmean(table, axis=0)) for table in tables])
    return (centred / fit.result.scales @ fit.loadings.values)[:, 0]


def summary(figures: list[float], fits: list) -> dict:
    marked = sum(bool(fit.result.noise_components) for fit in fits)
    found = {"median": round(np.median(figures), 2), "least": round(min(figures), 2)}
    return found | {"marked as noise": f"{marked} of {len(fits)}"}


def biology(tables: list, groups: np.ndarray, bounds: tuple | None) -> dict:
    def shares(fits: list) -> dict:
        return summary([between(scores_of(fit, tables), groups) for fit in fits], fits)

    found = {"exact": shares([run(tables, algorithm="nystrom", centre="site", **ONE_LIST)])}
    for epsilon in (3, 8):
        for name, own in {"no bounds": None, "bounds": bounds}.items():
            job = {"centre": "site", **ONE_LIST}
            fits = [private(tables, epsilon, own, seed=seed, **job) for seed in range(DRAWS)]
            found[f"epsilon {epsilon}, {name}"] = shares(fits)
    return found


def planted(size: int, seed: int, spread: float) -> tuple[list, np.ndarray]:
    """With a `spread`, the loadings have either sign, and the columns' scales differ by so many
    powers of e. Their means lie about three deviations from zero."""
    rng = np.random.default_rng(seed)
    table, group = rng.normal(size=(size, size)), rng.choice(size, LISTED, replace=False)
    signs = rng.choice([-1, 1], LISTED) if spread else np.ones(LISTED)
    shared = np.sqrt(CORRELATION) * rng.normal(size=(size, 1)) * signs
    table[:, group] = shared + np.sqrt(1 - CORRELATION) * table[:, group]
    if spread:
        table = (table + rng.normal(0, 3, size)) * rng.lognormal(0, spread, size)
    return np.array_split(table, 4), group


def sparse(size: int, spread: float, bounds: tuple | None, draws: int = 5, **job) -> dict:
    found, fits = [], []
    for seed in range(draws):
        tables, group = planted(size, seed, spread)
        fits.append(private(tables, 3, bounds, seed=seed, **ONE_LIST, **job))
        found.append(int(np.count_nonzero(fits[-1].loadings.values[group])))
    return summary(found, fits)


CASES: dict[str, Callable[[], dict]] = {
    "ecoli": lambda: biology(common.sideways("ecoli"), common.ecoli_media(), (10, 35)),
    "stemcells": lambda: biology(common.stem_cells(), common.cell_types(), (0, 1)),
    "planted 2000": partial(sparse, 2000, 0, None),
}


def main() -> None:
    stored = RESULTS / "within.json"
    figures = json.loads(stored.read_text())["figures"] if stored.exists() else {}
    for name in sys.argv[1:] or CASES:
        figures[name] = CASES[name]()
        print(name, figures[name], file=sys.stderr)
    report("within", {name: figures[name] for name in CASES if name in figures})


if __name__ == "__main__":
    main()
