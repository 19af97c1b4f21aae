"""PLINK 1's .bed, .bim and .fam.

Which allele a site lists first usually follows from its own frequencies, and so would disclose
them. Every site therefore counts the allele that sorts first, and orders variants by their place.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from shlex import quote

import numpy as np

from fedsparse.errors import InputError
from fedsparse.storage import read_bytes
from fedsparse.tables.columns import key
from fedsparse.tables.packed import CODES, Bytes, Packed, pack
from fedsparse.tables.table import Table
from fedsparse.text import listing

MAGIC = b"\x6c\x1b"
_SWAPPED = pack(np.array([3, 1, 2, 0], np.uint8)[CODES])[:, 0]
_PERSON = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO")
_SEX_LINKED = {"X", "Y", "XY", "MT", "M", "23", "24", "25", "26"}
# How programs write an allele that they never saw.
_UNSEEN = frozenset("0.N")
_COMPLETE = (
    "Pass --alleles-from with a .bim file that has both, such as the array's or another site's."
)
_SET = "Give the three files that plink2 --make-bed wrote together."


def refuse_relatives(path: Path, head: bytes) -> None:
    """Formats of genotypes that are not read here, or would be misread as a table."""
    stem = path.with_suffix("") if path.suffix == ".gz" else path
    name, prefix = quote(str(path)), quote(str(stem.with_suffix("")))
    if head.startswith(b"##fileformat=VCF"):
        kind, source = "a VCF file", f"--vcf {name} --max-alleles 2"
    elif head.startswith(b"BCF\x02"):
        kind, source = "a BCF file", f"--bcf {name} --max-alleles 2"
    elif path.suffix in (".pvar", ".psam") or (head[:2] == MAGIC and head[2:3] > b"\x01"):
        kind, source = "in PLINK 2's format", f"--pfile {prefix} --max-alleles 2"
    elif head.startswith(MAGIC + b"\x00"):
        kind, source, prefix = "stored person by person", f"--bfile {prefix}", f"{prefix}-new"
    elif path.suffix in (".bim", ".fam"):
        raise InputError(f"it holds no genotypes. Give {path.with_suffix('.bed')}.")
    elif path.suffix == ".bed" and path.is_file() and not head.startswith(MAGIC + b"\x01"):
        raise InputError(f"it does not start as PLINK's .bed files do. {_SET}")
    else:
        return
    raise InputError(
        f"it is {kind}. Convert it with `plink2 {source} --make-bed --out {prefix}`, and give the "
        ".bed file."
    )


def read(path: Path, alleles_from: str | None = None, *, as_before: bool = False) -> Table:
    """Release 0.2, `as_before`, gave no name to a variant without an ID."""
    variants, people = (_lines(path.with_suffix(suffix)) for suffix in (".bim", ".fam"))
    unnamed = 0 if as_before else _name_by_place(variants)
    if alleles_from:
        _name_by_place(reference := _lines(Path(alleles_from), asked_for=True))
        _complete(variants, reference)
    data = _genotypes(path, len(variants), len(people))
    pairs = [[variant[4].upper(), variant[5].upper()] for variant in variants]
    swapped = np.flatnonzero([first > second for first, second in pairs])
    for rows in np.array_split(swapped, data.size // 2**18 + 1):
        data[rows] = _SWAPPED.take(data[rows])
    data[:, -1] |= _spare(len(people))
    order = sorted(range(len(variants)), key=lambda row: _place(variants[row]))
    variants, pairs = [variants[row] for row in order], [sorted(pairs[row]) for row in order]
    names = [f"{variant[1]}_{pair[0]}" for variant, pair in zip(variants, pairs, strict=True)]
    faults = _faults(variants, pairs)
    table = Table(
        str(path),
        names,
        Packed(data, len(people), np.array(order)),
        unsuited={
            j: "excluded by a negative position"
            for j, v in enumerate(variants)
            if v[3].startswith("-")
        },
        faults=faults,
        ambiguous=frozenset(faults),
        alleles={name: pair[1] for name, pair in zip(names, pairs, strict=True)},
        labels=dict(zip(_PERSON, zip(*people, strict=True), strict=True)),
        identifiers=_PERSON[:2],
        loci={name: _locus(variant) for name, variant in zip(names, variants, strict=True)},
    )
    if unnamed:
        table.notes.append(
            f"{unnamed} variants have no ID, and go by their chromosome and position"
        )
        table.as_read_before = partial(read, path, as_before=True)
    if lacking := sum(not {"0", "."}.isdisjoint(pair) for pair in pairs):
        table.doubts.append(
            f"{lacking} variant(s) lack an allele in the .bim file, as nobody here carries it. "
            "Those are the very ones in which this site may differ from others, so leaving them "
            f"out hides such differences. {_COMPLETE}"
        )
    if linked := sum(_chromosome(variant) in _SEX_LINKED for variant in variants):
        table.notes.append(
            f"{linked} variants on X, Y or MT are used like the rest, and may separate the sexes; "
            "plink2 --autosome removes them"
        )
    unsettled = {
        j: variants[j][1]
        for j, (first, second) in enumerate(pairs)
        if first == second or first in _UNSEEN or second in _UNSEEN
    }
    if unsettled:
        table.reread = partial(_row_by_row, replace(table, unsettled=unsettled))
    return table


def _name_by_place(variants: list[list[str]]) -> int:
    """Those that have no ID, and how many. An allele in the ID could give away a sole carrier."""
    unnamed = [variant for variant in variants if variant[1] == "."]
    for variant in unnamed:
        variant[1] = f"{_chromosome(variant)}:{variant[3]}"
    return len(unnamed)


def _complete(variants: list[list[str]], reference: list[list[str]]) -> None:
    """Fill in each allele that is unseen, where the other one fits the reference's pair."""
    pairs = {key(line[1]): {line[4].upper(), line[5].upper()} for line in reference}
    for variant in variants:
        unseen = [place for place in (4, 5) if variant[place] in ("0", ".")]
        seen = {variant[place].upper() for place in (4, 5) if place not in unseen}
        others = sorted(pairs.get(key(variant[1]), set()) - seen - {"0", "."})
        if len(others) == len(unseen) == 2 - len(seen):
            for place, allele in zip(unseen, others, strict=True):
                variant[place] = allele


def _row_by_row(table: Table, names: Sequence[str]) -> Table:
    """Where a bounds file names the variants, an unsettled one still shows in their alleles."""
    if names:
        table.choose([table.names[j] for j in table.named(names)])
    return table


def _lines(path: Path, *, asked_for: bool = False) -> list[list[str]]:
    if not (path.exists() or asked_for):
        raise InputError(f"{path.name} is not beside it. {_SET}")
    lines = read_bytes(path).decode("utf-8-sig", "replace").split("\n")
    rows = [(number, cells) for number, line in enumerate(lines, 1) if (cells := line.split())]
    for number, cells in rows:
        # A .fam file may hold further phenotypes.
        if len(cells) < 6 or (len(cells) > 6 and path.suffix == ".bim"):
            raise InputError(f"line {number} of {path.name} has {len(cells)} fields, not 6. {_SET}")
    if not rows:
        raise InputError(f"{path.name} is empty. {_SET}")
    return [cells[:6] for _, cells in rows]


def _genotypes(path: Path, variants: int, people: int) -> Bytes:
    width, found = -(-people // 4), path.stat().st_size
    if found != 3 + variants * width:
        raise InputError(
            f"it has {found} bytes, where the {variants} variants of its .bim and the {people} "
            f"people of its .fam take {3 + variants * width}. It is cut off, or they do not belong "
            f"together. {_SET}"
        )
    data = np.fromfile(path, np.uint8, offset=3).reshape(variants, width)
    # The size shows the number of people only to within four. The last byte shows the rest.
    last = CODES[data[:, -1]]
    # Padding reads as one code at every variant, which is believed only if others come near that.
    blank = np.count_nonzero(CODES[data[:, 0]], axis=0).min() >= 20
    spare, final = last[:, people % 4 or 4 :], last[:, (people - 1) % 4]
    if (spare != spare[0]).any() or (blank and people > 4 and not final.any()):
        raise InputError(f"it does not hold the {people} people that its .fam lists. {_SET}")
    return data


def _spare(people: int) -> int:
    return 0xFF << 2 * (people % 4 or 4) & 0xFF


def _chromosome(variant: list[str]) -> str:
    return variant[0].upper().removeprefix("CHR")


def _locus(variant: list[str]) -> tuple[str, int]:
    """PLINK writes 0 for a position that is not known."""
    position = variant[3]
    return _chromosome(variant), int(position) if position.isdecimal() and len(position) < 20 else 0


def _place(variant: list[str]) -> tuple[int, str, int, str, str]:
    """Numbers sort by their length and then by their digits."""
    chromosome, position = _chromosome(variant), variant[3]
    length = len(chromosome) if chromosome.isdigit() else 1000
    return length, chromosome, len(position), position, variant[1]


def _faults(variants: list[list[str]], pairs: list[list[str]]) -> dict[int, str]:
    times = Counter(key(variant[1]) for variant in variants if not variant[3].startswith("-"))
    kinds: dict[str, list[int]] = {}
    for row, (variant, (first, second)) in enumerate(zip(variants, pairs, strict=True)):
        if variant[1] == ".":
            kinds.setdefault("have no ID", []).append(row)
        elif times[key(variant[1])] > 1:
            kinds.setdefault("have a duplicate ID", []).append(row)
        elif first == second or not {"0", "."}.isdisjoint((first, second)):
            kinds.setdefault("do not name two alleles", []).append(row)
        elif len(variant[1]) + max(len(first), len(second)) >= 1000:
            kinds.setdefault("have a name of over 1000 characters", []).append(row)
    said = []
    for kind, rows in kinds.items():
        names = (
            f"{v[0]}:{v[3]}" if v[1] == "." else v[1][:60] for v in (variants[r] for r in rows)
        )
        said.append(f"{len(rows)} variant(s) {kind}: {listing(dict.fromkeys(names))}")
    remedy = "Pass --common-columns to leave them out, or mend the .bim file."
    if "do not name two alleles" in kinds:
        remedy = f"{_COMPLETE} --common-columns would leave them out."
    fault = f"{'; '.join(said)}. {remedy}"
    return {row: fault for rows in kinds.values() for row in rows}
