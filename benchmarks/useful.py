"""The least epsilon at which a private run finds a planted component, by people and columns.

`useful.py PEOPLE...` runs only those rows of the table, and keeps the others' figures.
"""

from functools import partial

import numpy as np
from private_wide import private

from common import report_cases, run
from fedsparse.protocol.guarantee import Range

PEOPLE, COLUMNS, EPSILONS = (100, 300, 1000, 3000, 10_000), (10, 100, 1000, 10_000), (1, 3, 8)
CORRELATION, RELATED_SHARE, FEWEST_RELATED, LONGEST_LIST = 0.3, 0.1, 4, 20
BOUNDS = Range(low=-5, high=5)
# A draw is good if its score's R² with the factor is this share of the exact list's.
GOOD = 0.8
# Of every five draws, four must be good. Small studies are near that edge, and so get more draws.
DRAWS, DRAWS_IF_SMALL, SMALL = 5, 20, 1000


def planted(people: int, columns: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The table, the factor, and the number of columns that follow it, with either sign."""
    rng = np.random.default_rng([people, columns])
    table, factor = rng.normal(size=(people, columns)), rng.normal(size=people)
    related = rng.choice(columns, max(FEWEST_RELATED, int(RELATED_SHARE * columns)), replace=False)
    shared = np.sqrt(CORRELATION) * np.outer(factor, rng.choice([-1, 1], len(related)))
    table[:, related] = shared + np.sqrt(1 - CORRELATION) * table[:, related]
    return table, factor, len(related)


def least_epsilon(people: int, columns: int) -> dict:
    table, factor, related = planted(people, columns)
    tables = np.array_split(table, 4)
    job = {"components": 1, "nonzeros": (min(related, LONGEST_LIST),)}

    def likeness(fit) -> float:
        return float(np.corrcoef(table @ fit.loadings.values[:, 0], factor)[0, 1] ** 2)

    exact, found = likeness(run(tables, algorithm="nystrom", **job)), {"least epsilon": None}
    draws = DRAWS_IF_SMALL if people <= SMALL else DRAWS
    for epsilon in EPSILONS:
        fits = [private(tables, epsilon, BOUNDS, seed=seed, **job) for seed in range(draws)]
        shares = sorted(round(likeness(fit) / exact, 2) for fit in fits)
        marked = sum(bool(fit.result.noise_components) for fit in fits)
        found[f"epsilon {epsilon}"] = f"{shares}, {marked} marked as noise"
        if shares[draws // 5] >= GOOD:
            return found | {"least epsilon": epsilon}
    return found


def row(people: int) -> dict:
    return {f"{columns} columns": least_epsilon(people, columns) for columns in COLUMNS}


if __name__ == "__main__":
    report_cases("useful", {str(people): partial(row, people) for people in PEOPLE})
