"""loadings.csv, and the other CSV files that fedsparse writes."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TextIO

import numpy as np
from pydantic_core import to_json

from fedsparse.arrays import Array
from fedsparse.data.columns import key
from fedsparse.errors import InputError
from fedsparse.storage import read_bytes, write_whole
from fedsparse.text import from_cell, listing, to_cell

FILE = "loadings.csv"


def write_csv(stream: TextIO, rows: Iterable[Sequence[object]]) -> None:
    """Numbers keep full precision, and text cannot turn into a formula."""
    csv.writer(stream, lineterminator="\n").writerows(
        [to_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )


def _csv_bytes(rows: Iterable[Sequence[object]]) -> bytes:
    write_csv(stream := io.StringIO(), rows)
    return stream.getvalue().encode()


def save_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    write_whole(path, _csv_bytes(rows))


def component_names(count: int) -> list[str]:
    return [f"PC{number}" for number in range(1, count + 1)]


@dataclass(frozen=True)
class Loadings:
    features: tuple[str, ...]
    values: Array
    """Features by components."""

    def content(self) -> bytes:
        """What `write_csv` would give. JSON spells most numbers alike, six times as fast."""
        sizes = np.abs(self.values)
        alike = ((sizes == 0) | ((sizes >= 1e-4) & (sizes < 1e15))).all(axis=1).tolist()
        rows = self.values.tolist()
        numbers = to_json(rows).decode()[2:-2].split("],[")
        lines = [",".join(["feature", *component_names(self.values.shape[1])])]
        for name, row, text, quick in zip(self.features, rows, numbers, alike, strict=True):
            plain = quick and name.isidentifier()
            lines.append(f"{name},{text}" if plain else _csv_bytes([[name, *row]])[:-1].decode())
        return "\n".join([*lines, ""]).encode()

    def save(self, path: Path) -> None:
        write_whole(path, self.content())

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            text = io.StringIO(read_bytes(path).decode("utf-8-sig"), newline="")
            header, *rows = (row for row in csv.reader(text) if row)
            values = np.array([[float(cell) for cell in row[1:]] for row in rows])
            if values.shape == (len(rows), len(header) - 1) and 0 < np.abs(values).max() < 1e100:
                return cls(tuple(from_cell(row[0]) for row in rows), values)
        except (ValueError, csv.Error):
            pass
        raise InputError(
            f"{path} is not a loadings file. It needs the header feature,PC1,... and then a name "
            "and finite numbers in each row."
        )

    def rows_for(self, features: Sequence[str]) -> Array:
        index = {key(name): row for row, name in enumerate(self.features)}
        if absent := [name for name in features if key(name) not in index]:
            raise InputError(
                f"The loadings have no row for {listing(absent)}. Give loadings for these columns."
            )
        return self.values[[index[key(name)] for name in features]]
