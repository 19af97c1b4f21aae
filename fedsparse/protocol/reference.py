"""Writes docs/messages.md from the schemas: `make docs`."""

import inspect
from collections.abc import Iterator

from fedsparse.protocol import wire
from fedsparse.protocol.adjustment import Adjustment, Design, Term
from fedsparse.protocol.dictionary import Level, Variable
from fedsparse.protocol.guarantee import Bound, Privacy, Range, ReleasePlan
from fedsparse.protocol.job import Job, Peers
from fedsparse.protocol.message import KINDS, Message, Query, array_fields
from fedsparse.protocol.schema import Schema, meanings
from fedsparse.protocol.session import Attestation, Member, StudyName

_INTRODUCTION = """\
# Messages

<!-- Generated from the schemas by `make docs`. -->

These are all the messages that can cross a link. Any other kind, any further field, a wrong shape
or a number that is not finite is refused on receipt.

A message is one line of JSON (`round`, `kind`, `fields`, `shapes`), a line feed, and then its
arrays in the order of `shapes`: row by row, as little-endian 64-bit values. In a shape, `columns`
counts the agreed columns and `features` those of them that vary. With secure aggregation, each
answer that is summed travels inside `masked`. Peers use `totals`, `spread`, `dominance`,
`standardise` and `finish` too; there, a part of a sum covers the sender and the peers beyond it in
the tree. Under secure aggregation they pass on the server's messages instead.
"""


def render() -> str:
    lines = [_INTRODUCTION]
    for module in wire.MODULES:
        lines += [f"## {inspect.getdoc(module)}".rstrip("."), ""]
        for kind, schema in KINDS.items():
            if schema.__module__ == module.__name__:
                lines += _section(f"`{kind}`", schema)
    lines += ["## Parts of messages", ""]
    for part in (
        Job,
        Variable,
        Level,
        Peers,
        Privacy,
        Bound,
        Range,
        ReleasePlan,
        Member,
        Term,
        Design,
        Adjustment,
        Attestation,
        StudyName,
    ):
        lines += _section(f"`{part.__name__.lower()}`", part)
    return "\n".join(lines)


def _section(title: str, schema: type[Schema]) -> Iterator[str]:
    answer = f" Answered by `{schema.share().kind}`." if issubclass(schema, Query) else ""
    yield from (f"### {title}", "", f"{inspect.getdoc(schema)}{answer}", "")
    if not schema.model_fields:
        return
    arrays = array_fields(schema) if issubclass(schema, Message) else {}
    yield from ("| Field | Array | Meaning |", "|---|---|---|")
    for name, meaning in meanings(schema).items():
        shape = (" x ".join(arrays[name].names) or "one number") if name in arrays else ""
        yield f"| `{name}` | {shape} | {meaning} |"
    yield ""


if __name__ == "__main__":
    print(render(), end="")
