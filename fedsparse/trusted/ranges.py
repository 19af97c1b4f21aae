"""Each column's public range, however the job gives it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.protocol.guarantee import Bound, Privacy, Range
from fedsparse.protocol.job import ADAPTIVE_ROUNDS
from fedsparse.tables.columns import key
from fedsparse.text import listing

_GENOTYPES = Range(low=0, high=2)


class Ranges(NamedTuple):
    low: Array
    high: Array

    @classmethod
    def endless(cls, columns: int) -> Self:
        return cls(np.full(columns, -np.inf), np.full(columns, np.inf))

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> Array:
        return (self.high - self.low) / 2


def are_public(privacy: Privacy, *, genotypes: bool) -> bool:
    """If not, they must be found privately."""
    return bool(privacy.bounds or privacy.common or genotypes)


def ranges(privacy: Privacy, columns: Sequence[str]) -> Ranges:
    if not privacy.bounds:
        common = privacy.common or _GENOTYPES
        return Ranges(np.full(len(columns), common.low), np.full(len(columns), common.high))
    known = {key(bound.column): (bound.low, bound.high) for bound in privacy.bounds}
    if absent := [name for name in columns if key(name) not in known]:
        raise lacking(listing(absent))
    low, high = np.array([known[key(name)] for name in columns]).T
    return Ranges(low, high)


def listed(privacy: Privacy, columns: Sequence[str]) -> Privacy:
    """The same, with a bound for each of these columns in turn."""
    triples = zip(columns, *ranges(privacy, columns), strict=True)
    bounds = tuple(Bound(column=name, low=low, high=high) for name, low, high in triples)
    return privacy.model_copy(update={"bounds": bounds, "common": None})


def lacking(what: str | None = None, file: object = "FILE") -> InputError:
    cause = f"--bounds has no range for {what}."
    if what is None:
        cause = (
            "This run needs a public range for each column. Only --algorithm private finds ranges "
            "by itself, if all parties have release 0.3 or later, and allow "
            f"{ADAPTIVE_ROUNDS} rounds."
        )
    return InputError(
        f"{cause} Pass --bounds LOW:HIGH for all columns, or "
        f"--bounds with a file; `fedsparse check {file} --template bounds.csv` writes one to fill "
        "in, if it is also given the file's layout options, such as --transpose. Take the ranges "
        "from public knowledge: ranges read from the data would leak."
    )
