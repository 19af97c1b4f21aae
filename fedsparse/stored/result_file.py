"""A run's result on disk."""

from pathlib import Path

from fedsparse.protocol.result import Result
from fedsparse.protocol.schema import NEWEST
from fedsparse.storage import json_bytes, read_json, write_whole
from fedsparse.stored import loadings, methods_text, table1
from fedsparse.stored.loadings import Loadings
from fedsparse.stored.table1 import Table1

FILE = "result.json"


def save(
    folder: Path,
    result: Result,
    found: Loadings,
    sealed: bytes | None = None,
    table: Table1 | None = None,
) -> bytes:
    """Gives result.json's content. It comes last, so that where it exists the other files do too.

    A run that had finished before keeps the content that its ledger has `sealed`. Without a
    `table`, one that is in the folder stands.
    """
    found.save(folder / loadings.FILE)
    write_whole(folder / methods_text.FILE, methods_text.describe(result).encode())
    if table or not (folder / table1.FILE).exists():
        (table or Table1.without_the_sums(result)).save(folder, result)
    write_whole(folder / FILE, content := sealed or json_bytes(result))
    return content


def load(folder: Path) -> tuple[Result, Loadings]:
    return read_json(folder / FILE, Result, newest=NEWEST), Loadings.load(folder / loadings.FILE)
