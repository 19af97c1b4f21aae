"""Small files: written whole or not at all, and read back with clear errors."""

import csv
import io
import json
import os
import re
import secrets
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeVar

from pydantic import BaseModel, ValidationError

from fedsparse import room
from fedsparse.errors import InputError
from fedsparse.protocol import limits
from fedsparse.protocol.schema import explain
from fedsparse.text import size, to_cell

Stored = TypeVar("Stored", bound=BaseModel)

SETTINGS_BYTES = 2**26
"""Of a file that people write. A job must fit in a message's header, which is half of this."""
# Parsing takes at least so many times a file's size.
_COPIES, _JSON_COPIES = 4, 16
_BLOCK_BYTES = 2**20
# TOML's parser takes a kilobyte for each table, and for a dotted key the square of its length.
_TOML_TABLES = 10_000
# A string that is left open matches too, or each quote in it would start another search.
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'
    r"'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*",
    re.DOTALL,
)
_TOML_LONG_KEY = re.compile(rf"(?:\.[^.=,\n]*+){{{limits.NESTING}}}")
_TOML_TABLE = re.compile(r"\[+|\{|\.(?=[^=,\n]*[=\]])")


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """The system names no file when a disk is full, and otherwise it may name a draft."""
    try:
        yield
    except OSError as error:
        error.filename = str(path)
        raise


def write_whole(path: Path, content: bytes, *, private: bool = False) -> None:
    """Replace a file in one step. A private file is never readable by anyone but its owner."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    with writing(path):
        try:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with open(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def read_bytes(path: Path, most: int | None = None) -> bytes:
    """A file of at most so many bytes, or else of as many as this machine could parse."""
    most = most or room.memory() // _COPIES
    content = read_if_within(path, most)
    if content is None:
        raise InputError(
            f"{path} is over {size(most)}, the limit for such a file. Check that it is the right "
            "one."
        )
    return content


def read_if_within(path: Path, most: int) -> bytes | None:
    try:
        if path.is_file() and path.stat().st_size > most:
            return None
        # A pipe has no size, and may have no end.
        with path.open("rb") as file:
            content = read_up_to(file, most)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return content if len(content) <= most else None


def read_up_to(stream: io.BufferedIOBase, most: int) -> bytes:
    """All of it, or a little over `most` bytes."""
    content = io.BytesIO()
    while content.tell() <= most and (block := stream.read(_BLOCK_BYTES)):
        content.write(block)
    return content.getvalue()


def require_memory(needed: int, what: str, remedy: str) -> None:
    if needed > (most := room.memory()):
        raise InputError(
            f"{what} needs at least {size(needed)} of memory, and this machine allows "
            f"{size(most)}. {remedy}"
        )


def json_bytes(record: BaseModel) -> bytes:
    return record.model_dump_json(indent=2).encode() + b"\n"


def write_json(path: Path, record: BaseModel, *, private: bool = False) -> None:
    write_whole(path, json_bytes(record), private=private)


def write_csv(stream: TextIO, rows: Iterable[Sequence[object]]) -> None:
    """Numbers keep full precision, and text cannot turn into a formula."""
    csv.writer(stream, lineterminator="\n").writerows(
        [to_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )


def csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    write_csv(stream := io.StringIO(), rows)
    return stream.getvalue().encode()


def save_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    write_whole(path, csv_bytes(rows))


def read_json(
    path: Path, schema: type[Stored], *, newest: int = 1, remedy: str = "Restore it from a copy"
) -> Stored:
    content = read_bytes(path, room.memory() // _JSON_COPIES)
    try:
        if isinstance(fields := json.loads(content), dict):
            require_known_version(fields.get("format_version"), path, newest)
        return schema.model_validate_json(content)
    except ValidationError as error:
        problem = explain(error)
    except (ValueError, RecursionError):
        problem = "it is not JSON"
    raise InputError(f"{path} is damaged ({problem}). {remedy}.")


def parse_toml(text: str, most_tables: int = _TOML_TABLES) -> dict[str, Any]:
    """Raises ValueError, also for what the parser would take too long over."""
    bare = _TOML_TEXT.sub("", text)
    if _TOML_LONG_KEY.search(bare):
        raise ValueError(f"a key has over {limits.NESTING} parts between dots")
    if _TOML_TABLE.subn("", bare, most_tables + 1)[1] > most_tables:
        raise ValueError(f"it has over {most_tables:,} tables and lists")
    return tomllib.loads(text)


def read_toml(path: Path) -> dict[str, Any]:
    """Keys may be spelled with hyphens, as flags are, or with underscores."""
    try:
        fields = parse_toml(read_bytes(path, SETTINGS_BYTES).decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}. Correct it.") from None
    # A copy that failed, or an editor that saved nothing, must not mean the defaults.
    if not fields:
        raise InputError(
            f"{path} sets nothing. Restore what it should hold, or write format_version = 1 in it "
            "to ask for the defaults."
        )
    spelled = [key.replace("-", "_") for key in fields]
    if twice := [key for key, count in Counter(spelled).items() if count > 1]:
        raise InputError(f"{path} sets {twice[0]!r} twice. Delete one of them.")
    fields = dict(zip(spelled, fields.values(), strict=True))
    require_known_version(fields.pop("format_version", 1), path)
    return fields


def require_known_version(version: object, path: Path, newest: int = 1) -> None:
    if version not in (None, *range(1, newest + 1)):
        raise InputError(
            f"{path} has format version {version!r}, and this release reads up to version "
            f"{newest}. Upgrade fedsparse."
        )
