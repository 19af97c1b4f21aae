"""Rounds to convergence: nystrom against DSSAL1, and DSSAL1 against ManPG-Ada."""

import numpy as np
from threadpoolctl import threadpool_limits

from common import heart, images_by_digit, paper_start, report, run, tissue
from fedsparse.algorithms import dssal1
from fedsparse.problems.synthetic import decaying_spectrum


def generator(seed: int, n: int, m: int, sites: int, decay: float = 1.1) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    return np.split(decaying_spectrum(rng, n_features=n, n_samples=m, decay=decay), sites)


def brief(tables, **options) -> dict:
    result = run(tables, **options).result
    assert result.converged, options
    return {"rounds": result.rounds, "objective": round(result.objective, 5)}


def without_rotation(tables, **options) -> dict:
    weight, dssal1._Spin._weight = dssal1._Spin._weight, lambda _: 0.0
    try:
        return brief(tables, **options)
    finally:
        dssal1._Spin._weight = weight


def main() -> None:
    figures = {}
    for seed in range(3):
        tables, job = generator(seed, 1000, 16_000, 16), {"components": 10, "mu": 0.5}
        start = paper_start(tables, **job)
        figures[f"n=1000, seed {seed}"] = {
            "dssal1, paper's rules": brief(tables, start=start, paper_rules=True, **job),
            "nystrom": brief(tables, algorithm="nystrom", secure_aggregation=True, **job),
        }
    for seed in range(3):
        tables, job = generator(seed, 100, 1280, 10), {"components": 10, "mu": 0.05, "tol": 1e-6}
        job |= {"start": paper_start(tables, components=10, mu=0.05), "max_rounds": 50_000}
        figures[f"n=100, seed {seed}"] = {
            "manpg-ada": brief([np.vstack(tables)], algorithm="manpg-ada", **job),
            "dssal1, paper's rules": brief(tables, paper_rules=True, **job),
            "dssal1, no rotation": without_rotation(tables, **job),
            "dssal1": brief(tables, **job),
        }
    slow = generator(0, 1000, 16_000, 16, decay=1.01)
    figures["xi=1.01"] = {"nystrom": brief(slow, algorithm="nystrom", components=10, mu=0.2)}
    real = {
        "heart": (heart(), 3, 0.2),
        "tissue": (tissue(), 5, 1),
        "images": (images_by_digit(), 10, 0.3),
    }
    for name, (tables, components, mu) in real.items():
        job = {"components": components, "mu": mu, "secure_aggregation": True}
        if tables:
            figures[name] = {a: brief(tables, algorithm=a, **job) for a in ("dssal1", "nystrom")}
    report("rounds", figures)


if __name__ == "__main__":
    # The paper's start magnifies rounding, which differs with the number of threads.
    with threadpool_limits(1):
        main()
