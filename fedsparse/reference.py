"""--reference: reading the public table, and matching it to a run's columns. Only a server does."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.observer import Observer
from fedsparse.planning.reference.summary import Summary
from fedsparse.preparation import steps
from fedsparse.protocol.job import Job, Reference
from fedsparse.tables import base
from fedsparse.tables.columns import AMBIGUOUS, COMPLEMENT, key
from fedsparse.tables.packed import Packed
from fedsparse.tables.table import Table
from fedsparse.text import counted, listing

_FEWEST_ROWS, _FEWEST_COLUMNS = 5, 2
# It may have been made with these. Any other option of the sites' files is not the reference's.
_SHARED_OPTIONS = {"na", "gene_names"}


def named(path: Path) -> Reference:
    """For a folder, or a PLINK set, the digest is of all its files in the order of their names."""
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    if path.suffix == ".bed":
        files += [path.with_suffix(".bim"), path.with_suffix(".fam")]
    digest = hashlib.sha256()
    for file in files:
        if not file.is_file():
            raise InputError(f"The reference {file} is not a file. Correct --reference.")
        with file.open("rb") as stream:
            hashlib.file_digest(stream, lambda: digest)
    return Reference(digest=digest.hexdigest(), name=path.name[:255])


@dataclass(frozen=True)
class ReferenceFile:
    path: Path | None
    table: Table

    @classmethod
    def read(cls, path: Path | None, job: Job, reading: FileOptions) -> Self | None:
        """Before any site is asked, so that a fault in it costs nothing."""
        if path is None:
            return None
        if job.reference is None or named(path).digest != job.reference.digest:
            wanted = job.reference and f"{job.reference.name!r}, SHA-256 {job.reference.digest}"
            raise InputError(
                f"{path} is not the job's reference, which is {wanted or 'none'}. Give that, or "
                "write a new study."
            )
        options = FileOptions(**reading.model_dump(include=_SHARED_OPTIONS))
        try:
            return cls(path, read_table(path, options))
        except InputError:
            if options == reading:
                raise
            return cls(path, read_table(path, reading))

    def named_by_values(self) -> Reference:
        """For a table that was never in a file."""
        digest = hashlib.sha256()
        for block in base.blocks(self.table.values):
            digest.update(block.tobytes())
        return Reference(digest=digest.hexdigest())

    def summary(
        self, job: Job, names: Sequence[str], alleles: Sequence[str], observer: Observer
    ) -> Summary:
        """`alleles` are the other ones of the run's variants, if it has any."""
        table, found = self._matched(self.table, job, names, alleles)
        if not found and self.path and isinstance(table.values, np.ndarray):
            sideways = read_table(self.path, FileOptions(transpose=True))
            table, found = self._matched(sideways, job, names, alleles)
        if len(found) < _FEWEST_COLUMNS or len(table.values) < _FEWEST_ROWS:
            raise InputError(
                f"The reference {table.source} has {counted(len(table.values), 'row')} and "
                f"{len(found)} of the study's columns, which is too few. It has "
                f"{listing(self.table.names, 3)}, and the study {listing(names, 3)}. Name them "
                "alike, or drop --reference. Nothing was spent."
            )
        places, own, is_flipped = (np.array(each) for each in zip(*found, strict=True))
        observer.notice(
            f"the reference has {counted(len(table.values), 'row')} and {len(found):,} of the "
            f"{len(names):,} columns"
            + (f", {is_flipped.sum():,} of them on the other strand" if is_flipped.any() else "")
        )
        summary = Summary.of(_as_the_sites(table, own.tolist(), job, observer), places, len(names))
        flipped = places[is_flipped]
        summary.means[flipped], summary.factor[flipped] = (
            2 - summary.means[flipped],
            -summary.factor[flipped],
        )
        return summary

    @staticmethod
    def _matched(
        table: Table, job: Job, names: Sequence[str], alleles: Sequence[str]
    ) -> tuple[Table, list[tuple[int, int, bool]]]:
        """For each column that it has: its place in the run and in the table, and whether the table
        counts the other allele."""
        if job.dictionary and any(
            table.holds(n) for v in job.dictionary for n in (v.name, *v.aliases)
        ):
            table = steps.renamed(table, _for_a_public_table(job), Observer(), partly=True)
        sound = [j for j in range(len(table.names)) if j not in table.faults]
        if alleles and table.alleles:
            return table, _variants(table, sound, names, alleles)
        own = {key(table.names[j]): j for j in sound}
        return table, [(k, own[key(n)], False) for k, n in enumerate(names) if key(n) in own]


def _variants(
    table: Table, sound: Sequence[int], names: Sequence[str], alleles: Sequence[str]
) -> list[tuple[int, int, bool]]:
    """A variant with another pair of alleles is left out. If any is on the other strand, so are all
    A/T and C/G variants, whose strand cannot be told."""
    own = {key(table.names[j].rpartition("_")[0]): j for j in sound}
    found, ambiguous, has_other_strand = [], set(), False
    for place, (name, other) in enumerate(zip(names, alleles, strict=True)):
        variant, _, ours = name.rpartition("_")
        if (j := own.get(key(variant))) is None:
            continue
        pair = [table.names[j].rpartition("_")[2], table.alleles[table.names[j]]]
        if pair == [ours, other]:
            found.append((place, j, False))
            ambiguous |= {place} if "/".join(pair) in AMBIGUOUS else set()
        elif sorted(pair := [each.translate(COMPLEMENT) for each in pair]) == [ours, other]:
            found.append((place, j, pair[0] != ours))
            has_other_strand = True
    return [each for each in found if not (has_other_strand and each[0] in ambiguous)]


def _as_the_sites(table: Table, own: list[int], job: Job, observer: Observer) -> base.Values:
    """With the job's transform, unless it cannot be counts."""
    if job.transform and (
        isinstance(table.values, Packed) or (base.extremes(table.values)[0][own] < 0).any()
    ):
        observer.notice(f"the reference holds no counts, so it is used without {job.transform}")
        job = job.model_copy(update={"transform": None})
    table, names = replace(table, people=None), [table.names[j] for j in own]
    plain = _for_a_public_table(job).model_copy(update={"dictionary": ()})
    return steps.repeat(table, names, plain, (), Observer()).every_row(names)


def _for_a_public_table(job: Job) -> Job:
    return job.model_copy(update={"person": None, "missing": "mean"})
