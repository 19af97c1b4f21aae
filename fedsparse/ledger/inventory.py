"""A tally of messages, field by field, in the schemas' own words."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass

from fedsparse.ledger.reader import Entry
from fedsparse.ledger.requests import Requests
from fedsparse.protocol.message import KINDS
from fedsparse.protocol.schema import meanings
from fedsparse.protocol.session import Masked


@dataclass
class Item:
    kind: str
    field: str
    meaning: str
    masked: bool = False
    messages: int = 0
    values: int = 0
    size: int = 0


def inventory(entries: Iterable[Entry], requests: Requests) -> list[Item]:
    """The sizes add up to those of the messages, as their framing has a line of its own."""
    items: dict[tuple[str, str, str], Item] = {}
    framing = Item("(all)", "framing", "Each message's kind, round number and array sizes.")
    for entry in entries:
        header, copies = json.loads(entry.header), len(entry.parties)
        parts = {name: (math.prod(s), 8 * math.prod(s)) for name, s in header["shapes"].items()}
        kind, masked = entry.kind, entry.kind == Masked.kind
        if masked:
            kind = f"{header['fields'].get('of')} (masked)"
        else:
            parts |= {name: _measure(value) for name, value in header["fields"].items()}
        sum_of = requests.behind(entry)
        for field, (values, size) in parts.items():
            words = sum_of * (field in header["shapes"])
            if (kind, field, words) not in items:
                meaning = _meaning(header["fields"].get("of") if masked else kind, field, masked)
                if words:
                    hidden = " Masked." * ("of" in header["fields"])
                    meaning = requests.in_a_sentence(entry) + hidden
                items[kind, field, words] = Item(kind, field, meaning, masked)
            item = items[kind, field, words]
            item.messages += copies
            item.values += copies * values
            item.size += copies * size
        framing.messages += copies
        framing.size += copies * (entry.size - sum(size for _, size in parts.values()))
    return [*items.values(), framing]


def _measure(value: object) -> tuple[int, int]:
    count = len(value) if isinstance(value, list) else 1
    return count, len(json.dumps(value, separators=(",", ":")))


def _meaning(kind: object, field: str, masked: bool) -> str:
    fields = meanings(KINDS[kind]) if isinstance(kind, str) and kind in KINDS else {}
    if masked:
        hidden = " ".join(fields.values())
        return f"Masked, so that only the sum over all sites can be read. Underneath: {hidden}"
    return fields.get(field, "Not part of the protocol.")
