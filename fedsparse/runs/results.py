"""A run's result on disk."""

from pathlib import Path

from fedsparse.protocol.result import Result
from fedsparse.runs import loadings
from fedsparse.runs.loadings import Loadings
from fedsparse.storage import read_json, write_json

FILE = "result.json"


def save(folder: Path, result: Result, found: Loadings) -> None:
    """result.json comes last, so that where it exists the loadings do too."""
    found.save(folder / loadings.FILE)
    write_json(folder / FILE, result)


def load(folder: Path) -> tuple[Result, Loadings]:
    return read_json(folder / FILE, Result), Loadings.load(folder / loadings.FILE)
