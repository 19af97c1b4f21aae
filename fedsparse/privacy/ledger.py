"""Writing a ledger: every message a party sent or received, hash-chained and signed.

ledger.jsonl has one entry a line, and arrays.bin holds the messages' arrays end to end. A line is
`{...,"message":HEADER,"signature":"HEX"}`, where HEADER is the message's header byte for byte and
the signature covers the SHA-256 of all that precedes `,"signature"`. The next line repeats that
hash as `prev`.
"""

import fcntl
import hashlib
import json
import os
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from fedsparse.errors import InputError, LedgerError, ResumeError
from fedsparse.privacy.identity import Identity
from fedsparse.privacy.ledger_reader import (
    ARRAYS,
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

# Entries always reach the operating system before their message is sent. Waiting for the disk as
# well costs as much as a fast round, so rounds closer together than this share one wait.
_SYNC_SECONDS = 0.02


class Recorder:
    """Keeps nothing: for a run in one process whose caller wants no folder."""

    past: Sequence[Entry] = ()
    """The messages of the interrupted run that is being resumed."""
    finished = False
    """Whether that run had in fact finished."""

    def drop_last(self) -> None:
        """Forget the last of `past`: a request that a crash left unanswered."""

    def record(self, event: Event, parties: Sequence[str], payload: Payload) -> None:
        """Note a message. It is not written until `commit`."""

    def commit(self, *, durable: bool = False) -> None:
        """Write what has been noted. Nothing may be sent until this has returned."""

    def close(self, outcome: Outcome) -> None:
        """Seal the ledger, so that cutting it short can be seen."""


class LedgerWriter(Recorder):
    def __init__(self, folder: Path, identity: Identity, *, resume: bool = False) -> None:
        self._folder, self._identity = folder, identity
        self._lines: list[bytes] = []
        self._blobs: list[bytes] = []
        self._seq, self._prev, self._offset = 0, "0" * 64, 0
        self._synced = 0.0
        self._sealed = self._broken = False
        folder.mkdir(parents=True, exist_ok=True)
        self._entries = (folder / ENTRIES).open("ab", buffering=0)
        self._arrays = (folder / ARRAYS).open("ab", buffering=0)
        try:
            self._begin(resume)
        except BaseException:
            self._release()
            raise

    def _begin(self, resume: bool) -> None:
        try:
            fcntl.flock(self._entries, fcntl.LOCK_EX | fcntl.LOCK_NB)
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
            self._continue(Ledger(self._folder, torn_tail=True))
            return
        self._cut(0, 0)
        opening = Opening(
            certificate=self._identity.certificate.pem, authority=self._identity.authority.pem
        )
        self.record("open", (), Payload(opening.model_dump_json().encode(), b""))
        self.commit(durable=True)
        sync_folder(self._folder)

    def _continue(self, ledger: Ledger) -> None:
        if ledger.certificate.fingerprint != self._identity.certificate.fingerprint:
            raise ResumeError(f"{self._folder} was signed with another key. Resume with that key.")
        if ledger.outcome == "refused":
            raise InputError(f"The run in {self._folder} was refused. Choose another --out.")
        self.past = ledger.messages
        self._opening = ledger.entries[0]
        self._sealed = self.finished = ledger.outcome == "finished"
        if not self._sealed:
            # A torn line was never followed by a send, and a 'stopped' seal is made anew later.
            self._cut_after_past()

    def drop_last(self) -> None:
        self.past = self.past[:-1]
        self._cut_after_past()

    def _cut_after_past(self) -> None:
        last = self.past[-1] if self.past else self._opening
        self._seq, self._prev, self._offset = last.seq + 1, last.digest, last.offset + last.length
        self._cut(last.end, self._offset)

    def _cut(self, entries: int, arrays: int) -> None:
        self._entries.truncate(entries)
        self._arrays.truncate(arrays)

    def record(self, event: Event, parties: Sequence[str], payload: Payload) -> None:
        self._enter()
        body = (
            f'{{"seq":{self._seq},"time":"{datetime.now(UTC).isoformat()}","event":"{event}",'
            f'"parties":{json.dumps(list(parties))},"offset":{self._offset},'
            f'"length":{len(payload.arrays)},"sha256":"{payload.arrays_digest}",'
            f'"prev":"{self._prev}","message":'
        ).encode() + payload.header
        digest = hashlib.sha256(body).digest()
        signature = self._identity.sign(SIGNING_PURPOSE, digest)
        self._lines.append(b'%s,"signature":"%s"}\n' % (body, signature.encode()))
        self._blobs.append(payload.arrays)
        self._seq, self._prev = self._seq + 1, digest.hex()
        self._offset += len(payload.arrays)
        self._broken = False

    def _enter(self) -> None:
        if self._broken or self._sealed:
            raise LedgerError(f"The ledger in {self._folder} takes no more entries.")
        # Stays set if the caller is interrupted, so that nothing is appended to half an entry.
        self._broken = True

    def commit(self, *, durable: bool = False) -> None:
        if not self._lines:
            return
        self._enter()
        sync = durable or time.monotonic() - self._synced > _SYNC_SECONDS
        try:
            # Arrays first: a line on disk then always has its arrays.
            for file, parts in ((self._arrays, self._blobs), (self._entries, self._lines)):
                for part in parts:
                    rest = memoryview(part)
                    while rest:
                        rest = rest[file.write(rest) :]
                if sync:
                    os.fsync(file.fileno())
                parts.clear()
        except OSError as error:
            raise LedgerError(
                f"Cannot write the ledger in {self._folder}: {error.strerror}. The message was "
                "not sent. Make room, then run the same command with --resume."
            ) from None
        if sync:
            self._synced = time.monotonic()
        self._broken = False

    def close(self, outcome: Outcome) -> None:
        try:
            if not (self._sealed or self._broken):
                closing = Closing(outcome=outcome).model_dump_json().encode()
                self.record("close", (), Payload(closing, b""))
                self.commit(durable=True)
        finally:
            self._sealed = True
            self._release()

    def _release(self) -> None:
        self._entries.close()
        self._arrays.close()
