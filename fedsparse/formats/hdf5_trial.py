"""A trial reading of an HDF5 file in a child process.

Some damage sends the HDF5 library into an endless loop, which Python cannot interrupt. That happens
in its indexes and its texts, so the child reads those, and only so much processor time is allowed.
"""

import resource
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

# The seconds for any file, and the bytes that earn one more. Sound files need far less.
_SECONDS, _BYTES_A_SECOND = 5, 10**7
# Larger arrays of numbers are the matrix itself. Only their indexes are walked.
_MOST_NUMBERS = 10**6


def survives(path: Path) -> bool:
    seconds = _SECONDS + path.stat().st_size // _BYTES_A_SECOND
    command = [sys.executable, "-P", __file__, str(path), str(seconds)]
    return subprocess.run(command, capture_output=True, check=False).returncode >= 0


def _touch(_: str, node: Any) -> None:
    # Ordinary errors are left to the real reading, which may not need this part at all.
    with suppress(Exception):
        dict(node.attrs)
    with suppress(Exception):
        node.id.get_storage_size()
        if node.dtype.kind not in "biuf" or node.size <= _MOST_NUMBERS:
            node[()]


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    import h5py

    spent = int(sum(resource.getrusage(resource.RUSAGE_SELF)[:2]))
    resource.setrlimit(resource.RLIMIT_CPU, (spent + int(sys.argv[2]),) * 2)
    with h5py.File(sys.argv[1], "r", locking=False) as file:
        _touch("", file)
        file.visititems(_touch)
