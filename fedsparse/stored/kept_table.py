"""The columns that a site offered, as they were read, kept until its run has ended.

A later release may read the same file otherwise, and resumes from this instead. It is encrypted
under the run's secret and the bytes of the data file. So it shows nothing to someone who lacks that
file, and it does not open once the file has changed.

The file is one line of JSON, followed by AES-GCM over another line of JSON and the values.
"""

import hmac
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fedsparse.protocol.schema import Schema, added
from fedsparse.storage import read_bytes, write_whole
from fedsparse.tables import base
from fedsparse.tables.base import Compact
from fedsparse.tables.table import Cell, Table

FILE = "table.kept"
MOST_BYTES = 2**27
"""A larger table is not worth the disk, and is read from its file again."""
_DOUBLE = np.dtype("<f8")
_NONCE_BYTES = 12
_BLOCK_BYTES = 2**20


class _Envelope(Schema):
    format_version: Literal[1] = 1
    nonce: str


class _Heading(Schema):
    offered: tuple[str, ...]
    names: list[str]
    alleles: dict[str, str]
    covariates: dict[str, list[Cell]] = added({}, since=4)


@dataclass(frozen=True)
class KeptTable:
    offered: tuple[str, ...]
    table: Table
    """Before any transform. With log-cpm it also holds the columns in each row's total."""


def key_for(file: Path, secret: str) -> bytes | None:
    """None unless the file can be read a second time, which a pipe cannot."""
    if not file.is_file():
        return None
    # Over the file's own bytes, as its plain checksum may well be public.
    keyed = hmac.new(bytes.fromhex(secret), b"fedsparse kept table ", "sha256")
    try:
        with file.open("rb") as stream:
            while block := stream.read(_BLOCK_BYTES):
                keyed.update(block)
    except OSError:
        return None
    return keyed.digest()


def save(
    folder: Path, key: bytes, offered: tuple[str, ...], table: Table, columns: list[int]
) -> None:
    """Keeps nothing of a large table, nor of a sparse or packed one, which would grow."""
    size = len(table.values) * len(columns) * _DOUBLE.itemsize
    if isinstance(table.values, Compact) or size > MOST_BYTES:
        return
    names = [table.names[j] for j in columns]
    covariates = {name: list(cells) for name, cells in table.covariates.items()}
    heading = _Heading(
        offered=offered, names=names, alleles=dict(table.alleles), covariates=covariates
    )
    values = np.asarray(base.take(table.values, columns), _DOUBLE)
    nonce = secrets.token_bytes(_NONCE_BYTES)
    sealed = AESGCM(key).encrypt(nonce, _line(heading) + values.tobytes(), None)
    write_whole(folder / FILE, _line(_Envelope(nonce=nonce.hex())) + sealed, private=True)


def load(folder: Path, key: bytes, source: str) -> KeptTable | None:
    """None if there is none that opens. The data file must then match the checkpoint's digest."""
    if not (folder / FILE).exists():
        return None
    envelope, _, sealed = read_bytes(folder / FILE).partition(b"\n")
    try:
        nonce = bytes.fromhex(_Envelope.model_validate_json(envelope).nonce)
        line, _, cells = AESGCM(key).decrypt(nonce, sealed, None).partition(b"\n")
    except (InvalidTag, ValueError):
        return None
    heading = _Heading.model_validate_json(line)
    values = np.frombuffer(cells, _DOUBLE).astype(np.float64).reshape(-1, len(heading.names))
    table = Table(
        source, heading.names, values, alleles=heading.alleles, covariates=heading.covariates
    )
    return KeptTable(heading.offered, table)


def erase(folder: Path) -> None:
    (folder / FILE).unlink(missing_ok=True)


def _line(record: Schema) -> bytes:
    return record.model_dump_json().encode() + b"\n"
