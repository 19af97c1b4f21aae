"""Part of `leakage`: what the audit learns about people, and how long it takes."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import fedsparse
from common import hapmap, heart, images_by_digit, run, tissue

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from clinics import ODD_CELLS, clinic
from support import genotypes, with_rare_value, write_table


def rebuilt(scratch: str, tables, **options) -> str:
    """From the server's ledger of a secure run, and nothing else."""
    out = Path(tempfile.mkdtemp(dir=scratch))
    run(tables, folder=out, secure_aggregation=True, **{"algorithm": "nystrom", **options})
    (found,) = (
        f
        for f in fedsparse.audit(out / "server")
        if (f.adversary, f.attack, f.site) == ("server", "records", None)
    )
    return f"{found.records} of {found.people}, {found.verdict}"


def records(scratch: str) -> dict:
    rng, cases = np.random.default_rng(0), {}
    if tissue():
        table = rng.permutation(np.vstack(tissue()))
        for rows, decimals in ((45, 2), (45, 4), (100, 2)):
            sites = np.array_split(table[:rows].round(decimals), 3)
            cases[f"{rows} tissue samples at {decimals} decimals"] = sites, {"components": 5}
    if hapmap():
        sites = np.split(rng.permutation(np.vstack(hapmap()))[:100], 4)
        cases["100 HapMap people"] = sites, {"components": 10, "mu": 0}
    if heart():
        cases["heart"] = heart(), {"mu": 0.2}
        cases["heart with a rare value"] = with_rare_value(heart()), {"mu": 0.2}
        cases["the same, screened"] = with_rare_value(heart()), {"mu": 0.2, "screen": True}
    whole = {"algorithm": "gram", "mu": 0}
    cases["5000 images, gram"] = images_by_digit(), whole
    cases["the same images, screened"] = images_by_digit(), whole | {"screen": True}
    return {name: rebuilt(scratch, tables, **options) for name, (tables, options) in cases.items()}


def odd_cells(scratch: str) -> dict:
    """In how many of 20 made-up clinics the server's ledger gives one patient's record."""
    figures = {}
    for name, change in ODD_CELLS.items():
        verdicts = Counter()
        for seed in range(20):
            change(table := clinic(seed))
            verdicts[rebuilt(scratch, np.split(table, 3), mu=0.2, screen=True)] += 1
        figures[name] = dict(verdicts)
    return figures


def membership(scratch: str) -> dict:
    members, strangers, holdout = np.split(genotypes(900, 5000), 3)
    out, figures = Path(tempfile.mkdtemp(dir=scratch)), {}
    options = {"algorithm": "nystrom", "components": 5, "mu": 0, "secure_aggregation": True}
    run(np.split(members, 3), folder=out, **options)
    for name, rows in (("members", members), ("not in the run", strangers)):
        found = fedsparse.audit(out / "sites/site0", np.split(rows, 3), holdout, record_seconds=1)
        figures[name] = {
            f"{f.adversary}, {f.attack}": f"AUC {f.auc:.3f}, {f.tpr_at_1pct_fpr:.0%} found"
            for f in found
            if f.adversary in ("reader", "site") and f.auc is not None
        }
    return figures


def audit_time(scratch: str) -> dict | None:
    """The whole command on one HapMap run."""
    if not hapmap():
        return None
    folder = Path(tempfile.mkdtemp(dir=scratch))
    names = [f"x{j + 1}" for j in range(hapmap()[0].shape[1])]
    cells = (np.array(["0", "1", "2", "NA"])[np.nan_to_num(t, nan=3).astype(int)] for t in hapmap())
    files = [write_table(folder / f"site{k}.csv", table, names) for k, table in enumerate(cells)]
    options = {"algorithm": "nystrom", "components": 10, "mu": 0, "secure_aggregation": True}
    run(hapmap(), folder=folder / "out", **options)
    command = [sys.executable, "-P", "-m", "fedsparse", "audit", folder / "out", "--data", *files]
    began = time.perf_counter()
    said = subprocess.check_output(command, text=True)
    return {"seconds": round(time.perf_counter() - began, 1), "headline": said.splitlines()[0]}
