"""Writing a ledger: every message a party sent or received, hash-chained and signed.

ledger.jsonl has one entry a line, and arrays.bin holds the messages' arrays end to end. A line is
`{...,"message":HEADER,"signature":"HEX"}`, where HEADER is the message's header byte for byte.
An entry's hash is the SHA-256 of all that precedes `,"signature"`, and the next entry repeats it
as `prev`. Entries are written in batches. The last of a batch carries a signature of its hash,
which through the chain covers all before it; the others, which are always messages
received, carry an empty one.
"""

import fcntl
import hashlib
import json
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from fedsparse.errors import InputError, LedgerError, ResumeError
from fedsparse.identity.keys import Identity
from fedsparse.interrupts import uninterrupted
from fedsparse.ledger.files import LedgerFiles
from fedsparse.ledger.reader import (
    ENTRIES,
    SIGNING_PURPOSE,
    Closing,
    Entry,
    Event,
    Ledger,
    Opening,
    Outcome,
)
from fedsparse.protocol.wire import Payload
from fedsparse.storage import sync_folder

_quoted = cache(json.dumps)
_START = 0, "0" * 64, 0


class Recorder:
    """Keeps nothing: for a run in one process whose caller wants no folder."""

    past: Sequence[Entry] = ()
    """The messages of the interrupted run that is being resumed."""
    finished = False
    """Whether that run had in fact finished."""
    sealed_result: bytes | None = None
    """The result that it then had."""

    def record(self, event: Event, parties: Sequence[str], payload: Payload) -> None:
        """Note a message. It is not written until `commit`."""

    def commit(self, *, durable: bool = False) -> None:
        """Write what has been noted. Nothing may be sent until this has returned."""

    def close(self, outcome: Outcome, result: bytes = b"") -> None:
        """Seal the ledger, so that cutting it short, or editing the `result`, can be seen."""


class LedgerWriter(Recorder):
    def __init__(
        self, folder: Path, identity: Identity, *, resume: bool = False, approval: str | None = None
    ) -> None:
        self._folder, self._identity, self._approval = folder, identity, approval
        self._batch: list[tuple[Event, Sequence[str], Payload]] = []
        self._seq, self._prev, self._offset = _START
        self._sealed = self._broken = False
        self._files = LedgerFiles(folder)
        try:
            self._begin(resume)
        except BaseException:
            self._files.close()
            raise

    def _begin(self, resume: bool) -> None:
        try:
            fcntl.flock(self._files.entries, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another process is using {self._folder}. Stop it first.") from None
        with (self._folder / ENTRIES).open("rb") as file:
            first = file.readline()
        if first and not resume:
            raise InputError(
                f"{self._folder} already holds a ledger. Pass --resume to go on with that run, "
                "or choose another --out."
            )
        if first.endswith(b"\n"):
            self._continue(ledger := Ledger(self._folder, torn_tail=True))
            # Until a message has passed, the run has not begun, and its approval can still change.
            if self.past or ledger.approval == self._approval:
                return
            self._seq, self._prev, self._offset = _START
        self._files.cut(0, 0)
        opening = Opening(
            certificate=self._identity.certificate.pem,
            authority=self._identity.authority.pem,
            approval=self._approval,
        )
        opening = opening.model_copy(update={"format_version": opening.since})
        self.record("open", (), Payload(opening.model_dump_json().encode(), b""))
        self.commit(durable=True)
        sync_folder(self._folder)

    def _continue(self, ledger: Ledger) -> None:
        if ledger.certificate.fingerprint != self._identity.certificate.fingerprint:
            raise ResumeError(f"{self._folder} was signed with another key. Resume with that key.")
        if ledger.outcome == "refused":
            raise InputError(f"The run in {self._folder} was refused. Choose another --out.")
        self.past, self.sealed_result = ledger.messages, ledger.sealed_result
        self._sealed = self.finished = ledger.outcome == "finished"
        if not self._sealed:
            # A torn batch was never followed by a send, and a 'stopped' seal is made anew later.
            last = ledger.entries[len(self.past)]
            self._seq, self._prev = last.seq + 1, last.digest
            self._offset = last.offset + last.length
            self._files.cut(last.end, self._offset)

    def record(self, event: Event, parties: Sequence[str], payload: Payload) -> None:
        self._batch.append((event, parties, payload))

    @uninterrupted()
    def commit(self, *, durable: bool = False) -> None:
        if not self._batch:
            return
        if self._broken or self._sealed:
            raise LedgerError(f"The ledger in {self._folder} takes no more entries.")
        # Stays set if this fails, so that nothing is appended to half a batch.
        self._broken = True
        batch, self._batch = self._batch, []
        now = datetime.now(UTC).isoformat()
        text = b',"signature":""}\n'.join([self._chain(now, *entry) for entry in batch])
        signature = self._identity.sign(SIGNING_PURPOSE, bytes.fromhex(self._prev))
        lines = b'%s,"signature":"%s"}\n' % (text, signature.encode())
        arrays = [payload.arrays for _, _, payload in batch]
        try:
            self._files.append(lines, arrays, durable=durable)
        except OSError as error:
            raise LedgerError(
                f"Cannot write the ledger in {self._folder}: {error.strerror}. The message was "
                "not sent. Make room, then run the same command with --resume."
            ) from None
        self._broken = False

    def _chain(self, now: str, event: Event, parties: Sequence[str], payload: Payload) -> bytes:
        body = (
            f'{{"seq":{self._seq},"time":"{now}","event":"{event}",'
            f'"parties":[{",".join(map(_quoted, parties))}],"offset":{self._offset},'
            f'"length":{len(payload.arrays)},"sha256":"{payload.arrays_digest}",'
            f'"prev":"{self._prev}","message":'
        ).encode() + payload.header
        self._seq, self._prev = self._seq + 1, hashlib.sha256(body).hexdigest()
        self._offset += len(payload.arrays)
        return body

    @uninterrupted()
    def close(self, outcome: Outcome, result: bytes = b"") -> None:
        try:
            if not (self._sealed or self._broken):
                # What is noted and not committed was never acted on, and will come again.
                closing = Closing(outcome=outcome).model_dump_json().encode()
                self._batch = [("close", (), Payload(closing, result))]
                self.commit(durable=True)
        finally:
            self._sealed = True
            self._files.close()
