"""Fifty kills of random parties in one protected job."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from common import report
from fedsparse.cli.main import invoke
from fedsparse.verification.verify import verify

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from chaos import run_with_kills, server_parties
from deployment import Deployment
from support import Processes, lines_in, read_run, unlike_sites, write_sites

JOB = ("--mu", "0.05", "--tol", "1e-11")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, processes = Path(scratch), Processes(Path(scratch))
        files, calm = write_sites(folder / "in", unlike_sites(features=30)), folder / "calm"
        invoke(["run", *map(str, files), "--out", str(calm), "--in-process", *JOB])
        net, rng = Deployment(processes, folder, files), np.random.default_rng(0)
        net.fresh = True
        try:
            parties, lines = server_parties(net, *JOB), lines_in(calm / "server")
            victims = run_with_kills(net, parties, rng, kills=50, lines=lines)
        finally:
            processes.end_all()
        report(
            "kills",
            {
                "kills": {name: victims.count(name) for name in parties},
                "rounds": read_run(net.out)[0]["rounds"],
                "largest change in a loading": np.abs(
                    read_run(net.out)[1] - read_run(calm)[1]
                ).max(),
                "ledgers verified": len(verify(net.out).ledgers),
            },
        )


if __name__ == "__main__":
    main()
