"""Whether peers passed on what they were given.

Two ledgers that agree show that a message arrived as it was sent. These checks go on from there,
through each peer, so that a relay cannot change a message between hearing it and telling it.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from fedsparse.errors import LedgerError
from fedsparse.identity import receipts
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.protocol.peers import ColumnList, Hellos, Signed
from fedsparse.protocol.session import Hello, Masked, Ready, Roster
from fedsparse.tables import columns
from fedsparse.verification.peer_turns import SWAPPED
from fedsparse.verification.place import (
    GREETING,
    HELLOS,
    INVITATION,
    NUMBERS_A_ROUND,
    OWN_FIRST_SHARE,
    OWN_HELLO,
    ROSTER,
    Place,
    numbered,
    relayed_requests,
)


def check_relays(ledgers: Sequence[Ledger]) -> None:
    """Each ledger must have passed `check_turns`, so that its entries are in their turns."""
    places = {book: Place.of(book) for book in ledgers if book.is_peers and book.exchanged}
    relayed = [book for book, place in places.items() if place.job.relayed]
    for book, place in places.items():
        _check_way_down(book, place)
        if place.job.relayed:
            _check_way_up(book)
        else:
            _check_column_lists(book, place)
    # A relay's own ledger may be absent, so the two ends are compared as well.
    _compare_requests(relayed)
    _compare_offers(relayed)
    for book in relayed:
        _check_receipt(book, places[book])


def hellos_heard(ledger: Ledger) -> Iterator[tuple[str, Hello, Entry]]:
    """Each hello that came up to a peer, with the site that it stands for by its position."""
    place = Place.of(ledger)
    for entry in numbered(ledger, HELLOS):
        if entry.event == "received" and entry.holds(Hellos):
            names, hellos = place.branch(entry.parties[0]), entry.read(Hellos).hellos
            yield from ((name, hello, entry) for name, hello in zip(names, hellos, strict=False))


def _altered(ledger: Ledger, told: Entry) -> LedgerError:
    return LedgerError(
        f"{ledger.name!r} altered what it relayed: the {told.kind} in {told.place} does not follow "
        "from the entries before it."
    )


def _check_way_down(ledger: Ledger, place: Place) -> None:
    """What comes down the tree goes on unchanged."""
    for heard, told in pairwise(ledger.exchanged if place.below else ()):
        from_above = (heard.event, heard.parties) == ("received", place.above)
        swapped = heard.round == GREETING if place.job.relayed else heard.holds(*SWAPPED)
        if from_above and not swapped and not heard.says_the_same_as(told):
            raise _altered(ledger, told)


def _check_way_up(ledger: Ledger) -> None:
    """What goes up is the peer's own answer, joined to those of its children."""

    def round_of(entry: Entry) -> int:
        return (entry.round - OWN_HELLO) // NUMBERS_A_ROUND

    answers = (e for e in ledger.exchanged if e.round % NUMBERS_A_ROUND != INVITATION)
    for _, group in groupby((e for e in answers if e.round > GREETING), round_of):
        *parts, told = group
        if parts and told.event == "sent" and not _joins(told, parts[0], parts[1:]):
            raise _altered(ledger, told)


def _joins(told: Entry, own: Entry, children: Sequence[Entry]) -> bool:
    match told.message():
        case Hellos(hellos=hellos):
            heard = (hello for child in children for hello in child.read(Hellos).hellos)
            return hellos == (own.read(Hello), *heard)
        case Signed() as stacked:
            mine, others = own.read(Masked), [child.read(Signed) for child in children]
            words = mine.words.tobytes() + b"".join(part.words.tobytes() for part in others)
            return (
                stacked.words.tobytes() == words
                and stacked.signatures[1:] == tuple(s for part in others for s in part.signatures)
                and stacked.attested[1:] == tuple(s for part in others for s in part.attested)
            )
        case Masked(words=total):
            shares = [part.read(Masked).words for part in (own, *children)]
            # Only products are added on the way, and each of their words wraps round by itself.
            alike = all(share.shape == total.shape for share in shares)
            return alike and np.array_equal(total, np.sum(shares, axis=0, dtype=np.uint64))
    return all(part.holds(Ready) for part in (told, own, *children))


def _check_column_lists(ledger: Ledger, place: Place) -> None:
    """Under the papers' methods a peer merges its children's lists with its own, and sends one."""
    lists = [entry for entry in ledger.exchanged if entry.holds(ColumnList)]
    common = place.job.common_columns
    for told in [entry for entry in lists if entry.event == "sent"][:1]:
        for heard in (entry for entry in lists if entry.seq < told.seq):
            if not _narrows(told.read(ColumnList), heard.read(ColumnList), common=common):
                raise _altered(ledger, told)
        for agreed in (e for e in lists if e.event == "received" and e.parties == place.above):
            accepted = agreed.seq < ledger.exchanged[-1].seq
            fits = _narrows(agreed.read(ColumnList), told.read(ColumnList), common=common)
            if accepted and not fits:
                raise LedgerError(
                    f"The columns or alleles in {agreed.place} do not follow from those that "
                    f"{ledger.name!r} offered, so another peer altered them."
                )


def _narrows(merged: ColumnList, part: ColumnList, *, common: bool) -> bool:
    kept, offered = columns.keys(merged.columns), columns.keys(part.columns)
    if not (kept <= offered if common else kept == offered):
        return False
    return not part.alleles or (
        len(part.alleles) == len(part.columns)
        and merged.alleles == columns.other_alleles([part], merged.columns)
    )


def _compare_requests(ledgers: Sequence[Ledger]) -> None:
    firsts: dict[int, Entry] = {}
    for number, entry in (item for book in ledgers for item in relayed_requests(book).items()):
        first = firsts.setdefault(number, entry)
        if not first.says_the_same_as(entry):
            raise LedgerError(
                f"{first.place} is not {entry.place}, so these ledgers are from different runs, or "
                "a peer between them altered a request."
            )


def _compare_offers(ledgers: Sequence[Ledger]) -> None:
    made = {book.name: entry for book in ledgers for entry in numbered(book, OWN_HELLO)}
    for name, hello, entry in (heard for book in ledgers for heard in hellos_heard(book)):
        if name in made and made[name].read(Hello) != hello:
            raise LedgerError(
                f"The offer of {name!r} in {entry.place} is not the one in {made[name].place}, so "
                "a peer between them altered it, or one of the two ledgers was rewritten."
            )


def _check_receipt(ledger: Ledger, place: Place) -> None:
    """A peer of an earlier release goes on without looking at its receipt."""
    if not numbered(ledger, OWN_FIRST_SHARE):
        return
    entry = relayed_requests(ledger)[ROSTER]
    roster, hello = entry.read(Roster), numbered(ledger, OWN_HELLO)[0].read(Hello)
    if receipts.are_in(roster) and not receipts.confirms(roster.members[place.position], hello):
        raise LedgerError(
            f"The receipt in {entry.place} is not for the offer that {ledger.name!r} made, so a "
            "peer altered its columns, alleles or study."
        )
