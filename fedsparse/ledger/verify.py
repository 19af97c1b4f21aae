"""Verifying a folder's ledgers, each alone and against each other."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

from fedsparse.errors import InputError, LedgerError
from fedsparse.ledger.course import check_course, check_key
from fedsparse.ledger.reader import ARRAYS, ENTRIES, Entry, Ledger
from fedsparse.privacy.identity import Certificate
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import Greeting, Halt
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Finish, Invite, Ready, StudyName
from fedsparse.text import listing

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
        """The one that the run's first message names."""
        firsts = (entry.message() for book in self.ledgers.values() for entry in book.messages[:1])
        return next((m.study for m in firsts if isinstance(m, Invite | Greeting)), None)

    @property
    def holders(self) -> list[str]:
        """The sites that said that they had the study themselves, as far as is on record here."""
        firsts = {name: e.fields for name in self.job.sites for e in self.sent_by(name)[:1]}
        return [name for name, fields in firsts.items() if fields.get("study")]

    @property
    def absent(self) -> list[str]:
        """The parties whose ledgers are not at hand."""
        job = self.agreed
        parties = () if job is None else job.sites if job.peers else (*job.sites, SERVER)
        return [name for name in parties if name not in self.ledgers]

    def sent_by(self, party: str) -> list[Entry]:
        """From its own ledger or, failing that, from those of whoever received them."""
        if party in self.ledgers:
            return [entry for entry in self.ledgers[party].messages if entry.event == "sent"]
        return [e for book in self.ledgers.values() for e in _with(book, "received", party)]


def verify(
    folder: Path,
    *,
    against: Iterable[Path] = (),
    authority: Certificate | None = None,
    unsealed: bool = False,
) -> Record:
    """`folder` is a run's or one party's. `unsealed` admits ledgers of parties that were killed."""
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
    for sender, receiver in permutations(ledgers.values(), 2):
        _compare(sender, receiver)
    record = Record(ledgers, _job(ledgers.values()))
    _compare_broadcasts(ledgers.values())
    for ledger in ledgers.values():
        check_course(ledger)
    finished = any(ledger.outcome == "finished" for ledger in ledgers.values())
    if finished and (folder / "sites").is_dir() and record.absent:
        raise LedgerError(f"{folder} has no ledger for {listing(record.absent)}, which took part.")
    return record


def ledger_folders(folder: Path) -> list[Path]:
    places = [folder, folder / SERVER, *sorted((folder / "sites").glob("*/"))]
    found = [place for place in places if (place / ENTRIES).exists() or (place / ARRAYS).exists()]
    if not found:
        raise InputError(f"There is no ledger in {folder}. Give a run's folder or one site's.")
    return found


def _job(ledgers: Iterable[Ledger]) -> Job | None:
    firsts = [entry for ledger in ledgers for entry in ledger.messages[:1]]
    invitations = [entry for entry in firsts if entry.kind == Invite.kind]
    for entry in invitations[1:]:
        if entry.header != invitations[0].header:
            raise LedgerError(
                f"{entry.folder} and {invitations[0].folder} are from different runs."
            )
    opening = (entry.message() for entry in firsts)
    return next((m.job for m in opening if isinstance(m, Invite | Greeting)), None)


def _compare(sender: Ledger, receiver: Ledger) -> None:
    """What one party recorded as sent, the other must have recorded as received."""
    sent, received = (
        # Word of a halt is sent with no knowledge of who is still there to hear it.
        [entry for entry in _with(ledger, event, other.name) if entry.kind != Halt.kind]
        for ledger, event, other in ((sender, "sent", receiver), (receiver, "received", sender))
    )
    for ours, theirs in zip(sent, received, strict=False):
        if (ours.header, ours.arrays_digest) != (theirs.header, theirs.arrays_digest):
            raise LedgerError(
                f"The ledgers disagree on round {ours.round}: {ours.place} is not what "
                f"{theirs.place} received."
            )
    if len(received) > len(sent):
        raise LedgerError(f"{received[len(sent)].place} is not in {sender.folder / ENTRIES}.")
    # A party that stopped may never have got the last few messages; a peer may miss a farewell.
    unheard = [e for e in sent[len(received) :] if sender.name == SERVER or e.kind != Finish.kind]
    if SERVER not in (sender.name, receiver.name) and [e.kind for e in unheard] == [Ready.kind]:
        unheard = []
    if len(unheard) > (0 if receiver.outcome == "finished" else _IN_FLIGHT):
        raise LedgerError(f"{sent[len(received)].place} is not in {receiver.folder / ENTRIES}.")
    for entry in received[:1]:
        check_key(entry, sender)


def _compare_broadcasts(ledgers: Iterable[Ledger]) -> None:
    """Whatever a party sends in one round is the same for all, even if its own ledger is absent."""
    heard: dict[tuple[tuple[str, ...], int], Entry] = {}
    for entry in (e for ledger in ledgers for e in ledger.messages if e.event == "received"):
        first = heard.setdefault((entry.parties, entry.round), entry)
        differs = first.folder != entry.folder and first.message_digest != entry.message_digest
        if differs and entry.kind != Halt.kind:
            raise LedgerError(
                f"{listing(entry.parties)} told sites different things in round {entry.round}: "
                f"{first.place} is not {entry.place}."
            )


def _with(ledger: Ledger, event: str, party: str) -> list[Entry]:
    return [entry for entry in ledger.messages if entry.event == event and party in entry.parties]
