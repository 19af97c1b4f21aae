"""Verifying a folder's ledgers, each alone and against each other."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from pathlib import Path

from fedsparse.errors import InputError, LedgerError
from fedsparse.identity.keys import Certificate
from fedsparse.ledger.reader import ARRAYS, ENTRIES, Entry, Ledger
from fedsparse.ledger.requests import Requests
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import Greeting
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Finish, Hello, Invite, Ready, StudyName
from fedsparse.stored.approval import Approval
from fedsparse.text import listing
from fedsparse.verification.keys import check_key
from fedsparse.verification.relays import check_relays
from fedsparse.verification.turns import check_turns

# The most messages that a party can have sent beyond those that a stopped neighbour recorded.
_IN_FLIGHT = 6


@dataclass(frozen=True)
class Record:
    """The verified ledgers of one run, by party."""

    ledgers: dict[str, Ledger]
    agreed: Job | None
    """None if the run ended before any job was proposed."""

    @property
    def job(self) -> Job:
        if self.agreed is None:
            raise InputError("The run ended before any message was exchanged. Run it again.")
        return self.agreed

    @property
    def study(self) -> StudyName | None:
        """The one that the run names. That is one party's word, unless there are `holders`."""
        return next(iter(self._studies_named().values()), None)

    @property
    def study_named_by(self) -> str | None:
        return next(iter(self._studies_named()), None)

    def _studies_named(self) -> dict[str, StudyName]:
        """By the party that named each: the server in its invitation, or a peer in its greeting."""
        return {
            book.name if book.is_peers else SERVER: opening.study
            for book in self.ledgers.values()
            if (opening := _opening(book)) and opening.study
        }

    @property
    def holders(self) -> list[str]:
        """The sites whose own ledgers say that they held the run to that study.

        A site does not sign this, so what another party recorded of it is no evidence.
        """
        study = self.study
        return [n for n, book in self.ledgers.items() if study and _held(book) == study.fingerprint]

    def approval(self, site: str) -> Approval | None:
        """The one that the site had on file when the run began. It may be of another study."""
        book = self.ledgers[site]
        try:
            text = book.approval
            return Approval.parse(text.encode(), book.certificate, book.folder) if text else None
        except InputError:
            raise LedgerError(f"{book.entries[0].place} holds no approval of {site!r}.") from None

    def is_approved(self, site: str) -> bool:
        """Whether the site held the run to a study, and had an approval of just that one."""
        approval = self.approval(site)
        return bool(approval and site in self.holders and approval.covers(self.study, self.job))

    @property
    def absent(self) -> list[str]:
        """The parties whose ledgers are not at hand."""
        if self.agreed is None:
            return []
        among_peers = any(book.is_peers for book in self.ledgers.values())
        parties = self.job.sites if among_peers else (*self.job.sites, SERVER)
        return [name for name in parties if name not in self.ledgers]

    @cached_property
    def requests(self) -> Requests:
        return Requests(entry for book in self.ledgers.values() for entry in book.messages)

    def sent_by(self, party: str) -> list[Entry]:
        """From its own ledger or, failing that, from those of whoever received them."""
        if party in self.ledgers:
            return [entry for entry in self.ledgers[party].messages if entry.event == "sent"]
        books = self.ledgers.values()
        return [entry for book in books for entry in _with(book.messages, "received", party)]


def verify(
    folder: Path,
    *,
    against: Iterable[Path] = (),
    authority: Certificate | None = None,
    unsealed: bool = False,
) -> Record:
    """`folder` is a run's or one party's. `unsealed` admits ledgers of parties that were killed.

    1. Each ledger's chain and signatures hold, under one authority.
    2. They are of one run.
    3. What one party recorded as sent, the other recorded as received.
    4. Each kept to the protocol, so that every entry has its turn and its other end.
    5. Peers passed on what they were given.
    6. A finished run's folder has every party's ledger.

    `outputs.check_outputs` goes on to the result, and `study.check_study` to the study.
    """
    # 1.
    ledgers = _read(folder, against, authority, unsealed=unsealed)
    books = list(ledgers.values())
    # 2.
    record = Record(ledgers, _job(books))
    # 3.
    for sender, receiver in permutations(books, 2):
        _compare(sender, receiver)
    _compare_broadcasts(books)
    # 4.
    for ledger in books:
        check_turns(ledger)
    # 5.
    check_relays(books)
    # 6.
    if _any_finished(books) and (folder / "sites").is_dir() and record.absent:
        raise LedgerError(f"{folder} has no ledger for {listing(record.absent)}, which took part.")
    return record


def _read(
    folder: Path, against: Iterable[Path], authority: Certificate | None, *, unsealed: bool
) -> dict[str, Ledger]:
    ledgers: dict[str, Ledger] = {}
    for place in [found for root in (folder, *against) for found in ledger_folders(root)]:
        ledger = Ledger(place, torn_tail=unsealed)
        if ledger.outcome is None and not unsealed:
            raise LedgerError(
                f"{place / ENTRIES} ends after line {len(ledger.entries)} (entry "
                f"{len(ledger.entries) - 1}) without its seal. It was cut short, or its party was "
                "killed or is still running. Pass --unsealed to check the entries that are there."
            )
        authority = authority or ledger.authority
        if ledger.authority.fingerprint != authority.fingerprint:
            raise LedgerError(f"{place / ENTRIES} is signed under a different authority.")
        if ledgers.setdefault(ledger.name, ledger).fingerprint != ledger.fingerprint:
            raise LedgerError(
                f"{place} and {ledgers[ledger.name].folder} are both {ledger.name}'s."
            )
        if place.parent == folder / "sites" and place.name != ledger.name:
            raise LedgerError(f"{place} holds the ledger of {ledger.name!r}.")
    return ledgers


def ledger_folders(folder: Path) -> list[Path]:
    places = [folder, folder / SERVER, *sorted((folder / "sites").glob("*/"))]
    found = [place for place in places if (place / ENTRIES).exists() or (place / ARRAYS).exists()]
    if not found:
        raise InputError(f"There is no ledger in {folder}. Give a run's folder or one site's.")
    return found


def _any_finished(ledgers: Iterable[Ledger]) -> bool:
    return any(ledger.outcome == "finished" for ledger in ledgers)


def _opening(ledger: Ledger) -> Invite | Greeting | None:
    """The ledger's first message, if that proposes a job."""
    first = ledger.exchanged[0].message() if ledger.exchanged else None
    return first if isinstance(first, Invite | Greeting) else None


def _held(ledger: Ledger) -> str | None:
    """The fingerprint of the study that a site says that it held the run to."""
    match next((entry.message() for entry in ledger.exchanged if entry.event == "sent"), None):
        case Hello(study=fingerprint):
            return fingerprint
        case Greeting(study=StudyName(fingerprint=fingerprint)):
            return fingerprint
    return None


def _job(ledgers: Collection[Ledger]) -> Job | None:
    jobs = {book: opening.job for book in ledgers if (opening := _opening(book))}
    first = next(iter(jobs), None)
    if first is None:
        return None
    for book, job in jobs.items():
        if book.is_peers and first.is_peers:
            # Peers that were given different jobs find that out, and none of them finishes.
            same = job == jobs[first] or not _any_finished(ledgers)
        else:
            same = book.exchanged[0].header == first.exchanged[0].header
        if not same:
            raise LedgerError(f"{book.folder} and {first.folder} are from different runs.")
    return jobs[first]


def _compare(sender: Ledger, receiver: Ledger) -> None:
    """What one party recorded as sent, the other must have recorded as received."""
    sent = _with(sender.exchanged, "sent", receiver.name)
    received = _with(receiver.exchanged, "received", sender.name)
    for ours, theirs in zip(sent, received, strict=False):
        if (ours.header, ours.arrays_digest) != (theirs.header, theirs.arrays_digest):
            raise LedgerError(
                f"The ledgers disagree on round {ours.round}: {ours.place} is not what "
                f"{theirs.place} received."
            )
    if len(received) > len(sent):
        raise LedgerError(f"{received[len(sent)].place} is not in {sender.folder / ENTRIES}.")
    # Word of a halt is sent with no knowledge of who is still there to hear it.
    halts = {entry.header for entry in _with(sender.halts, "sent", receiver.name)}
    for entry in _with(receiver.halts, "received", sender.name):
        if entry.header not in halts:
            raise LedgerError(f"{entry.place} is not in {sender.folder / ENTRIES}.")
    # A party that stopped may never have got the last few messages; a peer may miss a farewell.
    unheard = sent[len(received) :]
    if sender.is_peers and unheard and unheard[-1].holds(Finish, Ready):
        unheard.pop()
    if len(unheard) > (0 if receiver.outcome == "finished" else _IN_FLIGHT):
        raise LedgerError(f"{sent[len(received)].place} is not in {receiver.folder / ENTRIES}.")
    for entry in received[:1]:
        check_key(entry, sender)


def _compare_broadcasts(ledgers: Iterable[Ledger]) -> None:
    """Whatever a party sends in one round is the same for all, even if its own ledger is absent."""
    heard: dict[tuple[tuple[str, ...], int], Entry] = {}
    for entry in (e for ledger in ledgers for e in ledger.exchanged if e.event == "received"):
        first = heard.setdefault((entry.parties, entry.round), entry)
        if first.folder != entry.folder and first.message_digest != entry.message_digest:
            raise LedgerError(
                f"{listing(entry.parties)} told sites different things in round {entry.round}: "
                f"{first.place} is not {entry.place}."
            )


def _with(entries: Iterable[Entry], event: str, party: str) -> list[Entry]:
    return [entry for entry in entries if entry.event == event and party in entry.parties]
