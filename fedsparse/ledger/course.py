"""What one ledger must show by itself: its party's own key, and a run that kept to the protocol.

A signature shows only that the holder of some key wrote the ledger. These checks tie it to the
key that the run's messages name, and notice rounds that were taken out before it was signed again.
"""

from collections.abc import Sequence
from itertools import groupby

from fedsparse.errors import LedgerError, ProtocolError
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.privacy import members
from fedsparse.protocol.message import KINDS, Message
from fedsparse.protocol.peers import Greeting, Halt
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Finish, Hello, Invite, Refusal, Roster


def check_course(ledger: Ledger) -> None:
    sent = [entry for entry in ledger.messages if entry.event == "sent"]
    for entry in sent[:1]:
        check_key(entry, ledger)
    if ledger.outcome == "finished" and not any(e.kind == Finish.kind for e in ledger.messages):
        raise LedgerError(f"{ledger.entries[-1].place} seals a finished run that has no result.")
    if ledger.name == SERVER:
        _check_server(ledger)
    elif any(SERVER in entry.parties for entry in ledger.messages):
        _check_site(ledger)
    else:
        _check_peer(ledger, sent)


def check_key(entry: Entry, ledger: Ledger) -> None:
    """A party's first message names the key that signs its ledger."""
    message = entry.message()
    if isinstance(message, Invite | Hello | Greeting):
        shown = message.member.certificate if isinstance(message, Hello) else message.certificate
        try:
            key = members.check_certificate(shown, ledger.name, ledger.authority).fingerprint
        except ProtocolError:
            key = None
        if key != ledger.certificate.fingerprint:
            raise LedgerError(f"{ledger.folder} is not signed by the key named in {entry.place}.")


def _check_server(ledger: Ledger) -> None:
    if not ledger.messages:
        return
    invite = _invitation(ledger)
    rounds = [list(group) for _, group in groupby(ledger.messages, lambda entry: entry.round)]
    for number, (request, *replies) in enumerate(rounds, 1):
        _require_round(request, number)
        whole = request.event == "sent" and request.parties == invite.job.sites
        if not whole or any(reply.event == "sent" for reply in replies):
            raise LedgerError(f"{request.place}: the server told sites different things.")
        heard = sorted(party for reply in replies for party in reply.parties)
        complete = number < len(rounds) or ledger.outcome == "finished"
        if len(set(heard)) < len(heard) or (complete and heard != sorted(invite.job.sites)):
            raise LedgerError(f"{request.place} does not have one answer from each site.")
        _check_roster(request, ledger, invite)


def _check_site(ledger: Ledger) -> None:
    entries = ledger.messages
    # A refusal may answer a request that was out of turn, or could not be entered.
    if entries[-1].kind == Refusal.kind:
        entries = entries[: (len(entries) - 1) // 2 * 2]
    for index, entry in enumerate(entries):
        _require_round(entry, index // 2 + 1)
        if entry.event != ("received", "sent")[index % 2] or entry.parties != (SERVER,):
            raise LedgerError(f"{entry.place} is out of turn, so a message was dropped or added.")
    for request in entries[2:3]:
        _check_roster(request, ledger, _invitation(ledger))


def _check_peer(ledger: Ledger, sent: Sequence[Entry]) -> None:
    """Exchanges are counted from each launch, and each goes to all the neighbours alike."""
    rounds = [entry.round for entry in sent if entry.kind != Halt.kind]
    if rounds != sorted(set(rounds)):
        raise LedgerError(f"{ledger.folder} told its neighbours different things in one round.")
    due = 0
    for entry in sent:
        exchange = entry.fields.get("exchange")
        if exchange not in (None, 0, due):
            raise LedgerError(f"{entry.place} is not exchange {due}, so a round was dropped.")
        due = exchange + 1 if isinstance(exchange, int) else due


def _invitation(ledger: Ledger) -> Invite:
    if not isinstance(invite := ledger.messages[0].message(), Invite):
        raise LedgerError(f"{ledger.messages[0].place} is no invitation, so a round was dropped.")
    return invite


def _require_round(entry: Entry, number: int) -> None:
    if entry.round != number:
        raise LedgerError(f"{entry.place} is not of round {number}, so a round was dropped.")


def _check_roster(entry: Entry, ledger: Ledger, invite: Invite) -> None:
    """Each site signed the invitation, and with it the server's key."""
    if not issubclass(KINDS.get(entry.kind, Message), Roster):
        return
    roster, digest = entry.message(), ledger.messages[0].message_digest
    assert isinstance(roster, Roster)
    try:
        for name, member in zip(invite.job.sites, roster.members, strict=True):
            key = members.check_member(member, name, ledger.authority, digest).fingerprint
            if name == ledger.name and key != ledger.certificate.fingerprint:
                raise ProtocolError("it names another key than the one that signs this ledger")
    except (ProtocolError, ValueError) as error:
        raise LedgerError(f"The roster in {entry.place} does not hold: {error}.") from None
