"""Whether a run was a study's, and who says so."""

from collections.abc import Iterator
from datetime import datetime

from fedsparse.errors import LedgerError
from fedsparse.identity.keys import Certificate
from fedsparse.ledger.reader import Entry, Ledger
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import Greeting
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Hello, Invite, Roster
from fedsparse.study import Study
from fedsparse.text import listing
from fedsparse.verification.verify import Record


def check_study(record: Record, study: Study) -> None:
    """Raises unless every ledger is of a run of this study. It may have expired since.

    1. The ledger is signed by the study's key for its party, under the study's authority.
    2. Every invitation and greeting in it holds the study's job, and names the study.
    3. Every key that its messages show for a party is the study's.
    4. The run began before the study expired, by that party's clock.
    """
    if record.agreed is None:
        raise _not_the_studys("it ended before any job was proposed")
    for ledger in record.ledgers.values():
        # 1.
        if ledger.authority.fingerprint != study.authority.fingerprint:
            raise _not_the_studys(f"{ledger.folder} is signed under another authority")
        _require_key(ledger.name, ledger.certificate.pem, study, str(ledger.folder))
        # 2.
        for entry in (entry for entry in ledger.exchanged if entry.holds(Invite, Greeting)):
            _require_job(entry, study)
        # 3.
        for entry in ledger.exchanged:
            for name, pem in _keys_shown(entry, ledger, study.job):
                _require_key(name, pem, study, entry.place)
        # 4.
        for entry in ledger.exchanged[:1]:
            _require_in_time(entry, study)


def describe_study(record: Record, checked: Study | None) -> Iterator[str]:
    """Anyone can name a study. Only a party that had the file can have held the run to it."""
    if (named := record.study) is None:
        return
    if checked:
        yield f"The run has the job and the keys of the study {named.fingerprint}."
    else:
        yield f"{record.study_named_by!r} names the study {named.fingerprint}."
    yield f"  Purpose: {named.purpose!r}"
    if record.holders:
        yield f"  By their own ledgers, these sites held the run to it: {listing(record.holders)}."
    elif not checked:
        yield "  No site's ledger here vouches for it. That is one party's word."
    others = [name for name in record.ledgers if name not in (SERVER, *record.holders)]
    if joined := [name for name in others if _joined(record.ledgers[name])]:
        yield f"  These sites did NOT hold the run to it: {listing(joined)}."
    if declined := [name for name in others if name not in joined]:
        yield f"  These sites did not join the run: {listing(declined)}."
    if not checked:
        yield "  The job was NOT checked against the study. Pass --study with the study's file."


def describe_approvals(record: Record) -> Iterator[str]:
    for name, ledger in record.ledgers.items():
        if (approval := record.approval(name)) and _joined(ledger):
            verb = "ran under" if record.is_approved(name) else "did NOT keep to"
            yield f"{name!r} {verb} its approval {approval}."


def _joined(ledger: Ledger) -> bool:
    return any(entry.event == "sent" and entry.holds(Hello, Greeting) for entry in ledger.exchanged)


def _not_the_studys(cause: str) -> LedgerError:
    return LedgerError(f"This is not a run of that study: {cause}.")


def _require_job(entry: Entry, study: Study) -> None:
    opening = entry.read(Invite) if entry.holds(Invite) else entry.read(Greeting)
    if changed := opening.job.differences(study.job):
        raise _not_the_studys(f"the job in {entry.place} differs from the study's in {changed}")
    if opening.study is None:
        raise _not_the_studys(f"{entry.place} has the study's job, but names no study")
    if opening.study.fingerprint != study.fingerprint:
        raise _not_the_studys(f"{entry.place} names the study {opening.study.fingerprint}")
    if opening.study != study.name:
        raise _not_the_studys(f"{entry.place} gives it another purpose")


def _keys_shown(entry: Entry, ledger: Ledger, job: Job) -> Iterator[tuple[str, str]]:
    """Each party's name, and the certificate that this entry shows for it."""
    sender = ledger.name if entry.event == "sent" else entry.parties[0]
    if entry.holds(Invite):
        yield job.sites[0] if job.peers else SERVER, entry.read(Invite).certificate
    elif entry.holds(Greeting):
        yield sender, entry.read(Greeting).certificate
    elif entry.holds(Hello):
        yield sender, entry.read(Hello).member.certificate
    elif entry.holds(Roster):
        shown = (member.certificate for member in entry.read(Roster).members)
        yield from zip(job.sites, shown, strict=False)


def _require_key(name: str, pem: str, study: Study, place: str) -> None:
    try:
        same = Certificate(pem).fingerprint == study.certificates[name].fingerprint
    except (ValueError, KeyError):
        same = False
    if not same:
        raise _not_the_studys(f"the key of {name!r} in {place} is not in the study")


def _require_in_time(entry: Entry, study: Study) -> None:
    try:
        in_time = datetime.fromisoformat(entry.time) <= study.terms.expires
    except (ValueError, TypeError):
        in_time = False
    if not in_time:
        raise _not_the_studys(f"{entry.place} is not from before its expiry, {study.expiry}")
