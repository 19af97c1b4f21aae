"""The lists beside a .bed file: its variants in the .bim file, and its people in the .fam file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, count
from pathlib import Path
from typing import Self

from fedsparse.errors import InputError
from fedsparse.storage import read_bytes
from fedsparse.tables.columns import each_key
from fedsparse.text import listing

ONE_SET = "Give the three files that plink2 --make-bed wrote together."
COMPLETE = (
    "Pass --alleles-from with a .bim file that has both, such as the array's or another site's."
)
ABSENT = frozenset("0.")
"""How programs write an allele that they never saw."""
_FIELDS, _LONGEST_NAME = 6, 1000


def fields_of(path: Path) -> list[list[str]]:
    """A list for each of the six fields."""
    text = read_bytes(path).decode("utf-8-sig", "replace")
    lines = text.split("\n")
    widths = list(map(len, map(str.split, lines)))
    if set(widths) - {0} == {_FIELDS}:
        cells = text.split()
        return [cells[field::_FIELDS] for field in range(_FIELDS)]
    for number, width in enumerate(widths, 1):
        # A .fam file may hold further phenotypes.
        if 0 < width < _FIELDS or (width > _FIELDS and path.suffix == ".bim"):
            raise InputError(f"line {number} of {path.name} has {width} fields, not 6. {ONE_SET}")
    if not any(widths):
        raise InputError(f"{path.name} is empty. {ONE_SET}")
    rows = (cells[:_FIELDS] for line in lines if (cells := line.split()))
    return list(map(list, zip(*rows, strict=True)))


@dataclass
class Variants:
    """Field by field, as there may be hundreds of thousands."""

    chromosomes: list[str]
    ids: list[str]
    positions: list[str]
    first: list[str]
    second: list[str]
    """The two alleles, in upper case."""

    @classmethod
    def read(cls, path: Path) -> Self:
        chromosomes, ids, _, positions, first, second = fields_of(path)
        plain = {name: name.upper().removeprefix("CHR") for name in set(chromosomes)}
        upper = {allele: allele.upper() for allele in {*first, *second}}
        first, second = (list(map(upper.__getitem__, alleles)) for alleles in (first, second))
        return cls(list(map(plain.__getitem__, chromosomes)), ids, positions, first, second)

    def name_by_place(self) -> int:
        """Those that have no ID, and how many. An allele in the ID could give away a carrier."""
        unnamed = rows_holding(self.ids, {"."})
        for row in unnamed:
            self.ids[row] = f"{self.chromosomes[row]}:{self.positions[row]}"
        return len(unnamed)

    def lacking(self, spellings: frozenset[str] = ABSENT) -> list[int]:
        """Those that have such an allele."""
        return sorted({*rows_holding(self.first, spellings), *rows_holding(self.second, spellings)})

    def with_one_allele(self) -> list[int]:
        return list(compress(count(), map(str.__eq__, self.first, self.second)))

    def complete_from(self, reference: "Variants") -> None:
        """Fill in each allele that is absent, where the other one fits the reference's pair."""
        known = dict(zip(each_key(reference.ids), count(), strict=False))
        for row in self.lacking():
            if (there := known.get(each_key([self.ids[row]])[0])) is None:
                continue
            open_sides = [side for side in (self.first, self.second) if side[row] in ABSENT]
            seen = {self.first[row], self.second[row]}
            others = sorted({reference.first[there], reference.second[there]} - seen - ABSENT)
            if len(others) == len(open_sides):
                for side, allele in zip(open_sides, others, strict=True):
                    side[row] = allele

    def by_place(self) -> tuple["Variants", list[int]]:
        """In order, with the allele that sorts first in front; and each one's row in the file."""
        # Numbers sort by their length and then by their digits. Other chromosomes come last.
        rank = {name: len(name) if name.isdigit() else 1000 for name in set(self.chromosomes)}
        ranks, lengths = map(rank.__getitem__, self.chromosomes), map(len, self.positions)
        places = list(zip(ranks, self.chromosomes, lengths, self.positions, self.ids, strict=True))
        order = sorted(range(len(places)), key=places.__getitem__)
        lesser = [a if a < b else b for a, b in zip(self.first, self.second, strict=True)]
        greater = [b if a < b else a for a, b in zip(self.first, self.second, strict=True)]
        fields = self.chromosomes, self.ids, self.positions, lesser, greater
        return Variants(*(list(map(field.__getitem__, order)) for field in fields)), order

    def excluded(self) -> list[int]:
        """PLINK passes over a variant whose position is negative."""
        return [row for row, position in enumerate(self.positions) if position[0] == "-"]

    def locus(self, row: int) -> tuple[str, int]:
        """PLINK writes 0 for a position that is not known."""
        position = self.positions[row]
        known = position.isdecimal() and len(position) < 20
        return self.chromosomes[row], int(position) if known else 0

    def faults(self) -> dict[int, str]:
        """For each variant that cannot be matched across sites, a message that lists them all."""
        keys = each_key(self.ids)
        times = Counter(keys)
        times.subtract(keys[row] for row in self.excluded())
        repeated = {key for key, number in times.items() if number > 1}
        long = []
        if max(map(len, self.ids)) + max(map(len, {*self.first, *self.second})) >= _LONGEST_NAME:
            parts = enumerate(zip(self.ids, self.first, self.second, strict=True))
            long = [r for r, (i, a, b) in parts if len(i) + max(len(a), len(b)) >= _LONGEST_NAME]
        kinds = {
            "have no ID": rows_holding(self.ids, {"."}),
            "have a duplicate ID": rows_holding(keys, repeated),
            "do not name two alleles": sorted({*self.lacking(), *self.with_one_allele()}),
            "have a name of over 1000 characters": long,
        }
        said, faulty = [], set[int]()
        remedy = "Pass --common-columns to leave them out, or mend the .bim file."
        for kind, found in kinds.items():
            if rows := [row for row in found if row not in faulty]:
                faulty.update(rows)
                names = dict.fromkeys(self.ids[row][:60] for row in rows)
                said.append(f"{len(rows)} variant(s) {kind}: {listing(names)}")
                if "alleles" in kind:
                    remedy = f"{COMPLETE} --common-columns would leave them out."
        return dict.fromkeys(sorted(faulty), f"{'; '.join(said)}. {remedy}")


def rows_holding(field: Sequence[str], wanted: frozenset[str] | set[str]) -> list[int]:
    if wanted.isdisjoint(field):
        return []
    return list(compress(count(), map(wanted.__contains__, field)))
