"""Holding loadings.csv and result.json against the ledgers of their run."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fedsparse.errors import InputError, LedgerError
from fedsparse.ledger.reader import Ledger
from fedsparse.ledger.verify import Record
from fedsparse.protocol.peers import ColumnList
from fedsparse.protocol.private import Begin
from fedsparse.protocol.result import Result
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Count, Finish, Release, Standardise
from fedsparse.runs import loadings, results
from fedsparse.runs.loadings import Loadings
from fedsparse.storage import read_bytes, read_json


def check_outputs(record: Record, roots: Sequence[Path]) -> Iterator[str]:
    """Raises for a file that was edited. Says of each other file how far it could be checked."""
    books = list(record.ledgers.values())
    folders = dict.fromkeys([*roots, *(book.folder for book in books)])
    for folder in folders:
        present = [folder / n for n in (loadings.FILE, results.FILE) if (folder / n).exists()]
        if not present:
            continue
        # The server wrote every result. Among peers each wrote its own, and the first the run's.
        beside = [book for book in books if book.folder == folder]
        firsts = [book for book in books if record.agreed and book.name == record.job.sites[0]]
        book = record.ledgers.get(SERVER) or (beside or firsts or books)[0]
        finish = _last(book, Finish.kind)
        if finish is None:
            raise LedgerError(f"{present[0]} is not from this run: {book.folder} has no result.")
        columns = _last(book, Count.kind, Release.kind, Begin.kind, ColumnList.kind).columns
        found = Loadings(columns, finish.loadings)
        if present[0].name == loadings.FILE and read_bytes(present[0]) != found.content():
            raise LedgerError(f"{present[0]} was edited: it is not what {book.folder} records.")
        if present[-1].name == results.FILE:
            yield from _check_result(present[-1], book, record, finish, found)
    if any((folder / loadings.FILE).exists() for folder in folders):
        yield f"Each {loadings.FILE} is what the ledgers record."


def _last(book: Ledger, *kinds: str) -> Any:
    entries = [entry for entry in book.messages if entry.kind in kinds]
    # A peer's neighbours send theirs too, which may differ in the last bits.
    own = [e for e in entries if e.event == "sent" and e.kind in (Finish.kind, Standardise.kind)]
    return (own or entries)[-1].message() if entries else None


def _check_result(
    path: Path, book: Ledger, record: Record, finish: Finish, found: Loadings
) -> Iterator[str]:
    try:
        result = read_json(path, Result, newest=2)
    except InputError as error:
        raise LedgerError(str(error)) from None
    known = _recorded(book, record, finish, found, whole_run=path.parent != book.folder)
    sealed = book.sealed_result
    if sealed:
        try:
            known = dict(Result.model_validate_json(sealed)) | known
        except ValueError:
            raise LedgerError(f"{book.entries[-1].place} does not hold a result.") from None
    changed = [name for name, value in known.items() if getattr(result, name) != value]
    # A key that is given twice could show one reader what the next does not see.
    json.loads(read_bytes(path), object_pairs_hook=lambda pairs: changed.extend(_repeats(pairs)))
    if changed:
        raise LedgerError(f"{path} was edited: {book.folder} records other {', '.join(changed)}.")
    unchecked = [name for name in Result.model_fields if name not in known]
    if unchecked:
        yield f"{path}: the ledger's seal holds no copy, so {', '.join(unchecked)} are NOT checked."
    else:
        yield f"{path} is what the ledgers record."


def _repeats(pairs: list[tuple[str, object]]) -> list[str]:
    names = [name for name, _ in pairs]
    return [name for name in set(names) if names.count(name) > 1]


def _recorded(
    book: Ledger, record: Record, finish: Finish, found: Loadings, *, whole_run: bool
) -> dict[str, Any]:
    """The result's figures that follow from the messages."""
    known: dict[str, Any] = {
        "job": record.job,
        "format_version": record.job.format_version,
        "screened_features": (),
        "algorithm": record.job.algorithm,
        "converged": finish.converged,
        "noise_components": finish.noise_components,
        "features": found.features,
        "sparsity": float(np.mean(found.values == 0)),
        "rounds": max(entry.round for entry in book.messages),
        **{n: tuple(getattr(finish, n)) for n in ("means", "scales", "explained_variance_ratio")},
    }
    if record.job.relayed:
        # After the greeting, each round takes three numbers.
        known["rounds"] = (known["rounds"] + 4) // 3
    if rule := _last(book, Standardise.kind):
        constant, screened = rule.left_out(found.features)
        known |= {"n_samples": rule.rows, "constant_features": constant}
        known["screened_features"] = screened
    if book.name == SERVER:
        known |= {"bytes_sent": _size(book, "received"), "bytes_received": _size(book, "sent")}
    elif whole_run:
        sent = sum(_size(each, "sent") for each in record.ledgers.values())
        known |= {"bytes_sent": sent, "bytes_received": sent}
    return known


def _size(book: Ledger, event: str) -> int:
    """A halt, in round zero, belongs to an attempt that did not finish."""
    return sum(e.size * len(e.parties) for e in book.messages if e.event == event and e.round)
