"""The whole private command on genotypes beside plink2, and on sparse counts.

Needs plink2, as `speed.py` does.
"""

from pathlib import Path

import large_files
from speed import PLAIN, compare, fedsparse_run, measure, simulate

from common import hapmap_folder

_LISTS = ("--components", 2, "--nonzeros", 100)
_PRIVATE = ("--epsilon", 1)


def private_runs(folder: Path, people: int = 40_000, genes: int = 20_000) -> dict:
    figures, out = {}, folder / "out"
    if hapmap_folder():
        files = simulate(folder, people)
        figures[f"{people} people"] = compare(
            files, folder / "pooled", 1, (*PLAIN, *_PRIVATE), "approx"
        )
        figures["the same, two lists of 100"] = fedsparse_run(files, (*_LISTS, *_PRIVATE), out)
    files = [large_files.cells(folder / f"site{k}.h5ad", people // 4, genes, k) for k in range(4)]
    job = (*_LISTS, *_PRIVATE, "--transform", "log-cpm")
    figures[f"{people} cells x {genes} genes, two lists of 100"] = fedsparse_run(files, job, out)
    return figures


if __name__ == "__main__":
    measure("speed_private", private_runs)
