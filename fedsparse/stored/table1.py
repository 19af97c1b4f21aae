"""table1.csv: each column's pooled mean, standard deviation and share of gaps."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.result import Result
from fedsparse.storage import read_bytes, save_csv, write_whole

FILE = "table1.csv"
FIGURES = ("mean", "sd", "missing_share")
_ENDS = [f"{name}_{end}" for name in FIGURES for end in ("low", "high")]


class Figure(NamedTuple):
    """For each of the run's columns. NaN stands for what is not known."""

    values: Array
    low: Array | None = None
    high: Array | None = None
    """The ends of the 95% intervals, where there is noise."""


@dataclass(frozen=True)
class Table1:
    figures: Mapping[str, Figure] = field(default_factory=dict)
    """By their names in FIGURES. Any may be absent."""
    lack: str = "not measured"
    """Why a cell is empty."""

    @classmethod
    def without_the_sums(cls, result: Result) -> Self:
        """For a party that was only handed the result."""
        means = np.array(result.means)
        known = not result.job.privacy and has_pooled_means(result)
        means[np.isin(result.features, [*result.dropped_features, *result.constant_features])] = (
            np.nan
        )
        return cls({"mean": Figure(means)} if known else {}, "not known to this party")

    def save(self, folder: Path, result: Result) -> None:
        save_csv(folder / FILE, self._rows(result))

    def _rows(self, result: Result) -> Iterator[list[object]]:
        yield ["feature", *FIGURES, "label", *_ENDS, "note"]
        figures = [self.figures.get(name, (None, None, None)) for name in FIGURES]
        columns = [each[0] for each in figures] + [end for each in figures for end in each[1:]]
        cells = np.full((len(result.features), len(columns)), np.nan)
        for place, column in enumerate(columns):
            cells[:, place] = np.nan if column is None else column
        if not has_pooled_means(result):
            cells[:, [0, 3, 4]] = np.nan
        labels, screened, basis = result.job.labels, set(result.screened_features), _basis(result)
        for name, numbers in zip(result.features, cells.tolist(), strict=True):
            # Its mean could show the one rare value for which it was left out.
            is_withheld = name in screened
            row = ["" if is_withheld or math.isnan(number) else number for number in numbers]
            empty = " and ".join(f for f, cell in zip(FIGURES, row, strict=False) if cell == "")
            lack = "withheld by the screen" if is_withheld else self.lack
            note = "; ".join([f"{empty} {lack}", *basis] if empty else basis)
            yield [name, *row[:3], labels.get(name, name), *row[3:], note]


def has_pooled_means(result: Result) -> bool:
    return not result.job.within_sites


def _basis(result: Result) -> list[str]:
    """What a reader must know of the values that the figures are about."""
    job = result.job
    notes = {
        f"after {job.transform}": job.transform,
        "of each person's average": job.person,
        "of the rows that have no gap": job.missing == "drop",
        "about each site's own mean": job.within_sites,
        f"adjusted for {', '.join(job.adjust)}": job.adjust,
    }
    return [note for note, applies in notes.items() if applies]


def copy(source: Path, folder: Path) -> None:
    """For a result that rests on another folder's sums. An earlier release left none there."""
    if (source / FILE).exists():
        write_whole(folder / FILE, read_bytes(source / FILE))
