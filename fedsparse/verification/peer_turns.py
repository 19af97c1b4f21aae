"""What a peer's ledger must show by itself.

The job fixes whom a peer hears and tells at each step. So every entry has a turn, and one that was
put in or taken out leaves the next out of turn.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

from fedsparse.errors import LedgerError
from fedsparse.ledger.reader import Entry, Event, Ledger
from fedsparse.protocol import wire
from fedsparse.protocol.peers import Greeting, Iterate, Signed, Summary
from fedsparse.protocol.session import Finish, Invite, Standardise
from fedsparse.text import listing
from fedsparse.verification.keys import check_roster
from fedsparse.verification.place import (
    GREETING,
    INVITATION,
    NUMBERS_A_ROUND,
    OWN_FIRST_SHARE,
    OWN_HELLO,
    ROSTER,
    Place,
    numbered,
    relayed_requests,
)

SWAPPED = (Greeting, Iterate, Standardise, Finish)
"""What the papers' methods send to all neighbours at once. The rest goes along the tree."""


class Turn(NamedTuple):
    number: int
    event: Event
    parties: tuple[str, ...]


def check_peer(ledger: Ledger) -> None:
    entries = ledger.exchanged
    if not entries:
        return
    place = Place.of(ledger)
    turns = _relayed_turns(place, ledger) if place.job.relayed else _gossip_turns(place, entries)
    for entry, turn in zip(entries, turns, strict=False):
        if (entry.round, entry.event, entry.parties) != turn:
            way = "from" if turn.event == "received" else "to"
            due = f"a message {way} {listing(turn.parties)}" if turn.parties else "its own answer"
            raise LedgerError(
                f"{entry.place} is out of turn, so a message was dropped or added: {due} in round "
                f"{turn.number} was due."
            )
    if entries[-1].round > GREETING:
        for entry in numbered(ledger, GREETING):
            _require_job(entry, entry.read(Greeting), place)
    if place.job.relayed:
        _check_invitation_and_roster(ledger, place)
    else:
        _check_exchanges(entries)


def _swap(place: Place, number: int) -> list[Turn]:
    heard = [Turn(number, "received", (name,)) for name in place.neighbours]
    return [Turn(number, "sent", place.neighbours), *heard]


def _down(place: Place, heard: int, told: int) -> Iterator[Turn]:
    if place.above:
        yield Turn(heard, "received", place.above)
    if place.below:
        yield Turn(told, "sent", place.below)


def _up(place: Place, heard: int, told: int) -> Iterator[Turn]:
    yield from (Turn(heard, "received", (child,)) for child in place.below)
    if place.above:
        yield Turn(told, "sent", place.above)


def _relayed_turns(place: Place, ledger: Ledger) -> Iterator[Turn]:
    """As in relay/tree.py."""
    requests = relayed_requests(ledger)
    yield from _swap(place, GREETING)
    for request in count(INVITATION, NUMBERS_A_ROUND):
        yield from _down(place, request, request)
        # These two only inform a peer, so it has no answer of its own to keep.
        if not (request in requests and requests[request].holds(Signed, Summary)):
            yield Turn(request + 1, "sent", ())
        yield from _up(place, request + 2, request + 2)


def _gossip_turns(place: Place, entries: Sequence[Entry]) -> Iterator[Turn]:
    """As in clients/peer_network.py, a step is a swap with the neighbours, or a sum that goes up a
    spanning tree and down again. Its first entry shows which."""
    height, depth = place.graph.height, place.graph.depth[place.position]
    taken = rounds = 0
    while taken < len(entries):
        if entries[taken].event == "sent" and entries[taken].holds(*SWAPPED):
            rounds += 1
            step = _swap(place, rounds)
        else:
            # The deepest peers send first, one level a round. In round `top` the root hears.
            top, rounds = rounds + height, rounds + 2 * height
            step = [
                *_up(place, top - depth, top - depth + 1),
                *_down(place, top + depth, top + depth + 1),
            ]
        yield from step
        taken += len(step)


def _check_exchanges(entries: Sequence[Entry]) -> None:
    """They are counted from each launch, so renumbering the rounds does not hide a dropped one."""
    due = 0
    for entry in (e for e in entries if e.event == "sent" and e.holds(Iterate)):
        exchange = entry.fields.get("exchange")
        if not isinstance(exchange, int) or exchange not in (0, due):
            raise LedgerError(f"{entry.place} is not exchange {due}, so a round was dropped.")
        due = exchange + 1


def _check_invitation_and_roster(ledger: Ledger, place: Place) -> None:
    """Only if the peer answered them. One that it refused is no fault of its ledger."""
    requests = relayed_requests(ledger)
    if not numbered(ledger, OWN_HELLO):
        return
    invite = requests[INVITATION].read(Invite)
    _require_job(requests[INVITATION], invite, place)
    if numbered(ledger, OWN_FIRST_SHARE):
        # Sites sign the invitation as the first round of a run with a server.
        check_roster(requests[ROSTER], ledger, invite, wire.encode(1, invite).digest)


def _require_job(entry: Entry, message: Greeting | Invite, place: Place) -> None:
    if changed := message.job.differences(place.job):
        raise LedgerError(f"{entry.place} has other settings for {changed} than the peer ran.")
