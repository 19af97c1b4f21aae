"""What one ledger must show by itself: its party's own key, and a run that kept to the protocol.

A signature shows only that the holder of some key wrote the ledger. These checks tie it to the
key that the run's messages name, and notice entries that were taken out or put in before it was
signed again.
"""

from itertools import groupby

from fedsparse.errors import LedgerError
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Invite, Refusal
from fedsparse.verification.ending import Ending
from fedsparse.verification.keys import check_key, check_roster
from fedsparse.verification.peer_turns import check_peer


def check_turns(ledger: Ledger) -> None:
    for entry in [entry for entry in ledger.exchanged if entry.event == "sent"][:1]:
        check_key(entry, ledger)
    if ledger.is_peers:
        check_peer(ledger)
    elif ledger.messages and ledger.name == SERVER:
        _check_server(ledger)
    elif ledger.messages:
        _check_site(ledger)
    if ledger.outcome == "finished":
        Ending.of(ledger)


def _check_server(ledger: Ledger) -> None:
    invite = _invitation(ledger)
    sites = [(name,) for name in invite.job.sites]
    rounds = [list(group) for _, group in groupby(ledger.messages, lambda entry: entry.round)]
    for number, (request, *replies) in enumerate(rounds, 1):
        _require_round(request, number)
        whole = request.event == "sent" and request.parties == invite.job.sites
        if not whole or any(reply.event == "sent" for reply in replies):
            raise LedgerError(f"{request.place}: the server told sites different things.")
        for reply in replies:
            if reply.parties not in sites:
                raise LedgerError(f"{reply.place} came from no site of the job, so it was added.")
        heard = {reply.parties for reply in replies}
        complete = number < len(rounds) or ledger.outcome == "finished"
        if len(heard) < len(replies) or (complete and len(heard) < len(sites)):
            raise LedgerError(f"{request.place} does not have one answer from each site.")
        check_roster(request, ledger, invite, ledger.messages[0].message_digest)


def _check_site(ledger: Ledger) -> None:
    entries = ledger.messages
    for entry in entries:
        if entry.parties != (SERVER,):
            raise LedgerError(
                f"{entry.place} is no message to or from the server, so it was added."
            )
    # A refusal may answer a request that was out of turn, or could not be entered.
    if (entries[-1].event, entries[-1].kind) == ("sent", Refusal.kind):
        entries = entries[: (len(entries) - 1) // 2 * 2]
    for index, entry in enumerate(entries):
        _require_round(entry, index // 2 + 1)
        if entry.event != ("received", "sent")[index % 2]:
            raise LedgerError(f"{entry.place} is out of turn, so a message was dropped or added.")
    for request in entries[2:3]:
        check_roster(request, ledger, _invitation(ledger), entries[0].message_digest)


def _invitation(ledger: Ledger) -> Invite:
    if not isinstance(invite := ledger.messages[0].message(), Invite):
        raise LedgerError(f"{ledger.messages[0].place} is no invitation, so a round was dropped.")
    return invite


def _require_round(entry: Entry, number: int) -> None:
    if entry.round != number:
        raise LedgerError(f"{entry.place} is not of round {number}, so a round was dropped.")
