"""The reader that never guesses. It is given no job, so no job has a say in what it refuses.

If it reads both of two files that differ by one person, it gives the same header for both, and the
same row for every other person. What the usual reader would settle by other rows is an error here.
"""

from dataclasses import replace
from pathlib import Path

from fedsparse.admission import cells, layout, lines, samples, totals
from fedsparse.admission.recoding import recode
from fedsparse.errors import InputError
from fedsparse.formats import header_rows, opening
from fedsparse.formats.draft import Draft
from fedsparse.formats.options import FileOptions
from fedsparse.tables.table import Table
from fedsparse.text import listing


def read(path: Path, options: FileOptions) -> Table:
    return read_opened(opening.open_file(path, options), path, options)


def read_opened(opened: Table | bytes, path: Path, options: FileOptions) -> Table:
    with opening.naming(path):
        if isinstance(opened, Table):
            _require_both_alleles(opened)
            return replace(opened, unmatched=(*options.samples, *options.leave_out))
        doubts: list[str] = []
        draft = samples.pick(_draft(opened, str(path), options, doubts), options)
        _refuse_totals(draft, options)
        table = cells.build(draft, options)
        table.doubts += doubts
        recode(table, options.recode)
        return table


def _draft(content: bytes, source: str, options: FileOptions, doubts: list[str]) -> Draft:
    notes: list[str] = []
    rows, delimiter = opening.unpack(content, source, options, notes, doubts, guess=False), None
    if isinstance(rows, Draft):
        return rows
    if rows is None:
        rows, delimiter = lines.split(content, options)
    found = layout.arrange(header_rows.joined(rows, options, notes, guess=False), options, notes)
    opening.check_size(len(found.names), len(found.cells))
    return found.as_draft(source, notes, delimiter)


def _require_both_alleles(table: Table) -> None:
    if ids := table.unsettled:
        raise InputError(
            f"{len(ids)} variant(s) do not name two alleles: {listing(ids)}. That usually means "
            "that nobody here carries the other one. With --epsilon, offering them or not would "
            "give away a sole carrier. Write both alleles into the .bim file from the array's "
            "manifest or a public reference, or give such a .bim file to --alleles-from."
        )


def _refuse_totals(draft: Draft, options: FileOptions) -> None:
    if rows := totals.subtotals(draft) or totals.rows_at_the_foot(draft, options):
        places = [draft.place(row) for row in rows]
        raise InputError(
            f"it has summaries in {totals.named(places, options)}. With --epsilon they would count "
            "as people, and one person would be in several rows. Delete them, or give another "
            "label to any that is a sample."
        )
