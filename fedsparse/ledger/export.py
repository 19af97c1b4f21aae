"""Every message of some ledgers as JSON and .npy files."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fedsparse.errors import InputError
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.protocol.message import array_fields
from fedsparse.storage import save_csv, writing


def export(ledgers: Iterable[Ledger], out: Path) -> int:
    """Returns the number of messages, which messages.csv lists."""
    if out.exists() and any(out.iterdir()):
        raise InputError(f"{out} is not empty. Choose another --out.")
    heading = ("party", "entry", "time", "round", "event", "parties", "kind", "bytes", "files")
    rows = [row for ledger in ledgers for row in _write(ledger, out)]
    save_csv(out / "messages.csv", [heading, *rows])
    return len(rows)


def _write(ledger: Ledger, out: Path) -> Iterator[tuple[object, ...]]:
    (out / ledger.name).mkdir(parents=True)
    for entry in ledger.messages:
        with writing(out / ledger.name):
            files = " ".join(_write_entry(entry, out / ledger.name))
        place = (ledger.name, entry.seq, entry.time, entry.round)
        yield *place, entry.event, ", ".join(entry.parties), entry.kind, entry.size, files


def _write_entry(entry: Entry, folder: Path) -> Iterator[str]:
    message = entry.message()
    stem = f"{entry.seq:06}-{message.kind}"
    (folder / f"{stem}.json").write_bytes(entry.header + b"\n")
    yield f"{stem}.json"
    for field in array_fields(type(message)):
        np.save(folder / f"{stem}-{field}.npy", getattr(message, field))
        yield f"{stem}-{field}.npy"
