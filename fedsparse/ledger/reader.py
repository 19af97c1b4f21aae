"""Reading a ledger. There is no way to read one without verifying it."""

import hashlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, BinaryIO, Literal, TypeVar

from pydantic import Field, JsonValue, ValidationError

from fedsparse.errors import FedsparseError, LedgerError, ProtocolError
from fedsparse.identity.keys import Certificate
from fedsparse.protocol import limits, wire
from fedsparse.protocol.message import KINDS, Message
from fedsparse.protocol.peers import Halt
from fedsparse.protocol.schema import (
    NEWEST,
    SERVER,
    FormatVersion,
    Hex32,
    Pem,
    Schema,
    added,
    check_site_name,
    explain,
)
from fedsparse.storage import require_known_version

ENTRIES = "ledger.jsonl"
ARRAYS = "arrays.bin"
SIGNING_PURPOSE = b"ledger entry"

Event = Literal["open", "sent", "received", "close"]
Outcome = Literal["finished", "stopped", "refused"]
Kind = TypeVar("Kind", bound=Message)

_SIGNATURE = re.compile(rb',"signature":"([0-9a-f]*)"\}\n')
_MESSAGE = b',"message":'
# A line is a message's header and a little more.
_LINE_BYTES = 2 * limits.HEADER_BYTES


class Opening(Schema):
    format_version: FormatVersion = 1
    certificate: Pem
    authority: Pem
    approval: str | None = added(None, since=4)
    """The text of the approval that the site had on file. It may be of another study."""


class Closing(Schema):
    outcome: Outcome


class _Line(Schema):
    seq: int
    time: str
    event: Event
    parties: tuple[str, ...]
    offset: int
    length: Annotated[int, Field(ge=0)]
    sha256: Hex32
    prev: Hex32
    message: dict[str, object]
    signature: str


@dataclass(frozen=True)
class Entry:
    seq: int
    time: str
    event: Event
    parties: tuple[str, ...]
    """Whom the message went to, or came from."""
    round: int
    kind: str
    header: bytes
    arrays_digest: str
    offset: int
    length: int
    digest: str
    end: int
    """Where the entry's line ends in its file."""
    folder: Path

    @property
    def size(self) -> int:
        return len(self.header) + self.length

    @property
    def place(self) -> str:
        return f"line {self.seq + 1} (entry {self.seq}) of {self.folder / ENTRIES}"

    @property
    def fields(self) -> dict[str, JsonValue]:
        """The message's fields other than its arrays."""
        return wire.read_header(self.header).fields

    @property
    def message_digest(self) -> bytes:
        return wire.digest(self.header, self.arrays_digest)

    def payload(self) -> wire.Payload:
        """Read from disk each time, so that a long ledger need not fit in memory."""
        with (self.folder / ARRAYS).open("rb") as file:
            file.seek(self.offset)
            payload = wire.Payload(self.header, file.read(self.length))
        if payload.arrays_digest != self.arrays_digest:
            raise LedgerError(f"{self.folder / ARRAYS} changed while it was being read.")
        return payload

    def message(self) -> Message:
        try:
            return wire.decode_recorded(self.payload())[1]
        except ProtocolError as error:
            raise LedgerError(f"{self.place} holds no message: {error}.") from None

    def holds(self, *schemas: type[Message]) -> bool:
        return self.kind in KINDS and issubclass(KINDS[self.kind], schemas)

    def read(self, schema: type[Kind]) -> Kind:
        """The message, which must be of this kind."""
        if not isinstance(message := self.message(), schema):
            due = schema.__name__.lower()
            raise LedgerError(f"{self.place} holds {self.kind} where {due} was due.")
        return message

    def says_the_same_as(self, other: "Entry") -> bool:
        """Whatever their rounds, and however their senders spelled the headers."""
        if (self.kind, self.arrays_digest) != (other.kind, other.arrays_digest):
            return False
        return self.header == other.header or (
            wire.encode(0, self.message()).header == wire.encode(0, other.message()).header
        )

    def carries(self, payload: wire.Payload) -> bool:
        return (self.header, self.arrays_digest) == (payload.header, payload.arrays_digest)


class _Chain:
    """Entries, each checked against those before it as it is appended."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.entries: list[Entry] = []
        self.outcome: Outcome | None = None
        self._signed = 0

    @property
    def name(self) -> str:
        return self.certificate.name

    def _fault(self, cause: str) -> LedgerError:
        seq = len(self.entries)
        return LedgerError(f"{self.folder / ENTRIES}, line {seq + 1} (entry {seq}): {cause}.")

    def _append(self, text: bytes, end: int, arrays: BinaryIO, available: int) -> None:
        cut = text.rfind(b',"signature":"')
        if not _SIGNATURE.fullmatch(text, max(cut, 0)) or _MESSAGE not in text[:cut]:
            raise self._fault("the line is cut off or is not an entry")
        body = text[:cut]
        header = body[body.index(_MESSAGE) + len(_MESSAGE) :]
        try:
            if not self.entries:
                self._open(header)
            # The header is read apart, so that whatever could be received can be read back.
            line = _Line.model_validate_json(body[: len(body) - len(header)] + b"{}" + text[cut:])
            digest = hashlib.sha256(body).digest()
            self._check_chain(line)
            if line.signature or line.event != "received":
                if not self.certificate.signed(SIGNING_PURPOSE, digest, line.signature):
                    raise self._fault("the signature does not match, so the entry was changed")
                self._signed = line.seq + 1
            if line.offset != arrays.tell() or line.offset + line.length > available:
                raise self._fault(f"its arrays are missing from {ARRAYS}")
            if hashlib.sha256(arrays.read(line.length)).hexdigest() != line.sha256:
                raise self._fault(f"its arrays in {ARRAYS} were changed")
            number, kind = 0, str(line.event)
            if line.event == "close":
                self.outcome = Closing.model_validate_json(header).outcome
            elif line.event != "open":
                parsed = wire.read_header(header)
                number, kind = parsed.round, parsed.kind
        except ValidationError as error:
            raise self._fault(f"the entry is malformed ({explain(error)})") from None
        except ProtocolError as error:
            raise self._fault(str(error)) from None
        self.entries.append(
            Entry(
                seq=line.seq,
                time=line.time,
                event=line.event,
                parties=line.parties,
                round=number,
                kind=kind,
                header=header,
                arrays_digest=line.sha256,
                offset=line.offset,
                length=line.length,
                digest=digest.hex(),
                end=end,
                folder=self.folder,
            )
        )

    def _open(self, header: bytes) -> None:
        try:
            version = json.loads(header)["format_version"]
            require_known_version(version, self.folder / ENTRIES, NEWEST)
            opening = Opening.model_validate_json(header)
            self.approval = opening.approval
            self.certificate = Certificate(opening.certificate)
            self.authority = Certificate(opening.authority)
        except FedsparseError as error:
            raise LedgerError(str(error)) from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise self._fault("the opening entry is missing or was changed") from None
        if not self.certificate.issued_by(self.authority):
            raise self._fault("the certificate was not issued by the authority beside it")
        try:
            # The name becomes a folder's in an export.
            if self.name != SERVER:
                check_site_name(self.name)
        except ValueError:
            raise self._fault(f"the certificate's name, {self.name!r}, is no party's") from None

    def _check_chain(self, line: _Line) -> None:
        if self.outcome:
            raise self._fault("an entry follows the seal")
        if line.seq != len(self.entries):
            raise self._fault(f"entry {line.seq} stands here, so entries were dropped or reordered")
        if line.prev != (self.entries[-1].digest if self.entries else "0" * 64):
            raise self._fault(f"the chain is broken, so this or entry {line.seq - 1} was changed")
        if (line.event == "open") != (line.seq == 0):
            raise self._fault("only the first entry can open a ledger")


class Ledger(_Chain):
    """A ledger whose chain, signatures and arrays have been checked.

    With `torn_tail`, what a crash leaves after the last whole batch is passed over. `outcome` is
    None if there is no seal: the party was killed, is still running, or the ledger was cut short.
    """

    def __init__(self, folder: Path, *, torn_tail: bool = False) -> None:
        super().__init__(folder)
        try:
            with (folder / ENTRIES).open("rb") as lines, (folder / ARRAYS).open("rb") as arrays:
                available = (folder / ARRAYS).stat().st_size
                while line := lines.readline(_LINE_BYTES):
                    if torn_tail and not line.endswith(b"\n"):
                        break
                    self._append(line, lines.tell(), arrays, available)
                left_over = available - arrays.tell()
        except OSError as error:
            raise LedgerError(f"Cannot read {error.filename}: {error.strerror}.") from None
        if torn_tail:
            del self.entries[self._signed :]
        if not self.entries:
            raise self._fault("the ledger is empty")
        if self._signed < len(self.entries):
            raise self._fault("the ledger is cut off before the signature of its last entries")
        if left_over and self.outcome:
            raise self._fault(f"{ARRAYS} has {left_over} bytes that no entry accounts for")
        self.messages = [entry for entry in self.entries if entry.event in ("sent", "received")]
        parties = {self.name, *(party for entry in self.messages for party in entry.parties)}
        self.is_peers = bool(self.messages) and SERVER not in parties
        """Whether it is a peer's ledger, and not a server's or its client's."""
        self.halts = [e for e in self.messages if self.is_peers and e.holds(Halt) and not e.round]
        """Word that an attempt has stopped. It belongs to no round, and need not be heard."""
        halts = {entry.seq for entry in self.halts}
        self.exchanged = [entry for entry in self.messages if entry.seq not in halts]
        """All other messages."""

    @property
    def fingerprint(self) -> str:
        """The last entry's hash, which depends on every byte recorded before it."""
        return self.entries[-1].digest

    @property
    def sealed_result(self) -> bytes | None:
        """The copy of result.json in the seal, if the party wrote one."""
        return self.entries[-1].payload().arrays or None if self.outcome == "finished" else None


class GrowingLedger(_Chain):
    """A ledger that may still be written to. It is checked as far as it has been read."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._first_line = b""

    def read_on(self) -> list[Entry]:
        """The entries that are new and signed. A torn batch is left for the next call."""
        known = len(self.entries)
        try:
            with (
                (self.folder / ENTRIES).open("rb") as lines,
                (self.folder / ARRAYS).open("rb") as arrays,
            ):
                self._read_on(lines, arrays)
        except FileNotFoundError:
            raise self._replaced() from None
        del self.entries[self._signed :]
        return self.entries[known:]

    def _read_on(self, lines: BinaryIO, arrays: BinaryIO) -> None:
        first_line = lines.readline()
        if self.entries and first_line != self._first_line:
            raise self._replaced()
        self._first_line = first_line
        # In this order, since a line's arrays are written before it.
        written = os.fstat(lines.fileno()).st_size
        available = os.fstat(arrays.fileno()).st_size
        last = self.entries[-1] if self.entries else None
        lines.seek(last.end if last else 0)
        arrays.seek(last.offset + last.length if last else 0)
        for line in lines:
            if lines.tell() > written or not line.endswith(b"\n"):
                break
            self._append(line, lines.tell(), arrays, available)

    def _replaced(self) -> LedgerError:
        return LedgerError(
            f"The ledger in {self.folder} was removed or replaced, perhaps by --overwrite. Run the "
            "command again to follow the new one."
        )
