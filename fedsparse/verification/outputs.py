"""Holding loadings.csv and result.json against the ledgers of their run."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fedsparse.errors import InputError, LedgerError
from fedsparse.ledger.reader import Ledger
from fedsparse.protocol import figures
from fedsparse.protocol.result import DROPPED_FEATURES, Result
from fedsparse.protocol.schema import NEWEST, SERVER, explain
from fedsparse.protocol.session import Finish
from fedsparse.storage import read_bytes, read_json
from fedsparse.stored import loadings, result_file, table1
from fedsparse.stored.loadings import Loadings
from fedsparse.text import listing
from fedsparse.verification import agreement, set_up
from fedsparse.verification.ending import Ending
from fedsparse.verification.verify import Record

_BYTES = ("bytes_sent", "bytes_received")
# Every party is handed these, and only the solver could tell whether they are true.
_OF_THE_SOLUTION = (
    "converged",
    "explained_variance_ratio",
    "explained_variance_interval",
    "captured_variance_ratio",
    "plain_pca_variance_ratio",
    "mean_errors",
    "scale_errors",
    "noise_components",
    "unlocated_features",
)
_OF_THE_SET_UP = (
    "n_samples",
    "constant_features",
    *DROPPED_FEATURES,
    "means",
    "scales",
    "adjustment",
)


def check_outputs(record: Record, roots: Sequence[Path]) -> list[str]:
    """Raises for a result that is false. Says of each other how far it could be checked.

    1. Find the ledger that each folder's files answer to.
    2. Hold the results in the ledgers against the messages, and against each other.
    3. Hold each file against its ledger.
    """
    books = list(record.ledgers.values())
    # 1.
    folders = dict.fromkeys([*roots, *(book.folder for book in books)])
    owners = {folder: _owner(folder, record) for folder in folders if _files(folder)}
    ended = [book for book in books if book.outcome == "finished" or book in owners.values()]
    endings = {book.name: Ending.of(book) for book in ended}
    # 2.
    agreement.check_agreement(list(endings.values()), books)
    # 3.
    said = []
    for folder, owner in owners.items():
        if (path := folder / loadings.FILE).exists():
            _check_loadings(path, endings[owner.name])
        if (path := folder / result_file.FILE).exists():
            # A site writes none, so one in its folder is a copy of the server's.
            author = endings.get(SERVER, endings[owner.name])
            said.append(_check_result(path, author, record, endings, owner))
    if any((folder / loadings.FILE).exists() for folder in owners):
        said.append(f"Each {loadings.FILE} is what the ledgers record.")
    if any((folder / table1.FILE).exists() for folder in owners):
        said.append(f"No ledger holds {table1.FILE}, so it is one party's word.")
    for book in (book for book in ended if book.name != SERVER and not _files(book.folder)):
        said.append(
            f"{book.folder} has no {loadings.FILE}. Either it was removed, or {book.name!r} "
            "rejected the result, which a site tells only its own operator."
        )
    return [*said, _who_holds_it(endings)] if endings else said


def _files(folder: Path) -> list[Path]:
    return [folder / name for name in (loadings.FILE, result_file.FILE) if (folder / name).exists()]


def _owner(folder: Path, record: Record) -> Ledger:
    """A party's own files answer to its own ledger, and a run's to its server's or first peer's."""
    books = list(record.ledgers.values())
    leaders = (SERVER, *record.job.sites[:1]) if record.agreed else ()
    beside = [book for book in books if book.folder == folder]
    owner = [*beside, *(record.ledgers[n] for n in leaders if n in record.ledgers), *books][0]
    if not any(entry.holds(Finish) for entry in owner.messages):
        raise LedgerError(
            f"{_files(folder)[0]} is not from this run: {owner.folder} has no result."
        )
    return owner


def _check_loadings(path: Path, ending: Ending) -> None:
    if not Loadings(ending.columns, ending.finish.loadings).are_written_as(read_bytes(path)):
        raise LedgerError(f"{path} was edited: it is not what {ending.ledger.folder} records.")


def _check_result(
    path: Path, author: Ending, record: Record, endings: Mapping[str, Ending], owner: Ledger
) -> str:
    result, book = _read_result(path), author.ledger
    in_messages = agreement.recorded(author)
    known: dict[str, Any] = dict(agreement.sealed(book) or {}) | in_messages
    if book.is_peers and path.parent != book.folder:
        # The run's own file counts the traffic of all the peers.
        known = {name: value for name, value in known.items() if name not in _BYTES}
        if not record.absent:
            sent = sum(agreement.size(each, "sent") for each in record.ledgers.values())
            known |= dict.fromkeys(_BYTES, sent)
    if changed := figures.misfits(result, known):
        names = ", ".join(changed)
        is_copy = owner is not book and not in_messages.keys() & changed
        is_total = book.is_peers and path.parent != book.folder and set(changed) <= set(_BYTES)
        if is_copy or is_total:
            raise LedgerError(
                f"{path} has other {names} than the ledgers. Either it or a ledger was changed."
            )
        raise LedgerError(f"{path} was edited: {book.folder} records other {names}.")
    if not (book.sealed_result or author.summary):
        # A file can fit the job's mu and the claim to have converged, and still be false in them.
        known = {name: value for name, value in known.items() if name not in agreement.STATED}
        if not set_up.is_confirmed(record):
            known = {name: value for name, value in known.items() if name not in _OF_THE_SET_UP}
    if unchecked := [n for n in result.model_dump() if n not in known and n != "format_version"]:
        return f"{path}: no ledger here holds a copy, so {', '.join(unchecked)} are NOT checked."
    return f"{path} is what the ledgers record. {_whose_word(result, author, record, endings)}"


def _read_result(path: Path) -> Result:
    """Refuses a file that could show one reader what the next does not see."""

    def without_repeats(pairs: list[tuple[str, object]]) -> None:
        names = [name for name, _ in pairs]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise LedgerError(f"{path} was edited: it gives {listing(repeated)} twice.")

    try:
        read_json(path, Result, newest=NEWEST)
        json.loads(read_bytes(path), object_pairs_hook=without_repeats)
        # Strictly, or the text "false" would pass here for false, and in a script for true.
        return Result.model_validate_json(read_bytes(path), strict=True)
    except InputError as error:
        raise LedgerError(str(error)) from None
    except ValidationError as error:
        raise LedgerError(f"{path} was edited ({explain(error)}).") from None


def _whose_word(
    result: Result, author: Ending, record: Record, endings: Mapping[str, Ending]
) -> str:
    """Which of a result's figures no second party stands behind."""
    book, leader = author.ledger, agreement.leader(author)
    others = [ending for name, ending in endings.items() if name != book.name]
    if not others:
        return f"All of it is the word of {book.name!r} alone."
    alone = {leader: {"seconds"}}
    if not (author.job.gossips and any(other.ledger.sealed_result for other in others)):
        alone[leader] |= {*agreement.STATED, *_OF_THE_SOLUTION}
    if not set_up.is_confirmed(record):
        adder = author.job.sites[0] if author.job.peers else SERVER
        alone.setdefault(adder, set()).update(_OF_THE_SET_UP)
    # Keys that the file lacks would only puzzle its reader.
    held = list(result.model_dump())
    said = " ".join(
        f"For {', '.join(name for name in held if name in names)} there is only the word of "
        f"{party!r}."
        for party, names in alone.items()
    )
    if record.absent:
        said += f" Its byte counts are the word of {book.name!r}."
    return said


def _who_holds_it(endings: Mapping[str, Ending]) -> str:
    first = next(iter(endings.values()))
    if len(endings) == 1:
        return (
            f"Only the ledger of {first.ledger.name!r} holds the result here, so that party could "
            "have forged it."
        )
    if first.ledger.is_peers and first.job.gossips:
        return f"{listing(endings)} each worked out this result. It is not worked out again here."
    return (
        f"{listing(endings)} hold the same result, as {agreement.leader(first)!r} handed it out. "
        "Whether that party worked it out correctly is not checked here."
    )
