"""Every figure that a private run states about itself, against the truth.

`calibration.py NAME...` runs only those tables, and keeps the others' figures in the result.
"""

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.linalg import svds

import common
from common import RESULTS, report, run
from fedsparse.errors import InputError
from fedsparse.problems.sparse_pca import adjusted_variances, captured_variances
from fedsparse.protocol.guarantee import Bound, Privacy, Range, ReleasePlan
from within import planted

EPSILONS, DRAWS = (1, 3, 8), 5
# A component is noise under the first R² with plain PCA's scores, and is good over the second.
NOISE, GOOD = 0.15, 0.7
HEART = [(18, 100), (0, 1), (1, 4), (0, 250), (0, 700), (0, 1), (0, 2), (50, 220), (0, 1), (-3, 7)]


@dataclass(frozen=True)
class Case:
    tables: Callable[[], list[np.ndarray]]
    bounds: tuple[float, float] | list[tuple[float, float]] | None
    jobs: tuple[dict, ...]
    is_noise: bool = False
    public: Callable[[], np.ndarray | None] = lambda: None


def lists(count: int, *components: int) -> tuple[dict, ...]:
    return tuple({"components": each, "nonzeros": (count,)} for each in components)


def within(jobs: tuple[dict, ...]) -> tuple[dict, ...]:
    return tuple(job | {"centre": "site"} for job in jobs)


def drawn(make: Callable[[np.random.Generator], np.ndarray]) -> Callable[[], list[np.ndarray]]:
    return lambda: np.array_split(make(np.random.default_rng(0)), 4)


def log_normal(rng: np.random.Generator, rows: int = 3600) -> np.ndarray:
    factors = rng.normal(size=(rows, 2)) @ (np.arange(8) % 2 == np.arange(2)[:, None])
    logarithms = factors * np.tile([1, 0.7], 4)
    return np.exp(np.sqrt(0.5) * (logarithms + rng.normal(size=(rows, 8))) + np.arange(8) / 2)


PLAIN = {"components": 3, "mu": 0}
CASES = {
    "heart": Case(common.heart, HEART, (PLAIN, *lists(4, 2))),
    "visits": Case(common.visits, None, (PLAIN,)),
    "abide": Case(common.abide, (0, 6), lists(20, 2)),
    "breast": Case(common.breast, None, lists(25, 2)),
    "tissue": Case(common.tissue, (2, 16), lists(25, 2, 5)),
    "stemcells": Case(common.stem_cells, None, lists(20, 2)),
    "pbmc": Case(common.pbmc, (0, 7), lists(25, 2, 5)),
    **{
        name: Case(partial(common.sideways, name), bounds, lists(20, 2))
        for name, bounds in (("bladder", (2, 16)), ("ecoli", (10, 35)), ("quartet", (0, 40)))
    },
    "hapmap": Case(common.hapmap, (0, 2), lists(100, 2, 10)),
    "1kg": Case(common.thousand_genomes, (0, 2), lists(100, 2)),
    "ecoli-within": Case(partial(common.sideways, "ecoli"), None, within(lists(20, 1))),
    "stemcells-within": Case(common.stem_cells, None, within(lists(20, 1, 2))),
    "heart-within": Case(common.heart, HEART, within((PLAIN, *lists(4, 2)))),
    "abide-within": Case(common.abide, None, within(lists(20, 2))),
    "noise-within": Case(
        drawn(lambda r: r.normal(size=(600, 300))), None, within(lists(10, 2)), True
    ),
    "planted": Case(lambda: planted(2000, 0, 0.5)[0], None, lists(20, 1)),
    "breast-reference": Case(common.breast, None, lists(25, 2), public=common.breast_reference),
    "log-normal": Case(drawn(log_normal), None, lists(4, 2)),
    "large log-normal": Case(drawn(partial(log_normal, rows=50_000)), None, lists(4, 2)),
    "narrow noise": Case(drawn(lambda r: r.normal(size=(900, 10))), (-6, 6), (PLAIN,), True),
    "wide noise": Case(
        drawn(lambda r: r.binomial(2, r.uniform(0.05, 0.5, 2000), (500, 2000)) * 1.0),
        (0, 2),
        (*lists(5, 2), *lists(50, 3)),
        True,
    ),
}


class Truth:
    """Of the pooled table, as an exact run would standardise it."""

    def __init__(self, tables: list[np.ndarray], job: dict) -> None:
        components = job["components"]
        if "centre" in job:
            tables = [table - np.nanmean(table, axis=0) for table in tables]
        self.table = np.vstack(tables)
        self.means = np.nanmean(self.table, axis=0)
        centred = np.nan_to_num(self.table - self.means)
        self.sds = centred.std(axis=0, ddof=1)
        self.unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        self.plain, values, _ = svds(self.unit, components)
        self.columns = np.count_nonzero(self.sds)
        self.plain_share = float(np.sum(values**2) / self.columns)

    def beside(self, fit) -> tuple[list[dict], dict]:
        """A record for each component, and one for the run."""
        z, result = fit.loadings.values, fit.result
        scores = self.unit @ z
        shares = adjusted_variances(scores.T @ scores) / self.columns
        captured = captured_variances(z, self.unit.T @ scores) / self.columns
        likeness = np.sum((self.plain.T @ scores) ** 2, axis=0) / np.sum(scores**2, axis=0)
        means, scales = np.array(result.means), np.array(result.scales)
        as_transformed = np.nan_to_num((self.table - means) / scales) @ z
        spread = adjusted_variances(np.atleast_2d(np.cov(as_transformed.T))) / self.columns
        components = [
            {
                "R2": likeness[k],
                "marked": k + 1 in result.noise_components,
                "held": low <= shares[k] <= high,
                "width": (high - low) / shares[k],
                "stated": result.explained_variance_ratio[k] / shares[k],
                "scores": spread[k] / max(result.explained_variance_ratio[k], 1e-12),
            }
            for k, (low, high) in enumerate(result.explained_variance_interval)
        ]
        listed = z.any(axis=1) & (self.sds > 0)
        errors = np.abs(means - self.means)[listed], np.abs(scales - self.sds)[listed]
        whole = {
            "rows": result.n_samples / len(self.table),
            "predicted": sum(result.captured_variance_ratio) / captured.sum(),
            "plain": result.plain_pca_variance_ratio / self.plain_share,
            "mean": np.median(errors[0] / self.sds[listed]),
            "scale": np.exp(np.median(np.abs(np.log(scales[listed] / self.sds[listed])))),
        }
        if result.mean_errors:
            stated = (np.array(each)[listed] for each in (result.mean_errors, result.scale_errors))
            whole["within"] = np.mean([e <= 2 * s for e, s in zip(errors, stated, strict=True)])
        return components, whole


def private(case: Case, tables: list[np.ndarray], epsilon: float, **job):
    ranges = {}
    if isinstance(case.bounds, tuple):
        ranges["common"] = Range(low=case.bounds[0], high=case.bounds[1])
    elif case.bounds:
        named = enumerate(case.bounds, 1)
        ranges["bounds"] = [Bound(column=f"x{j}", low=low, high=high) for j, (low, high) in named]
    plan = None if job.setdefault("algorithm", "private") == "gram" else ReleasePlan()
    job["public"] = case.public()
    privacy = Privacy(epsilon=epsilon, colluders=1, releases=plan, **ranges)
    return run(tables, privacy=privacy, secure_aggregation=True, **job)


def summary(components: list[dict], runs: list[dict], is_noise: bool) -> dict:
    def median(records: list[dict], key: str) -> float | None:
        found = [each[key] for each in records if key in each]
        return round(float(np.median(found)), 2) if found else None

    # Plain PCA of unrelated columns is noise too, so there every component counts as noise.
    noise = [each for each in components if is_noise or each["R2"] < NOISE]
    good = [each for each in components if not is_noise and each["R2"] > GOOD]
    clear = [each for each in components if not each["marked"]]
    within = [each["within"] for each in runs if "within" in each]
    return {
        "noise left unmarked": [sum(not each["marked"] for each in noise), len(noise)],
        "good ones marked": [sum(each["marked"] for each in good), len(good)],
        "intervals that hold": [int(sum(each["held"] for each in components)), len(components)],
        "clear: interval's width over the share": median(clear, "width"),
        "clear: stated share over the true one": median(clear, "stated"),
        "clear: scores' variance over the stated one": median(clear, "scores"),
        "stated over true: rows": median(runs, "rows"),
        "stated over true: share predicted": median(runs, "predicted"),
        "stated over true: plain PCA's share": median(runs, "plain"),
        "listed columns: mean's error in deviations": median(runs, "mean"),
        "listed columns: factor on the scale": median(runs, "scale"),
        "means and scales within two stated errors": round(np.mean(within), 2) if within else None,
    }


def measure(case: Case) -> dict:
    tables, found = case.tables(), {}
    truths = [Truth(tables, job) for job in case.jobs] if tables else []
    for epsilon in EPSILONS if tables else ():
        components, runs = [], []
        for job, truth in zip(case.jobs, truths, strict=True):
            for seed in range(DRAWS):
                # A run that cannot find its columns' ranges says so, and states nothing else.
                with suppress(InputError):
                    each, whole = truth.beside(private(case, tables, epsilon, seed=seed, **job))
                    components += each
                    runs.append(whole)
        found[f"epsilon {epsilon}"] = summary(components, runs, case.is_noise)
    return found


def main() -> None:
    stored = RESULTS / "calibration.json"
    tables = json.loads(stored.read_text())["figures"]["tables"] if stored.exists() else {}
    for name in sys.argv[1:] or CASES:
        tables[name] = measure(CASES[name])
        print(name, tables[name], file=sys.stderr)
    cells = [cell for table in tables.values() for cell in table.values()]
    counted = ("noise left unmarked", "good ones marked", "intervals that hold")
    totals = {key: np.sum([cell[key] for cell in cells], axis=0).tolist() for key in counted}
    report("calibration", {"in all": totals, "tables": tables})


if __name__ == "__main__":
    main()
