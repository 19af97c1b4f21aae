"""Private lists of features on wide tables, beside the exact lists; and how long they take."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import svds

from common import ROOT, hapmap, pbmc, report, run, simulated, tissue
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.job import Privacy, Range, ReleasePlan

sys.path.insert(0, str(ROOT / "tests"))
from omics import write_bed

DRAWS, TIMINGS = 9, 5


def private(tables: list, epsilon: float, common: Range | None, **job):
    privacy = Privacy(epsilon=epsilon, colluders=1, common=common, releases=ReleasePlan())
    return run(tables, algorithm="private", privacy=privacy, secure_aggregation=True, **job)


def quality(tables: list, count: int, components: int, cases: dict, draws: int = DRAWS) -> dict:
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


def unmarked_noise() -> str:
    """Tables whose columns are unrelated: normal with unlike spreads, genotypes, and counts."""
    rng, unmarked, total = np.random.default_rng(0), 0, 0
    for shape in ((60, 300), (200, 500), (1000, 1000), (500, 60), (1000, 10)):
        columns = shape[1]
        for epsilon in (1, 3, 8, 50):
            for table, high in (
                (rng.normal(rng.normal(8, 2, columns), rng.lognormal(0, 0.7, columns), shape), 20),
                (rng.binomial(2, rng.uniform(0.05, 0.5, columns), shape).astype(float), 2),
                (np.log1p(rng.poisson(rng.lognormal(-1, 1.2, columns), shape)), 7),
            ):
                for job in ({"mu": 0}, {"nonzeros": (3,)}):
                    common, tables = Range(low=0, high=high), np.array_split(table, 4)
                    fit = private(tables, epsilon, common, components=2, **job)
                    unmarked, total = unmarked + 2 - len(fit.result.noise_components), total + 2
    return f"{unmarked} of {total}"


def times(tables: list) -> dict:
    """Of the whole command, with a process for each site. The jobs take turns."""
    jobs = {"exact": [], "epsilon 3": ["--epsilon=3"], "epsilon 8": ["--epsilon=8"]}
    seconds = {name: [] for name in jobs}
    with tempfile.TemporaryDirectory() as scratch:
        files = [write_bed(Path(scratch) / f"site{k}.bed", t) for k, t in enumerate(tables)]
        command = [sys.executable, "-m", "fedsparse", "run", *files, "--components=2"]
        command += ["--nonzeros=100", "--overwrite", f"--out={scratch}/out"]
        for name in list(jobs) * TIMINGS:
            began = time.perf_counter()
            subprocess.run([*command, *jobs[name]], check=True, capture_output=True)
            seconds[name].append(time.perf_counter() - began)
    medians = {name: float(np.median(each)) for name, each in seconds.items()}
    return {n: f"{s:.1f} s, {s / medians['exact']:.2f} of exact" for n, s in medians.items()}


def main() -> None:
    figures, genotypes = {}, Range(low=0, high=2)
    if hapmap():
        figures["HapMap, seconds"] = times(hapmap())
    for name, tables, count, common in (
        ("HapMap", hapmap(), 100, genotypes),
        ("pbmc", pbmc(), 25, Range(low=0, high=7)),
        ("tissue", tissue(), 25, Range(low=2, high=16)),
    ):
        if not tables:
            continue
        cases = {f"epsilon {epsilon}": (epsilon, common) for epsilon in (1, 3, 8)}
        if common is not genotypes:
            cases["epsilon 8, no bounds"] = 8, None
        figures[f"{name}, p=2"] = quality(tables, count, 2, cases)
        figures[f"{name}, p=5"] = quality(tables, count, 5, {"epsilon 8": (8, common)}, 7)
    if hapmap():
        many = simulated(10_000, 14_079)
        figures["10,000 simulated, p=2"] = quality(many, 100, 2, {"epsilon 1": (1, genotypes)}, 7)
    figures["components of pure noise that were not marked"] = unmarked_noise()
    report("private_wide", figures)


if __name__ == "__main__":
    main()
