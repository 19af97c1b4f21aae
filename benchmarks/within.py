"""Private runs within sites, adjusted, and on components that lie in a few columns.

`within.py NAME...` runs only those cases, and keeps the others' figures in the result.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import common
from common import report_cases, run
from fedsparse.protocol.guarantee import Privacy, ReleasePlan

DRAWS, LISTED, CORRELATION = 7, 20, 0.49
ONE_LIST = {"components": 1, "nonzeros": (LISTED,)}


def private(tables: list, epsilon: float, **job):
    privacy = Privacy(epsilon=epsilon, colluders=1, releases=ReleasePlan())
    return run(tables, algorithm="private", privacy=privacy, secure_aggregation=True, **job)


def between(scores: np.ndarray, groups: np.ndarray) -> float:
    """The share of the scores' variance that lies between these groups."""
    means = {group: scores[groups == group].mean() for group in set(groups)}
    return float(np.var([means[group] for group in groups]) / np.var(scores))


def scores_of(fit, tables: list, covariates: list[dict] = ()) -> np.ndarray:
    """As `transform` gives them after a private run: each site centres and adjusts its own."""
    centred = np.vstack([np.nan_to_num(table - np.nanmean(table, axis=0)) for table in tables])
    scores = (centred / fit.result.scales @ fit.loadings.values)[:, 0]
    parts = np.split(scores, np.cumsum([len(table) for table in tables])[:-1])
    for part, own in zip(parts, covariates if fit.result.job.adjust else (), strict=False):
        terms = [np.equal(v, v[0]) if isinstance(v[0], str) else v for v in own.values()]
        terms = np.column_stack([np.ones(len(part)), *terms])
        part -= terms @ np.linalg.lstsq(terms, part)[0]
    return scores


def summary(figures: list[float], fits: list) -> dict:
    marked = sum(bool(fit.result.noise_components) for fit in fits)
    found = {"median": round(np.median(figures), 2), "least": round(min(figures), 2)}
    return found | {"marked as noise": f"{marked} of {len(fits)}"}


def biology(tables: list, groups: np.ndarray) -> dict:
    def shares(fits: list) -> dict:
        return summary([between(scores_of(fit, tables), groups) for fit in fits], fits)

    found = {"exact": shares([run(tables, algorithm="nystrom", centre="site", **ONE_LIST)])}
    for epsilon in (3, 8):
        job = {"centre": "site", **ONE_LIST}
        fits = [private(tables, epsilon, seed=seed, **job) for seed in range(DRAWS)]
        found[f"epsilon {epsilon}"] = shares(fits)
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


def sparse(size: int, spread: float, draws: int = 5, **job) -> dict:
    found, fits = [], []
    for seed in range(draws):
        tables, group = planted(size, seed, spread)
        fits.append(private(tables, 3, seed=seed, **ONE_LIST, **job))
        found.append(int(np.count_nonzero(fits[-1].loadings.values[group])))
    return summary(found, fits)


def adjusted(tables: list, covariates: list[dict], groups: dict[str, np.ndarray]) -> dict:
    """How much of the scores each of the `groups` explains."""

    def shares(fits: list, exact: list) -> dict:
        scores = [scores_of(fit, tables, covariates) for fit in fits]
        found = {
            name: [np.corrcoef(own, values)[0, 1] ** 2 for own in scores]
            for name, values in groups.items()
        }
        exact.append(scores[0])
        found["the exact scores"] = [np.corrcoef(own, exact[0])[0, 1] ** 2 for own in scores]
        return {name: round(np.median(each), 2) for name, each in found.items()}

    job, found = {"centre": "site", **ONE_LIST}, {}
    for name, how in {"not adjusted": {}, "adjusted": {"adjust": tuple(covariates[0])}}.items():
        exact = []
        how = how | {"covariates": covariates if how else ()}
        found[f"{name}, exact"] = shares([run(tables, algorithm="nystrom", **job, **how)], exact)
        for epsilon in (3, 8):
            fits = [private(tables, epsilon, seed=seed, **job, **how) for seed in range(DRAWS)]
            found[f"{name}, epsilon {epsilon}"] = shares(fits, exact)
    return found


def ecoli_with_age() -> dict:
    """A deviation of age moves each protein by a normal draw of two of its deviations."""
    rng, tables = np.random.default_rng(0), common.sideways("ecoli")
    sds = np.vstack([np.nan_to_num(t - np.nanmean(t, axis=0)) for t in tables]).std(axis=0)
    ages, effects = [rng.normal(size=len(t)) for t in tables], rng.normal(0, 2 * sds)
    tables = [table + np.outer(age, effects) for table, age in zip(tables, ages, strict=True)]
    groups = {"medium": common.ecoli_media().astype(float), "age": np.concatenate(ages)}
    return adjusted(tables, [{"age": (50 + 12 * age).tolist()} for age in ages], groups)


def abide_with_age_and_sex() -> dict:
    tables, labels = common.abide_by_site()
    ages = [np.array(own["age"], float) for own in labels]
    groups = {"age": np.concatenate([age - age.mean() for age in ages])}
    groups["sex"] = np.concatenate([np.equal(own["sex"], "M") for own in labels]) * 1.0
    covariates = [own | {"age": age.tolist()} for own, age in zip(labels, ages, strict=True)]
    return adjusted(tables, covariates, groups)


CASES: dict[str, Callable[[], dict]] = {
    "ecoli": lambda: biology(common.sideways("ecoli"), common.ecoli_media()),
    "stemcells": lambda: biology(common.stem_cells(), common.cell_types()),
    "ecoli-age": ecoli_with_age,
    "abide": abide_with_age_and_sex,
    "planted-2000": partial(sparse, 2000, 0),
    "planted-2000-mixed": partial(sparse, 2000, 1.5),
    "planted-2000-mixed-within": partial(sparse, 2000, 1.5, centre="site"),
    "planted-5000": partial(sparse, 5000, 0),
    "planted-5000-mixed": partial(sparse, 5000, 1.5),
}


if __name__ == "__main__":
    report_cases("within", CASES)
