"""A finished run as any of its parties holds it, and the scores that it gives a table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from fedsparse.arrays import Array
from fedsparse.data import standardise
from fedsparse.data.counts import transformed
from fedsparse.data.options import FileOptions
from fedsparse.data.table import Table
from fedsparse.errors import InputError
from fedsparse.ledger.reader import ENTRIES, Ledger
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Finish, Invite
from fedsparse.runs import checkpoint, loadings, results
from fedsparse.runs.checkpoint import Checkpoint
from fedsparse.runs.conclude import Fit
from fedsparse.runs.loadings import Loadings


@dataclass(frozen=True)
class Finished:
    job: Job
    features: tuple[str, ...]
    finish: Finish

    @classmethod
    def load(cls, folder: Path) -> Self:
        if (folder / results.FILE).exists():
            result, found = results.load(folder)
            aligned = Loadings(result.features, found.rows_for(result.features))
            lengths = len(result.means), len(result.scales), len(result.explained_variance_ratio)
            if lengths != (len(result.features), *aligned.values.shape):
                raise InputError(f"{folder / results.FILE} is damaged. Restore it from a copy.")
            return cls(result.job, result.features, Fit(result, aligned).finish())
        if (folder / ENTRIES).exists() and (folder / loadings.FILE).exists():
            messages = Ledger(folder).messages
            for entry in messages[-2:]:
                invite, finish = messages[0].message(), entry.message()
                if isinstance(invite, Invite) and isinstance(finish, Finish):
                    return cls(invite.job, Loadings.load(folder / loadings.FILE).features, finish)
        raise InputError(
            f"{folder} holds no finished run. Give the folder that was passed as --out."
        )

    def scores(self, table: Table, observer: Observer) -> Array:
        """One row for each of the table's. A feature that no component uses need not be in it."""
        finish = self.finish
        used = np.flatnonzero(finish.loadings.any(axis=1))
        chosen = table.named([self.features[j] for j in used])
        table = transformed(table, self.job, chosen)
        values = table.matrix(chosen, "mean")
        for notice in table.notices(chosen, "mean"):
            observer.notice(notice)
        rule = finish.means[used], finish.scales[used], finish.loadings[used]
        return standardise.scores(values, *rule)


def reading_of(folder: Path) -> FileOptions:
    """How the run read its files, as far as this folder says."""
    sites = [folder, *sorted(folder.glob("sites/*"))]
    own = next((site for site in sites if (site / checkpoint.FILE).exists()), None)
    return Checkpoint.load(own).reading if own else FileOptions()
