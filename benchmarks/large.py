"""Time, memory and disk at large sizes: and as tables grow tenfold."""

import compileall
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import large_files

from common import ROOT, report

PLAIN = ("--algorithm", "nystrom", "--mu", 0)
# A fresh process, whose descendants are just the command's, adds up what they used.
WRAPPER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024)
"""


def measure(*arguments) -> dict:
    command = [sys.executable, "-c", WRAPPER, sys.executable, "-P", "-m", "fedsparse", *arguments]
    began = time.perf_counter()
    said = subprocess.check_output(list(map(str, command)))
    processor, peak = map(float, said.split())
    return {
        "seconds": round(time.perf_counter() - began, 1),
        "processor seconds": round(processor, 1),
        "largest process, MB": round(peak / 1e6),
    }


def run(files: list[Path], *flags) -> dict:
    shutil.rmtree(out := files[0].parent / "out", ignore_errors=True)
    figures = measure("run", *files, *flags, "--out", out)
    result = json.loads((out / "result.json").read_text())
    disk = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    figures |= {"rounds": result["rounds"], "MB sent": round(result["bytes_sent"] / 1e6)}
    figures |= {"folder, MB": round(disk / 1e6)}
    figures |= {"largest file, MB": round(max(file.stat().st_size for file in files) / 1e6)}
    print(files[0], figures, file=sys.stderr)
    return figures


def ratios(ours: dict, theirs: dict) -> dict:
    return {name: round(ours[name] / theirs[name], 2) for name in ours if theirs.get(name)}


def of_genotypes(folder: Path) -> dict:
    sizes = [(500, 50_000), (5000, 50_000), (500, 500_000)]
    files = {size: large_files.genotypes(folder / str(size), *size) for size in sizes}
    usual, taller, wider = (run(files[size], *PLAIN) for size in sizes)
    tall = large_files.genotypes(folder / "tall", 40_000, 2000, sites=1)[0]
    content, copies = tall.read_bytes(), 20
    tall.write_bytes(content[:3] + content[3:] * copies)
    bim = (f"1 rs{j} 0 {j + 1} A G\n" for j in range(2000 * copies))
    tall.with_suffix(".bim").write_text("".join(bim))
    return {
        "500 x 50,000": usual,
        "ten times the people, over that": ratios(taller, usual),
        "ten times the variants, over that": ratios(wider, usual),
        "500 x 500,000": wider,
        "40,000 x 40,000 at one site": run([tall], *PLAIN),
    }


def of_cells(folder: Path) -> dict:
    def sites(name: str, counts: tuple[int, ...], genes: int = 20_000) -> list[Path]:
        paths = (folder / name / f"site{k}.h5ad" for k in range(len(counts)))
        return [large_files.cells(path, counts[k], genes, k) for k, path in enumerate(paths)]

    job = ("--algorithm", "nystrom", "--transform", "log-cpm")
    few_genes = run(sites("narrow", (1667,) * 3, 2000), *job)
    many_cells = run(sites("tall", (16_670,) * 3), *job)
    at_one_site = run(sites("one", (50_000, 100, 100)), *job)
    usual = run(files := sites("usual", (1667,) * 3), *job)
    audit = measure("audit", files[0].with_name("out"), "--data", *files)
    measure("certs", "init", keys := folder / "keys", "--sites", "a,b,c")
    roster = ("--roster", *(keys / f"{name}.crt" for name in "abc"), "--server", "localhost:9470")
    study, purpose = folder / "study.toml", ("--purpose", "Types of cell")
    measure("study", "new", study, "--certs", keys, *roster, *purpose, *job)
    review = measure("study", "review", study, *sites("all", (5000,)), "--out", folder / "review")
    return {
        "5000 x 20,000": usual,
        "that over a tenth of the genes": ratios(usual, few_genes),
        "ten times the cells, over that": ratios(many_cells, usual),
        "50,000 cells at one site": at_one_site,
        "audit of 5000 x 20,000": audit | {"over the run": ratios(audit, usual)["seconds"]},
        "review of 5000 x 20,000": review | {"over the run": ratios(review, usual)["seconds"]},
    }


def of_identifiers(folder: Path) -> dict:
    files = large_files.measurements(folder, 200_000, 100)
    turns = [[measure("check", file)["seconds"] for file in files] for _ in range(3)]
    without, with_them = map(median, zip(*turns, strict=True))
    return {"without": without, "with": with_them, "ratio": round(with_them / without, 2)}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # As pip leaves an installed package.
        for package in ("fedsparse", "clients", "server", "attacks"):
            compileall.compile_dir(ROOT / package, quiet=1)
        figures = {
            "check on 200,000 x 100, by a column of identifiers, seconds": of_identifiers(folder),
            "cells": of_cells(folder),
            "genotypes": of_genotypes(folder),
        }
    report("large", figures)


if __name__ == "__main__":
    main()
