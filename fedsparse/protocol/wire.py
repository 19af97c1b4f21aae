"""Messages as bytes: a one-line JSON header, and the arrays' values end to end."""

import hashlib
import json
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, JsonValue, ValidationError

from fedsparse.errors import InputError, ProtocolError
from fedsparse.protocol import limits, peers, private, regressing, session, solving
from fedsparse.protocol.message import KINDS, Message, array_fields
from fedsparse.protocol.schema import Schema, explain
from fedsparse.text import size

# Importing a module of schemas is what enters its kinds in KINDS.
MODULES = (session, regressing, solving, private, peers)

_ROUND = re.compile(rb'\{"round":(\d{1,10}),')
_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
_Shape = Annotated[list[Annotated[int, Field(ge=0, lt=2**31)]], Field(max_length=3)]


class Header(Schema):
    round: Annotated[int, Field(ge=0, lt=2**31)]
    kind: Annotated[str, Field(max_length=40)]
    fields: dict[str, JsonValue]
    shapes: dict[str, _Shape]


@dataclass(frozen=True)
class Payload:
    """Exactly what crosses a link, and exactly what a ledger keeps."""

    header: bytes
    arrays: bytes

    def frame(self) -> bytes:
        return b"\n".join((self.header, self.arrays))

    @classmethod
    def from_frame(cls, frame: bytes) -> Self:
        header, _, arrays = frame.partition(b"\n")
        return cls(header, arrays)

    @property
    def round(self) -> int:
        """A quick look, for routing only. Zero if the header does not start as ours do."""
        match = _ROUND.match(self.header)
        return int(match[1]) if match else 0

    def is_a(self, schema: type[Message]) -> bool:
        """Another quick look."""
        return self.header.startswith(
            b'{"round":%d,"kind":"%s"' % (self.round, schema.kind.encode())
        )

    @cached_property
    def arrays_digest(self) -> str:
        return hashlib.sha256(self.arrays).hexdigest()

    @property
    def digest(self) -> bytes:
        return digest(self.header, self.arrays_digest)

    @property
    def size(self) -> int:
        return len(self.header) + len(self.arrays)


def digest(header: bytes, arrays_digest: str) -> bytes:
    return hashlib.sha256(header + arrays_digest.encode()).digest()


def encode(round_number: int, message: Message) -> Payload:
    arrays = {name: getattr(message, name) for name in array_fields(type(message))}
    header = {
        "round": round_number,
        "kind": message.kind,
        "fields": message.model_dump(mode="json", exclude=set(arrays)),
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    return Payload(
        _to_json(header).encode(),
        b"".join(np.ascontiguousarray(array).data for array in arrays.values()),
    )


def require_sendable(payload: Payload) -> None:
    """Before a message enters a ledger. Once there, every resumed run would send it again."""
    for part, needed, limit in (
        ("The names and other text in a message", len(payload.header), limits.HEADER_BYTES),
        # A frame has a line break between the header and the arrays.
        ("A message", payload.size + 1, limits.FRAME_BYTES),
    ):
        if needed > limit:
            raise InputError(
                f"{part} would take {size(needed)}, over the limit of {size(limit)}, so it was not "
                "sent. Start a new run with fewer --columns or --components. Among peers, "
                "--topology complete or a server needs smaller messages."
            )


def read_header(header: bytes) -> Header:
    if len(header) > limits.HEADER_BYTES:
        raise ProtocolError("the message's header is larger than the limit")
    # A ledger keeps the header verbatim within one line.
    if not (header.isascii() and header.decode().isprintable()):
        raise ProtocolError("the message's header is not one line of ASCII")
    try:
        return Header.model_validate_json(header, strict=True)
    except ValidationError as error:
        raise ProtocolError(f"the message's header is malformed ({explain(error)})") from None


def decode(payload: Payload) -> tuple[int, Message]:
    """The round and the validated message. The arrays are read-only views of the payload."""
    found = decode_recorded(payload)
    try:
        header = json.loads(payload.header, object_pairs_hook=_without_repeats)
        # Walking a list of half a million names takes longer than counting its brackets.
        shallow = payload.header.count(b"[") + payload.header.count(b"{") <= limits.NESTING
        nesting = 0 if shallow else _nesting(header)
    except (ValueError, RecursionError):
        raise ProtocolError("the message's header is not plain JSON") from None
    if nesting > limits.NESTING:
        raise ProtocolError(f"the message's header is nested over {limits.NESTING} deep")
    return found


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A repeated key hides a value from one reader that it shows to another."""
    if len(fields := dict(pairs)) < len(pairs):
        raise ProtocolError("the message's header repeats a key")
    return fields


def _nesting(value: object) -> int:
    depth, level = 0, [value]
    while level := [item for item in level if isinstance(item, dict | list)]:
        depth += 1
        level = [v for item in level for v in (item.values() if isinstance(item, dict) else item)]
    return depth


def decode_recorded(payload: Payload) -> tuple[int, Message]:
    """Without the checks on the header's form, which ledgers on record need not pass."""
    header = read_header(payload.header)
    schema = KINDS.get(header.kind)
    if schema is None:
        raise ProtocolError(f"{header.kind!r} is not a kind of message")
    declared = array_fields(schema)
    if list(header.shapes) != list(declared) or header.fields.keys() & declared.keys():
        raise ProtocolError(f"{header.kind} must hold just the arrays {list(declared)}")
    counts = {name: math.prod(shape) for name, shape in header.shapes.items()}
    if 8 * sum(counts.values()) != len(payload.arrays) or 0 in counts.values():
        raise ProtocolError(f"the arrays of {header.kind} do not fill their stated shapes")
    fields: dict[str, Any] = dict(header.fields)
    offset = 0
    for name, axes in declared.items():
        flat = np.frombuffer(payload.arrays, axes.dtype, counts[name], offset)
        fields[name] = flat.reshape(header.shapes[name])
        offset += flat.nbytes
    try:
        return header.round, schema.model_validate(fields)
    except ValidationError as error:
        raise ProtocolError(f"{header.kind} is malformed ({explain(error)})") from None
