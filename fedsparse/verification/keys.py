"""Tying the key that signs a ledger to the keys that the run's messages name."""

from fedsparse.errors import LedgerError, ProtocolError
from fedsparse.identity import members
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.protocol.peers import Greeting
from fedsparse.protocol.session import Hello, Invite, Roster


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


def check_roster(entry: Entry, ledger: Ledger, invite: Invite, invitation: bytes) -> None:
    """If the entry is a roster: each site signed the digest `invitation`, and with it the job."""
    if not entry.holds(Roster):
        return
    roster = entry.read(Roster)
    try:
        if len(roster.members) != len(invite.job.sites):
            raise ProtocolError("it does not list the job's sites")
        for name, member in zip(invite.job.sites, roster.members, strict=True):
            key = members.check_member(member, name, ledger.authority, invitation).fingerprint
            if name == ledger.name and key != ledger.certificate.fingerprint:
                raise ProtocolError("it names another key than the one that signs this ledger")
    except ProtocolError as error:
        raise LedgerError(f"The roster in {entry.place} does not hold: {error}.") from None
