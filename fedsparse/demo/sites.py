"""A bundled table, divided among sites."""

from dataclasses import dataclass
from pathlib import Path

from fedsparse.arrays import Array
from fedsparse.protocol.guarantee import Bound
from fedsparse.storage import save_csv


@dataclass(frozen=True)
class Sites:
    columns: list[str]
    tables: dict[str, Array]
    holdout: Array
    bounds: tuple[Bound, ...]

    def save(self, folder: Path) -> tuple[dict[str, Path], Path]:
        """The sites' files, and that of the held-out rows."""
        for name, table in {**self.tables, "other/holdout": self.holdout}.items():
            save_csv(folder / f"{name}.csv", [self.columns, *table.tolist()])
        rows = [(bound.column, bound.low, bound.high) for bound in self.bounds]
        save_csv(folder / "other/bounds.csv", [("column", "low", "high"), *rows])
        return {name: folder / f"{name}.csv" for name in self.tables}, folder / "other/holdout.csv"
