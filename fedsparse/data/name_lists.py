"""A file with one column's name on each line, such as plink2's .prune.in."""

import codecs
from pathlib import Path

from fedsparse.errors import InputError
from fedsparse.storage import SETTINGS_BYTES, read_bytes


def read_names(path: Path, *, may_be_empty: bool) -> list[str]:
    content = read_bytes(path, SETTINGS_BYTES)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        lines = content.decode("utf-16" if wide else "utf-8-sig").splitlines()
    except UnicodeError:
        raise InputError(f"{path} is not text in UTF-8. Save it so, one name a line.") from None
    names = list(dict.fromkeys(filter(None, (_unquoted(line.strip()) for line in lines))))
    # An empty list of columns would mean all of them.
    if not (names or may_be_empty):
        raise InputError(f"{path} names no column. Write one name on each line.")
    return names


def _unquoted(line: str) -> str:
    """R writes names in quotes."""
    return line[1:-1] if len(line) > 1 and line[0] == line[-1] == '"' else line
