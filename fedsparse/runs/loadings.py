"""loadings.csv."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from pydantic_core import to_json

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.storage import csv_bytes, read_bytes, write_whole
from fedsparse.tables.columns import key
from fedsparse.text import from_cell, listing

FILE = "loadings.csv"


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
            lines.append(f"{name},{text}" if plain else csv_bytes([[name, *row]])[:-1].decode())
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
