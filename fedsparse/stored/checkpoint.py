"""What a site needs, besides its ledger, to go on after a crash. It never leaves the site."""

import hashlib
import hmac
import json
import secrets
from pathlib import Path
from typing import Self

import numpy as np

from fedsparse.formats.options import FileOptions
from fedsparse.protocol.schema import NEWEST, FormatVersion, Hex32, Schema, added
from fedsparse.storage import read_json, write_json
from fedsparse.tables.base import Compact, blocks
from fedsparse.tables.table import Table

FILE = "checkpoint.json"


class OwnScores(Schema):
    """A finished exact run's scores of this site's own rows, in sum."""

    rows: int
    score_means: tuple[float, ...]
    score_variances: tuple[float, ...]
    column_means: dict[str, float]
    """After --centre site, those of the listed features, so that one new row can be scored."""
    term_means: tuple[float, ...] = added((), since=4)
    """With --adjust as well, those of its terms."""
    rescaled: tuple[str, ...] = added((), since=4)
    """The listed features that seem to be on another scale here than at the other sites."""


class Checkpoint(Schema):
    format_version: FormatVersion = 1
    """The first that has all it holds: see docs/upgrading.md."""
    reading: FileOptions
    """How the site's file was read, so that an audit can read it the same way."""
    token: Hex32
    """Names this run in the site's privacy account."""
    secret: Hex32 | None
    """The private key behind this run's masks. Erased when the run has ended for good."""
    data: Hex32 | None
    """A digest of the table, keyed with the secret and erased with it."""
    totalled: tuple[str, ...] = added((), since=2)
    """With log-cpm, the columns in each row's total, so that later scores take the same."""
    complete_in: tuple[str, ...] = added((), since=3)
    """The columns in which a gap drops a row, if those are not simply the run's columns."""
    own: OwnScores | None = added(None, since=3)
    compact: bool = added(False, since=3)
    """Whether a gossiping peer leaves its table sparse or packed. It must resume as it began."""

    @classmethod
    def create(cls, secret: str) -> Self:
        """The site notes its table once it knows the job, and so how to read its file."""
        return cls(reading=FileOptions(), token=secrets.token_hex(32), secret=secret, data=None)

    @classmethod
    def load(cls, folder: Path) -> Self:
        return read_json(folder / FILE, cls, newest=NEWEST)

    def save(self, folder: Path) -> None:
        write_json(folder / FILE, self, private=True)

    def digest_of(self, table: Table) -> str:
        assert self.secret is not None
        return _digest(table, self.secret)

    def matches(self, table: Table) -> bool:
        return self.secret is not None and self.data == self.digest_of(table)

    def noting(self, **changes: object) -> Self:
        changed = self.model_copy(update=changes)
        return changed.model_copy(update={"format_version": changed.since})

    def erased(self) -> Self:
        return self.model_copy(update={"secret": None, "data": None})


def _digest(table: Table, secret: str) -> str:
    names = json.dumps([table.names, sorted(table.unsuited)]).encode()
    digest = hmac.new(bytes.fromhex(secret), names, hashlib.sha256)
    digest.update(" ".join(table.alleles.values()).encode())
    if table.people:
        digest.update(table.people.owners.astype("<i8").tobytes())
    if table.covariates:
        digest.update(json.dumps(table.covariates).encode())
    values = table.values
    for part in values.stored() if isinstance(values, Compact) else blocks(values):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()
