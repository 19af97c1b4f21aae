"""The demo's data: Breast Cancer Wisconsin (Diagnostic), as scikit-learn bundles it.

Created by W. H. Wolberg, W. N. Street and O. L. Mangasarian, and published by the UCI repository.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.job import Bound
from fedsparse.runs.loadings import save_csv


@dataclass(frozen=True)
class Sites:
    columns: list[str]
    tables: dict[str, Array]
    holdout: Array

    def bounds(self) -> tuple[Bound, ...]:
        """From the held-out rows, which are in no site's data and so may count as public."""
        low, high = self.holdout.min(axis=0), self.holdout.max(axis=0)
        ranges = zip(self.columns, low, high, strict=True)
        return tuple(Bound(column=name, low=a, high=b) for name, a, b in ranges)

    def save(self, folder: Path) -> tuple[dict[str, Path], Path]:
        """The sites' files, and that of the held-out rows."""
        for name, table in {**self.tables, "other/holdout": self.holdout}.items():
            save_csv(folder / f"{name}.csv", [self.columns, *table.tolist()])
        rows = [(bound.column, bound.low, bound.high) for bound in self.bounds()]
        save_csv(folder / "other/bounds.csv", [("column", "low", "high"), *rows])
        return {name: folder / f"{name}.csv" for name in self.tables}, folder / "other/holdout.csv"


def load_sites() -> Sites:
    """Three unlike sites, cut at two tumour sizes, with every tenth row held out."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    rows = data.data[np.argsort(data.data[:, 0], kind="stable")]
    held = np.arange(len(rows)) % 10 == 5
    names = ("small-tumours", "medium-tumours", "large-tumours")
    tables = dict(zip(names, np.split(rows[~held], [235, 405]), strict=True))
    return Sites(data.feature_names.tolist(), tables, rows[held])
