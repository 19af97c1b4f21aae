"""Small files: written whole or not at all, and read back with clear errors."""

import csv
import io
import json
import os
import secrets
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO, TypeVar

from pydantic import BaseModel, ValidationError

from fedsparse import room
from fedsparse.errors import InputError
from fedsparse.protocol.schema import explain
from fedsparse.text import size, to_cell

Stored = TypeVar("Stored", bound=BaseModel)


def write_whole(path: Path, content: bytes, *, private: bool = False) -> None:
    """Replace a file in one step. A private file is never readable by anyone but its owner."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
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


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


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


def read_json(path: Path, schema: type[Stored], *, newest: int = 1) -> Stored:
    content = read_bytes(path)
    try:
        if isinstance(fields := json.loads(content), dict):
            require_known_version(fields.get("format_version"), path, newest)
        return schema.model_validate_json(content)
    except ValidationError as error:
        problem = explain(error)
    except (ValueError, RecursionError):
        problem = "it is not JSON"
    raise InputError(f"{path} is damaged ({problem}). Restore it from a copy.")


def read_toml(path: Path) -> dict[str, Any]:
    """Keys may be spelled with hyphens, as flags are, or with underscores."""
    try:
        fields = tomllib.loads(read_bytes(path).decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}. Correct it.") from None
    # A copy that failed, or an editor that saved nothing, must not mean the defaults.
    if not fields:
        raise InputError(
            f"{path} sets nothing. Restore what it should hold, or write format_version = 1 in it "
            "to ask for the defaults."
        )
    spelled = [key.replace("-", "_") for key in fields]
    if twice := [key for key in spelled if spelled.count(key) > 1]:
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
