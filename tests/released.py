"""The first release, from this repository's history, for running beside today's code."""

import io
import os
import subprocess
import tarfile

import pytest

from support import ROOT

COMMIT = "460a6ef"


def unpack(folder):
    """The environment in which Python imports that release."""
    command = ["git", "archive", COMMIT, "fedsparse", "attacks", "clients", "server"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"this copy has no git history that holds {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for name in ("attacks", "clients", "server"):
        (folder / name).rename(folder / "fedsparse" / name)
    return {"PYTHONPATH": os.fspath(folder)}
