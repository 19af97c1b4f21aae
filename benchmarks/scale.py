"""Time and memory of real runs as rows, features and sites grow, and of a large audit."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common import report, write_sites

# Each case is sites, rows a site, features.
CASES = {
    "base": (4, 200, 2000),
    "ten times the features": (4, 200, 20_000),
    "ten times the rows": (4, 2000, 2000),
    "ten times the sites": (40, 200, 2000),
}
# A fresh process, whose descendants are just the command's, reports the largest among them.
WRAPPER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def planted(sites: int, rows: int, features: int):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(10, features)) * (rng.random((10, features)) < 0.15)
    strengths = rng.uniform(1, 3, (sites, 10))
    return [
        (rng.normal(size=(rows, 10)) * s) @ factors + rng.normal(size=(rows, features))
        for s in strengths
    ]


def measure(*arguments) -> dict:
    command = [
        sys.executable,
        "-c",
        WRAPPER,
        sys.executable,
        "-m",
        "fedsparse",
        *map(str, arguments),
    ]
    began = time.perf_counter()
    peak = int(subprocess.check_output(command))
    return {"seconds": round(time.perf_counter() - began, 1), "largest process, MB": peak // 1000}


def job(folder: Path, files, *flags) -> dict:
    figures = measure("run", *files, "--out", folder, "--components", 10, *flags)
    result = json.loads((folder / "result.json").read_text())
    sent = round(result["bytes_sent"] / 1e6)
    return figures | {
        "after start-up": round(result["seconds"], 1),
        "rounds": result["rounds"],
        "MB sent": sent,
    }


def main() -> None:
    figures = {}
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            files = write_sites(Path(scratch), planted(*case)).values()
            figures[name] = job(Path(scratch, "out"), files, "--algorithm", "nystrom")
    for protection in ("--no-secure-aggregation", "--secure-aggregation"):
        with tempfile.TemporaryDirectory() as scratch:
            files, out = (
                write_sites(Path(scratch), planted(4, 100, 5000)).values(),
                Path(scratch, "out"),
            )
            rounds = job(out, files, protection)["rounds"]
            figures[f"audit {protection}"] = audit = measure("audit", out, "--data", *files)
            findings = json.loads((out / "audit/audit.json").read_text())["findings"]
            errors = [f["relative_error"] for f in findings if f["attack"] == "state-replay"]
            audit |= {"rounds": rounds, "worst replay": max(filter(None, errors))}
    report("scale", figures)


if __name__ == "__main__":
    main()
