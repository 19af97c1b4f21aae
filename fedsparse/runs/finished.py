"""A finished run as any of its parties holds it, and the scores that it gives a table."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.ledger.reader import ENTRIES, Ledger
from fedsparse.observer import Observer
from fedsparse.preparation import standardise, steps
from fedsparse.protocol.job import Job
from fedsparse.protocol.peers import ColumnList
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Finish, Hello, Invite
from fedsparse.runs import checkpoint, loadings, results
from fedsparse.runs.checkpoint import Checkpoint
from fedsparse.runs.conclude import Fit
from fedsparse.runs.loadings import Loadings
from fedsparse.tables.columns import key
from fedsparse.tables.table import Table


@dataclass(frozen=True)
class Finished:
    job: Job
    features: tuple[str, ...]
    finish: Finish
    folder: Path

    @classmethod
    def load(cls, folder: Path) -> Self:
        if (folder / results.FILE).exists():
            result, found = results.load(folder)
            aligned = Loadings(result.features, found.rows_for(result.features))
            lengths = len(result.means), len(result.scales), len(result.explained_variance_ratio)
            if lengths != (len(result.features), *aligned.values.shape):
                raise InputError(f"{folder / results.FILE} is damaged. Restore it from a copy.")
            return cls(result.job, result.features, Fit(result, aligned).finish(), folder)
        if (folder / ENTRIES).exists() and (folder / loadings.FILE).exists():
            messages = Ledger(folder).messages
            for entry in messages[-2:]:
                invite, finish = messages[0].message(), entry.message()
                if isinstance(invite, Invite) and isinstance(finish, Finish):
                    features = Loadings.load(folder / loadings.FILE).features
                    return cls(invite.job, features, finish, folder)
        raise InputError(
            f"{folder} holds no finished run. Give the folder that was passed as --out."
        )

    def scores(self, table: Table, observer: Observer) -> Array:
        """One row for each of the table's. A feature that no component uses need not be in it."""
        finish = self.finish
        used = np.flatnonzero(finish.loadings.any(axis=1))
        names = [self.features[j] for j in used]
        chosen = table.named(names)
        table.require_alleles(chosen, alleles_of(self.folder) if table.alleles else {})
        offer = steps.repeat(table, names, self.job, list(_checkpoints(self.folder)), observer)
        values = offer.every_row(names)
        for notice in offer.table.notices(chosen, "mean"):
            observer.notice(notice)
        rule = finish.means[used], finish.scales[used], finish.loadings[used]
        return standardise.scores(values, *rule)


def reading_of(folder: Path, file: Path) -> FileOptions:
    """How the run read its files, as far as this folder says and as suits this file."""
    reading = next((own.reading for own in _checkpoints(folder)), FileOptions())
    other_kind = {} if file.suffix == ".h5ad" else {"layer": None, "raw": False}
    return reading.model_copy(update=other_kind)


def alleles_of(folder: Path) -> dict[str, str]:
    """Each variant's other allele, by the key of its name, from the first ledger at hand."""
    for party in [party for party in _parties(folder) if (party / ENTRIES).exists()][:1]:
        for entry in Ledger(party, torn_tail=True).messages:
            if entry.kind in (Hello.kind, ColumnList.kind) and entry.fields.get("alleles"):
                offer = entry.message()
                assert isinstance(offer, Hello | ColumnList)
                return dict(zip(map(key, offer.columns), offer.alleles, strict=False))
    return {}


def _checkpoints(folder: Path) -> Iterator[Checkpoint]:
    return (Checkpoint.load(p) for p in _parties(folder) if (p / checkpoint.FILE).exists())


def _parties(folder: Path) -> list[Path]:
    return [folder, *sorted(folder.glob("sites/*")), folder / SERVER]
