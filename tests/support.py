"""Data, independent truth and processes for the tests. Nothing here uses the solvers."""

import csv
import html
import json
import math
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import optimize
from scipy.optimize import lsq_linear

import forking
from fedsparse.in_process import fit_arrays
from fedsparse.problems.synthetic import decaying_spectrum
from fedsparse.protocol.job import Job

ROOT = Path(__file__).parent.parent
_DATA = ROOT.parent / "shared" / "data"


def public_data(name):
    if not (_DATA / name).is_dir():
        pytest.skip(f"the public {name} data is not beside this checkout")
    return sorted((_DATA / name).iterdir())


def heart():
    tables = [np.genfromtxt(path, delimiter=",")[:, :10] for path in public_data("heart")]
    return [table[~np.isnan(table).any(axis=1)] for table in tables]


@cache
def tissue():
    table = np.loadtxt(public_data("tissue")[0], delimiter=",", skiprows=1, usecols=range(2, 502))
    return np.array_split(table, 4)


def hapmap():
    """Genotypes, people by variants, decoded straight from PLINK's two-bit codes."""
    bed, bim, fam, _ = public_data("hapmap")
    people, variants = (len(path.read_text().splitlines()) for path in (fam, bim))
    codes = np.fromfile(bed, np.uint8)[3:].reshape(variants, -1, 1) >> np.uint8([0, 2, 4, 6]) & 3
    return np.array([2, np.nan, 1, 0])[codes.reshape(variants, -1)[:, :people].T]


def genotypes(people, variants, seed=0):
    rng = np.random.default_rng(seed)
    return rng.binomial(2, rng.uniform(0.05, 0.5, variants), (people, variants)).astype(float)


def paper_example(seed=0):
    table = decaying_spectrum(np.random.default_rng(seed), n_features=100, n_samples=1280)
    return np.split(table, 10)


def unlike_sites(seed=0, rows=(40, 25, 60), features=8):
    """Three planted factors, with each site's own offset and strengths."""
    rng = np.random.default_rng(seed)
    factors = np.arange(features) % 3 == np.arange(3)[:, None]
    return [
        (rng.normal(size=(count, 3)) * rng.uniform(1, 3, 3)) @ factors
        + rng.normal(size=(count, features))
        + rng.normal(size=features)
        for count in rows
    ]


def with_rare_value(tables):
    """One more column, a yes or no, in which only the second site's fourth row says yes."""
    tables = [np.c_[table, np.zeros(len(table))] for table in tables]
    tables[1][3, -1] = 1
    return tables


def job_for(tables, **options):
    return Job(sites=tuple(f"site{k}" for k in range(len(tables))), **options)


def fit(tables, *, start=None, folder=None, **options):
    return fit_arrays(job_for(tables, **options), tables, start=start, folder=folder)


def write_table(path, rows, header=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([*([header] if header else []), *np.asarray(rows).tolist()])
    return path


def write_sites(folder, tables, header=None):
    header = header or [f"f{j}" for j in range(tables[0].shape[1])]
    return [write_table(folder / f"site{k}.csv", t, header) for k, t in enumerate(tables)]


def read_run(folder):
    with (folder / "loadings.csv").open(encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    loadings = np.array([row[1:] for row in rows], float)
    return json.loads((folder / "result.json").read_text()), loadings


def text_of(path, part=slice(None)):
    body = path.read_text().split("<body>")[1].split('id="findings"')[part]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", " ".join(body))).split())


def correlation(tables):
    return np.corrcoef(np.vstack(tables), rowvar=False)


def site_grams(tables):
    pooled = np.vstack(tables)
    lengths = np.linalg.norm(pooled - pooled.mean(axis=0), axis=0)
    scaled = [(table - pooled.mean(axis=0)) / lengths for table in tables]
    return [table.T @ table for table in scaled]


class Findings:
    def __init__(self, folder):
        self._all = json.loads((folder / "audit/audit.json").read_text())["findings"]

    def where(self, **fields):
        return [finding for finding in self._all if fields.items() <= finding.items()]

    def of_sites(self, **fields):
        found = [finding for finding in self.where(**fields) if finding["site"]]
        assert found
        return found

    def one(self, **fields):
        (finding,) = self.where(**fields)
        return finding


def eigenspace_gap(matrix, z):
    leading = np.linalg.eigh(matrix)[1][:, -z.shape[1] :]
    return np.linalg.norm(z @ z.T - leading @ leading.T)


def kkt_violation(matrix, z, mu, penalty="l1"):
    """The least |CZ - mu R - ZS| over subgradients R and symmetric S, over C's top eigenvalue."""
    p = z.shape[1]
    assert np.abs(z.T @ z - np.eye(p)).max() < 1e-10
    units = np.eye(p)
    pairs = [np.outer(units[i], units[j]) for i in range(p) for j in range(i + 1)]
    design = np.stack([(z @ (pair + pair.T)).ravel() for pair in pairs], axis=1)
    gradient, top = matrix @ z, np.linalg.eigvalsh(matrix)[-1]
    if penalty == "l21":
        lengths = np.linalg.norm(z, axis=1, keepdims=True)
        excess = np.linalg.norm(gradient[lengths[:, 0] == 0], axis=1) - mu
        target = np.where(lengths > 0, gradient - mu * z / np.maximum(lengths, 1e-300), 0).ravel()
        rest = target - design @ np.linalg.lstsq(design, target)[0]
        return np.hypot(np.linalg.norm(rest), np.linalg.norm(excess.clip(0))) / top
    free = np.eye(z.size)[:, z.ravel() == 0] * mu
    limit = np.r_[np.full(len(pairs), np.inf), np.ones(free.shape[1])]
    target = (gradient - mu * np.sign(z)).ravel()
    found = lsq_linear(np.hstack([design, free]), target, (-limit, limit), "bvls", 1e-14)
    return np.linalg.norm(found.fun) / top


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)


def lines_in(folder):
    path = folder / "ledger.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


class _Logged:
    @property
    def output(self):
        return self.log.read_text()

    def ends(self, status, seconds=180):
        with suppress(subprocess.TimeoutExpired):
            self.wait(seconds)
        assert self.returncode == status, self.output
        assert "Traceback" not in self.output
        return self.output


class Process(_Logged, subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("wb") as file:
            super().__init__([str(part) for part in command], stdout=file, stderr=file, **options)


class Fork(_Logged):
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, log, cwd, env=os.environ):
        self.log, self.returncode = log, None
        log.write_bytes(b"")
        self.pid, self._status = forking.start(arguments, log, cwd, env)

    def poll(self):
        if self.returncode is None:
            self.returncode = self._status()
        return self.returncode

    def wait(self, seconds=math.inf):
        deadline = time.monotonic() + seconds
        while self.poll() is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("fedsparse", seconds)
            time.sleep(0.02)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class Processes:
    def __init__(self, folder):
        self._folder, self._started = folder, []

    def start(self, *arguments, **options):
        return self.command(sys.executable, "-m", "fedsparse", *arguments, **options)

    def fork(self, *arguments, **options):
        """As `start`, but with the imports done, where the system and the options allow it."""
        if sys.platform != "linux" or options.keys() - {"cwd", "env"}:
            return self.start(*arguments, **options)
        return self._add(Fork, arguments, options)

    def command(self, *command, **options):
        return self._add(Process, command, options)

    def _add(self, kind, command, options):
        log = self._folder / f"process{len(self._started)}.log"
        self._started.append(kind(command, log, **{"cwd": self._folder, **options}))
        return self._started[-1]

    def end_all(self):
        """Ours and their descendants, by id."""
        running = [psutil.Process(p.pid) for p in self._started if p.poll() is None]
        family = [*running, *(child for p in running for child in p.children(recursive=True))]
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        for process in self._started:
            process.wait()


def needed_sigma(epsilon, delta):
    """For sensitivity 1, by the conversion of Canonne, Kamath and Steinke from zCDP."""

    def log_delta(rho):
        def bound(a):
            return (a - 1) * (a * rho - epsilon) + a * np.log1p(-1 / a) - np.log(a - 1)

        return optimize.minimize_scalar(bound, bounds=(1.0001, 2000), method="bounded").fun

    return (2 * optimize.brentq(lambda rho: log_delta(rho) - np.log(delta), 1e-5, 5)) ** -0.5
