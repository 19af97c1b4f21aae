"""The usual reader, which works out from a file's rows whatever its options leave open.

A private run never uses it: see `fedsparse.admission`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from fedsparse.admission import samples, totals
from fedsparse.admission.recoding import recode
from fedsparse.data import classify, layout, margins
from fedsparse.errors import InputError
from fedsparse.formats import delimited, header_rows, opening, plain_numbers
from fedsparse.formats.draft import Draft
from fedsparse.formats.options import FileOptions
from fedsparse.tables.table import Table


def read_table(path: Path, options: FileOptions | None = None) -> Table:
    options = options or FileOptions()
    return read_opened(opening.open_file(path, options), path, options)


def read_opened(opened: Table | bytes, path: Path, options: FileOptions) -> Table:
    if isinstance(opened, Table):
        return replace(opened, unmatched=(*options.samples, *options.leave_out))
    with opening.naming(path):
        doubts: list[str] = []
        table = classify.build(_draft(opened, str(path), options, doubts), options)
        table.doubts += doubts
        table.cells_in = _reading_again(opened, path, options)
        for position in recode(table, options.recode):
            classify.judge_recoded(table, position)
    table.guessed = True
    return table


def _reading_again(
    content: bytes, path: Path, options: FileOptions
) -> Callable[[str], list[object] | None]:
    """Few jobs ask for a column's cells, so they are not held. A pipe's content has to be."""
    state = opening.state_of(path)
    held = None if state else content

    @cache
    def cells_in(name: str) -> list[object] | None:
        again = held or opening.open_file(path, options)
        if opening.state_of(path) != state or isinstance(again, Table):
            raise InputError(f"{path} has changed since it was read. Start again.")
        return _draft(again, str(path), options, []).cells_in(name, options.missing_codes)

    return cells_in


def _draft(content: bytes, source: str, options: FileOptions, doubts: list[str]) -> Draft:
    draft = margins.without_subtotals(_all_rows(content, source, options, doubts), options)
    return samples.pick(draft, options)


def _all_rows(content: bytes, source: str, options: FileOptions, doubts: list[str]) -> Draft:
    notes: list[str] = []
    rows, delimiter = opening.unpack(content, source, options, notes, doubts, guess=True), None
    if isinstance(rows, Draft):
        return margins.without_summaries(rows, options)
    if rows is None:
        quick = plain_numbers.read(content, source, options)
        if quick and not totals.rows_at_the_foot(quick, options):
            opening.check_size(len(quick.columns), len(quick.places))
            return quick
        rows, delimiter = delimited.read(content, options, notes)
    found = layout.arrange(header_rows.joined(rows, options, notes, guess=True), options, notes)
    opening.check_size(len(found.names), len(found.cells))
    return found.as_draft(source, notes, delimiter)
