"""Users' text, kept as text wherever it is shown."""

import re
from collections.abc import Iterable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# What drives a terminal, or turns text round. CSV has its own way with tabs and line feeds.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_ITEM = re.compile(r'\s*+"((?:[^"]|"")*+)"\s*,|([^,]*),')
_SPELLED = re.compile(r"\\x([0-9a-f]{2})|\\u([0-9a-f]{4})")


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def to_cell(text: str) -> str:
    """Spell out control characters, and put an apostrophe before what would run as a formula."""
    return _CONTROL.sub(_spelled, "'" + text if _looks_like_formula(text) else text)


def from_cell(cell: str) -> str:
    """Undo `to_cell`."""
    cell = with_controls(cell)
    return cell[1:] if cell.startswith("'") and _looks_like_formula(cell) else cell


def with_controls(text: str) -> str:
    """With the control characters that `to_cell` has spelled out."""
    return _SPELLED.sub(_unspelled, text) if "\\" in text else text


def _spelled(control: re.Match[str]) -> str:
    code = ord(control[0])
    return f"\\x{code:02x}" if code <= 0xFF else f"\\u{code:04x}"


def _unspelled(escape: re.Match[str]) -> str:
    character = chr(int(escape[1] or escape[2], 16))
    return character if _CONTROL.match(character) else escape[0]


def _looks_like_formula(text: str) -> bool:
    return text.lstrip("' ").startswith(_FORMULA_STARTS)


def list_items(argument: str) -> list[str]:
    """Of a flag's LIST. An item that holds a comma stands in double quotes."""
    found = _ITEM.finditer(argument + ",")
    return [item[2].strip() if item[1] is None else item[1].replace('""', '"') for item in found]


def as_list(items: Iterable[str]) -> str:
    """Undo `list_items`."""
    return ",".join('"' + i.replace('"', '""') + '"' if {",", '"'} & set(i) else i for i in items)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Quoted names, cut short when there are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in names[:most]) + more


def size(count: float) -> str:
    """A number of bytes, for people."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5 or unit == "GB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def percent(share: float) -> str:
    """With one decimal, or two digits if it is small, so that no real share reads as 0.0%."""
    return f"{share:.1%}" if not 1e-6 < share < 0.01 else f"{100 * share:.2g}%"


def shortened(text: str, most: int) -> str:
    """At most so many characters, as they will be shown."""
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "\u2026"
