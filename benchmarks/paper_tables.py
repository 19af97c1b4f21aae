"""Tables 1 to 6 of the DSSAL1 paper. Takes hours; name tables or methods to redo just those.

The first row is at the paper's full size. The others use 16 sites of 1000 rows, or in Table 4 a
total of 32,000 rows. Outside the first row, methods that see only sums run on one pooled
site, which changes no round count; their bytes are multiplied by the number of sites.
"""

import json
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from common import RESULTS, report, run
from fedsparse.geometry.penalties import L1
from fedsparse.geometry.stiefel import random_frame
from fedsparse.problems.sparse_pca import Gram, SparsePCA
from fedsparse.problems.synthetic import decaying_spectrum, subgradient_start

BASE = {"n": 1000, "m": 16_000, "d": 16, "p": 10, "mu": 0.5, "xi": 1.1}
TABLES = {
    "full": [{"m": 128_000, "d": 128}],
    "3": [{"mu": mu} for mu in (0.2, 0.4, 0.6, 0.8, 1.0)],
    "6": [{"xi": xi, "p": 5, "mu": 0.2} for xi in (1.15, 1.1, 1.05)],
    "4": [{"m": 32_000, "d": d} for d in (16, 32, 64, 128, 256)],
    "1": [{"n": n} for n in (1500, 2000, 2500, 3000)],
    "2": [{"p": p, "mu": 0.3} for p in (10, 15, 20, 25, 30)],
}
# Label: algorithm, whether the paper's rules apply, and whether it is given the paper's start.
METHODS = {
    "dssal1, paper's rules": ("dssal1", True, True),
    "dssal1": ("dssal1", False, True),
    "manpg-ada": ("manpg-ada", True, True),
    "soc": ("soc", True, True),
    "nystrom": ("nystrom", False, False),
}
MAX_ROUNDS = 15_000


def row(case: dict, methods: list[str], *, full: bool) -> dict:
    n, d, p, mu = (case[key] for key in ("n", "d", "p", "mu"))
    rng = np.random.default_rng(0)
    table = decaying_spectrum(rng, n_features=n, n_samples=case["m"], decay=case["xi"])
    start = subgradient_start(SparsePCA(L1(), mu), Gram(table), random_frame(rng, n, p))
    figures = {}
    for label, (algorithm, paper_rules, given) in METHODS.items():
        if label not in methods or (algorithm == "soc" and n > 1000):
            continue
        split = algorithm == "dssal1" or (full and algorithm != "soc")
        tables = np.split(table, d if split else 1)
        found = run(
            tables,
            start=start if given else None,
            algorithm=algorithm,
            components=p,
            mu=mu,
            paper_rules=paper_rules,
            tol=1e-8 * n * p if algorithm == "dssal1" else None,
            max_rounds=MAX_ROUNDS,
        )
        figures[label] = {
            "rounds": found.result.rounds,
            "converged": found.result.converged,
            "objective": round(found.result.objective, 3),
            "zeros": round(float(np.mean(np.abs(found.loadings.values) < 1e-5)), 4),
            "MB": round(found.result.bytes_sent * d / len(tables) / 1e6, 1),
        }
    return {"case": case, **figures}


def main(wanted: list[str]) -> None:
    methods = [label for label in METHODS if label in wanted] or list(METHODS)
    for name in [name for name in TABLES if name in wanted] or TABLES:
        rows = [row(BASE | case, methods, full=name == "full") for case in TABLES[name]]
        if len(methods) < len(METHODS):
            kept = json.loads((RESULTS / f"paper_table_{name}.json").read_text())["figures"]
            rows = [old | new for old, new in zip(kept, rows, strict=True)]
        report(f"paper_table_{name}", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
