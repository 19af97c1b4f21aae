"""Lattice reduction with a time limit. FLINT cannot be interrupted, so it runs as a child."""

import json
import signal
import subprocess
import sys
import time
from collections.abc import Callable

# Lattices up to this size take less time than a child does to start.
_SMALL = 40

Basis = list[list[int]]


def reduce(basis: Basis, seconds: float, tick: Callable[[], None]) -> Basis | None:
    """The rows after LLL, or None if the time ran out. `tick` is called while waiting."""
    if seconds <= 0:
        return None
    if len(basis) <= _SMALL:
        return _lll(basis)
    deadline, task = time.monotonic() + seconds, json.dumps([basis, seconds])
    command = [sys.executable, "-P", __file__]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as child:
        try:
            given: bytes | None = task.encode()
            while (left := deadline - time.monotonic()) > 0:
                try:
                    output = child.communicate(given, timeout=min(left, 2))[0]
                    return None if child.returncode else list(json.loads(output))
                except subprocess.TimeoutExpired:
                    given = None
                    tick()
        finally:
            child.kill()
    return None


def _lll(basis: Basis) -> Basis:
    from flint import fmpz_mat

    return [[int(entry) for entry in row] for row in fmpz_mat(basis).lll().tolist()]


if __name__ == "__main__":
    rows, allowed = json.load(sys.stdin)
    # In case the parent is killed before it can end this process.
    signal.alarm(int(min(allowed, 1e6)) + 2)
    json.dump(_lll(rows), sys.stdout)
