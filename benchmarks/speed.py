"""The whole command on genotypes beside plink2, a site's memory, and reading CSV beside pandas.

Needs plink2 on the PATH, with a fast BLAS (Debian: plink2 and libopenblas0-pthread).
"""

import compileall
import io
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from common import ROOT, hapmap_folder, population_frequencies, report
from fedsparse.data.reader import read_table
from fedsparse.tables.packed import pack

sys.path.insert(0, str(ROOT / "tests"))
from omics import write_hapmap

_CODES = np.array([3, 2, 0], np.uint8)


def timed(*command) -> tuple[float, dict[int, float]]:
    """Seconds, and the peak megabytes of each child process."""
    began, peaks = time.perf_counter(), {}
    quiet = subprocess.DEVNULL
    process = psutil.Popen(list(map(str, command)), stdout=quiet, stderr=quiet)
    while True:
        with suppress(psutil.TimeoutExpired):
            assert process.wait(0.25) == 0, command
            return time.perf_counter() - began, peaks
        with suppress(psutil.Error, OSError, IndexError):
            for child in process.children():
                status = Path(f"/proc/{child.pid}/status").read_text()
                peaks[child.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def compare(files: list[Path], pooled: Path, repeats: int, *flags: str) -> dict:
    out, ours, theirs = pooled.with_name("out"), [], []
    job = ("--algorithm", "nystrom", "--components", 10, "--mu", 0, "--out", out)
    for _ in range(repeats):
        shutil.rmtree(out, ignore_errors=True)
        began = time.perf_counter()
        plink = ("plink2", "--bfile", pooled, "--pca", "10", *flags, "--out", pooled)
        subprocess.run(plink, check=True, capture_output=True)
        theirs.append(time.perf_counter() - began)
        seconds, peaks = timed(sys.executable, "-m", "fedsparse", "run", *files, *job)
        ours.append(seconds)
    ours, theirs = statistics.median(ours), statistics.median(theirs)
    result = json.loads((out / "result.json").read_text())
    return {
        "seconds": round(ours, 2),
        "plink2's": round(theirs, 2),
        "ratio": round(ours / theirs, 2),
        "rounds": result["rounds"],
        "MB sent": round(result["bytes_sent"] / 1e6),
        "largest site's file, MB": round(max(file.stat().st_size for file in files) / 1e6),
        "largest site's peak, MB": round(max(peaks.values())),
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


def main() -> None:
    # As pip leaves an installed package.
    for package in ("fedsparse", "clients", "server"):
        compileall.compile_dir(ROOT / package, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        figures = {"CSV of 200,000 x 50": reading(folder / "clean.csv")}
        if source := hapmap_folder():
            for path in source.glob("hapmap3.*"):
                shutil.copyfile(path, folder / path.name)
            figures["HapMap"] = compare(write_hapmap(source, folder), folder / "hapmap3", 7)
            figures["HapMap"]["correlations with plink2's scores"] = agreement(folder / "hapmap3")
            for people in (4000, 40_000):
                files = simulate(folder, people)
                figures[f"{people} people"] = compare(files, folder / "pooled", 1, "approx")
    report("speed", figures)


if __name__ == "__main__":
    main()
