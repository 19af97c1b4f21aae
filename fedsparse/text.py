"""Users' text, kept as text wherever it is shown."""

from collections.abc import Iterable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def to_cell(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    return "'" + text if _looks_like_formula(text) else text


def from_cell(cell: str) -> str:
    """Undo `to_cell`."""
    return cell[1:] if cell.startswith("'") and _looks_like_formula(cell) else cell


def _looks_like_formula(text: str) -> bool:
    return text.lstrip("' ").startswith(_FORMULA_STARTS)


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
