"""The whole command on genotypes beside plink2, a site's memory, and reading CSV beside pandas.

Needs plink2 on the PATH, with a fast BLAS (Debian: plink2 and libopenblas0-pthread).
"""

import compileall
import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

from common import ROOT, hapmap_folder, population_frequencies, report
from fedsparse.data.reader import read_table
from fedsparse.tables.packed import pack

sys.path.insert(0, str(ROOT / "tests"))
from omics import write_hapmap

_CODES = np.array([3, 2, 0], np.uint8)
PLAIN = ("--components", 10, "--mu", 0)
_EXACT = ("--algorithm", "nystrom", *PLAIN)


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    own_peak: float
    """Megabytes. The process of `fedsparse run` is the server, and its children are the sites."""
    childrens_peak: float


def timed(*command) -> Cost:
    began, before, peaks = time.perf_counter(), os.times(), {}
    quiet = subprocess.DEVNULL
    process = psutil.Popen(list(map(str, command)), stdout=quiet, stderr=quiet)
    while True:
        with suppress(psutil.Error, OSError, IndexError):
            for each in (process, *process.children()):
                status = Path(f"/proc/{each.pid}/status").read_text()
                peaks[each.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        with suppress(psutil.TimeoutExpired):
            assert process.wait(0.25) == 0, command
            break
    seconds, after = time.perf_counter() - began, os.times()
    used = after.children_user + after.children_system
    used -= before.children_user + before.children_system
    return Cost(seconds, used, peaks.pop(process.pid, 0), max(peaks.values(), default=0))


def fedsparse_run(files: list[Path], job: tuple, out: Path) -> dict:
    shutil.rmtree(out, ignore_errors=True)
    cost = timed(sys.executable, "-m", "fedsparse", "run", *files, *job, "--out", out)
    result = json.loads((out / "result.json").read_text())
    return {
        "seconds": round(cost.seconds, 2),
        "processor seconds": round(cost.processor_seconds, 1),
        "rounds": result["rounds"],
        "MB sent": round(result["bytes_sent"] / 1e6),
        "largest site's file, MB": round(max(file.stat().st_size for file in files) / 1e6),
        "largest site's peak, MB": round(cost.childrens_peak),
        "server's peak, MB": round(cost.own_peak),
    }


def compare(files: list[Path], pooled: Path, repeats: int, job: tuple, *flags: str) -> dict:
    ours, theirs = [], []
    for _ in range(repeats):
        theirs.append(timed("plink2", "--bfile", pooled, "--pca", 10, *flags, "--out", pooled))
        ours.append(fedsparse_run(files, job, pooled.with_name("out")))
    figures = sorted(ours, key=lambda each: each["seconds"])[repeats // 2]
    plink = sorted(theirs)[repeats // 2]
    return figures | {
        "plink2's": round(plink.seconds, 2),
        "ratio": round(figures["seconds"] / plink.seconds, 2),
        "plink2's processor seconds": round(plink.processor_seconds, 1),
        "plink2's peak, MB": round(max(plink.own_peak, plink.childrens_peak)),
    }


def agreement(pooled: Path) -> list[float]:
    command = ("transform", pooled.with_name("out"), pooled.with_suffix(".bed"))
    text = subprocess.check_output([sys.executable, "-m", "fedsparse", *command], text=True)
    ours = np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)
    theirs = np.loadtxt(pooled.with_suffix(".eigenvec"), usecols=range(2, 12))
    return np.abs(np.corrcoef(ours.T, theirs.T).diagonal(10)).round(4).tolist()


def simulate(folder: Path, people: int) -> list[Path]:
    """Four sites and their pooled file. Each site draws from a few of the eleven populations."""
    rng, frequencies = np.random.default_rng(0), population_frequencies().astype(np.float32)
    populations = np.arange(people) * len(frequencies) // people
    names = ["pooled", *(f"site{k}" for k in range(4))]
    parts = [np.arange(people), *np.split(np.arange(people), 4)]
    files = [folder / f"{name}.bed" for name in names]
    for file, rows in zip(files, parts, strict=True):
        file.write_bytes(b"\x6c\x1b\x01")
        file.with_suffix(".fam").write_text("".join(f"f{k} p{k} 0 0 0 -9\n" for k in rows))
        shutil.copyfile(hapmap_folder() / "hapmap3.bim", file.with_suffix(".bim"))
    for band in np.array_split(frequencies.T, 100):
        chances = band[:, populations]
        draws = rng.random((3, *chances.shape), np.float32)
        codes = _CODES[(draws[0] < chances).view(np.uint8) + (draws[1] < chances)]
        codes[draws[2] < 0.0015] = 1
        for file, rows in zip(files, parts, strict=True):
            with file.open("ab") as stream:
                stream.write(pack(codes[:, rows[0] : rows[-1] + 1]).tobytes())
    return files[1:]


def reading(path: Path) -> dict:
    values = np.random.default_rng(0).normal(size=(200_000, 50)).round(6)
    pd.DataFrame(values).add_prefix("f").to_csv(path, index=False)

    def ours() -> np.ndarray:
        table = read_table(path)
        return table.matrix(table.choose(), "mean")

    seconds = {ours: [], (lambda: pd.read_csv(path).to_numpy()): []}
    for read in [*seconds] * 5:
        began = time.process_time()
        found = read()
        seconds[read].append(time.process_time() - began)
        np.testing.assert_allclose(found, values, rtol=1e-14)
    own, theirs = (round(statistics.median(each), 2) for each in seconds.values())
    return {"processor seconds": own, "pandas'": theirs, "ratio": round(own / theirs, 2)}


def exact_runs(folder: Path) -> dict:
    figures = {"CSV of 200,000 x 50": reading(folder / "clean.csv")}
    if source := hapmap_folder():
        for path in source.glob("hapmap3.*"):
            shutil.copyfile(path, folder / path.name)
        figures["HapMap"] = compare(write_hapmap(source, folder), folder / "hapmap3", 7, _EXACT)
        figures["HapMap"]["correlations with plink2's scores"] = agreement(folder / "hapmap3")
        for people in (4000, 40_000):
            files = simulate(folder, people)
            figures[f"{people} people"] = compare(files, folder / "pooled", 1, _EXACT, "approx")
    return figures


def measure(name: str, runs: Callable[[Path], dict]) -> None:
    # As pip leaves an installed package.
    for package in ("fedsparse", "clients", "server"):
        compileall.compile_dir(ROOT / package, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        report(name, runs(Path(scratch)))


if __name__ == "__main__":
    measure("speed", exact_runs)
