"""How large a table may be. Each bound is checked before the work that it bounds."""

import gzip
import io
import zlib

from fedsparse import room
from fedsparse.errors import InputError, TooLargeError
from fedsparse.protocol import limits
from fedsparse.storage import read_up_to, require_memory
from fedsparse.text import size

GZIP = b"\x1f\x8b"
LEAST_COPIES = 2
"""A file's bytes and its table are both in memory for a while."""
SMALLER = "Keep fewer rows or columns."
_USUAL_BYTES, _USUAL_SHARE = 4 * 10**9, 4
_LINE_BYTES, _LINE_CELLS = 2**26, 3 * limits.FEATURES
# The least memory that reading text takes. Only plain numbers are not read line by line.
_BYTES_A_CELL, _BYTES_A_LINE = 24, 200
_DELIMITERS = (b"\t", b";", b"|", b",")


def most_bytes(max_gb: float | None) -> int:
    """Of a table once it is unpacked."""
    if max_gb is None:
        return min(_USUAL_BYTES, room.memory() // _USUAL_SHARE)
    return int(min(max_gb * 10**9, _ceiling()))


def _ceiling() -> int:
    return room.memory() // LEAST_COPIES


def too_large(most: int) -> TooLargeError:
    raising = "raise the limit with --max-gb" if most < _ceiling() else "use a larger machine"
    return TooLargeError(
        f"it holds over {size(most)} when unpacked, which is the limit for a table. Check that it "
        f"is the right file. If so, keep fewer rows or columns, or {raising}."
    )


def unzipped(content: bytes, most: int) -> bytes | None:
    """None if it holds more than that."""
    if content.startswith(GZIP):
        try:
            content = read_up_to(gzip.GzipFile(fileobj=io.BytesIO(content)), most)
        except (OSError, EOFError, zlib.error):
            raise InputError("its gzip data is cut off or damaged. Copy it again.") from None
    return content if len(content) <= most else None


def require_short_lines(text: bytes) -> None:
    """It strides from line end to line end, and looks only at lines that are longer than a step."""
    start = 0
    while (stop := start + _LINE_CELLS) < len(text):
        end = max(text.rfind(mark, start, stop) for mark in (b"\n", b"\r"))
        if end < 0:
            ends = (text.find(mark, stop, start + _LINE_BYTES) for mark in (b"\n", b"\r"))
            end = min((place for place in ends if place >= 0), default=len(text))
            if end - start > _LINE_BYTES or _has_too_many_cells(text[start:end]):
                number = text.count(b"\n", 0, start) + 1
                raise InputError(
                    f"line {number} has over {_LINE_CELLS:,} cells or {size(_LINE_BYTES)}, and a "
                    f"table has at most {limits.FEATURES:,} columns. Give each sample a line of "
                    "its own, or keep fewer columns."
                )
        start = end + 1


def _has_too_many_cells(line: bytes) -> bool:
    delimited = max(map(line.count, _DELIMITERS))
    return delimited > _LINE_CELLS or len(line.split(None, _LINE_CELLS)) > _LINE_CELLS


def require_room(text: bytes, *, by_line: bool) -> None:
    if len(text) * (_BYTES_A_LINE + _BYTES_A_CELL) > room.memory():
        lines = max(text.count(b"\n"), text.count(b"\r"))
        cells = lines + max(map(text.count, _DELIMITERS))
        needed = cells * _BYTES_A_CELL + by_line * lines * _BYTES_A_LINE
        require_memory(needed, f"reading its {cells:,} cells in {lines:,} lines", SMALLER)
