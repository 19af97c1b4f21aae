"""loadings.csv."""

import csv
import io
import re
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
from fedsparse.text import from_cell, listing, with_controls

FILE = "loadings.csv"
# Names, one on each line, that need neither quotes nor an apostrophe.
_PLAIN = re.compile(r"\w[\w:.+-]*+(?:\n\w[\w:.+-]*+)*+").fullmatch


def component_names(count: int) -> list[str]:
    return [f"PC{number}" for number in range(1, count + 1)]


@dataclass(frozen=True)
class Loadings:
    features: tuple[str, ...]
    values: Array
    """Features by components."""

    def content(self) -> bytes:
        """What `write_csv` would give. JSON spells most numbers alike, six times as fast."""
        flat, width = self.values.ravel(), self.values.shape[1]
        numbers, sizes = to_json(flat.tolist()).decode()[1:-1].split(","), np.abs(flat)
        unlike = np.flatnonzero((sizes != 0) & ~((sizes >= 1e-4) & (sizes < 1e15)))
        for place, value in zip(unlike.tolist(), flat[unlike].tolist(), strict=True):
            numbers[place] = repr(value)
        names: Sequence[str] = self.features
        if not _PLAIN("\n".join(names)) or "\n" in "".join(names):
            names = [csv_bytes([[name, ""]])[:-2].decode() for name in names]
        rows = zip(names, *(numbers[k::width] for k in range(width)), strict=True)
        header = ["feature", *component_names(width)]
        return "\n".join([",".join(header), *map(",".join, rows), ""]).encode()

    def are_written_as(self, content: bytes) -> bool:
        """Before release 0.4, a name's control characters were written as they are."""
        own = self.content()
        return content == own or content == with_controls(own.decode()).encode()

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
