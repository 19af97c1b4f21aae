"""Which of a file's rows are samples. Both readers ask here, and each row is judged by itself."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.codes import splits
from fedsparse.formats.draft import Draft
from fedsparse.formats.numbers import Cells
from fedsparse.formats.options import FileOptions
from fedsparse.tables.base import Mask
from fedsparse.tables.columns import key, keys, matcher
from fedsparse.text import counted, listing

# A second header shows in one of so many first columns.
_SEARCHED_COLUMNS = 3


def pick(draft: Draft, options: FileOptions) -> Draft:
    """Applies --samples and --leave-out. A transposed file has lost those columns already."""
    if not (entries := (*options.samples, *options.leave_out)):
        return draft
    if options.transpose:
        labels = [*draft.dropped, *draft.spelled(0)]
        known = keys(labels)
        absent = (entry for entry in entries if key(entry) not in known)
        unmatched = [e for e in absent if "*" not in e or not any(map(matcher((e,)), labels))]
        return replace(draft, unmatched=unmatched)
    hits = {entry: _rows_named(draft, entry) for entry in entries}
    kept = np.full(len(draft.columns[0]), not options.samples)
    for entry in options.samples:
        kept |= hits[entry]
    for entry in options.leave_out:
        kept &= ~hits[entry]
    if not kept.any():
        raise InputError(
            f"--samples and --leave-out leave no row. Its rows are {listing(draft.spelled(0), 3)}. "
            "Give such names, or COLUMN:LABEL."
        )
    if not kept.all():
        draft.notes.append(f"left out {counted(int((~kept).sum()), 'row')} as no samples")
    return replace(draft.keeping(kept), unmatched=[e for e in hits if not hits[e].any()])


def _rows_named(draft: Draft, entry: str) -> Mask:
    """By their first cell, or as COLUMN:LABEL. A colon may also be part of either."""
    found = np.zeros(len(draft.columns[0]), np.bool_)
    for position, label in [(0, entry), *((draft.position(c), own) for c, own in splits(entry))]:
        # Whether pandas stores its index at all can hang on one row.
        if position is not None and position not in draft.index:
            found |= list(map(matcher((label,)), draft.spelled(position)))
    return found


def later_headers(
    names: Sequence[str], cells: Cells, *, whole: bool = False
) -> Iterator[tuple[int, list[int] | None]]:
    """The rows that name the columns again, as where files were joined, and where each column
    stands there: None if that is not clear. With `whole`, only rows that have all the names."""
    own = [key(name) for name in names]
    known = {each for each in own if numbers.is_word(each)}
    suspects = np.zeros(len(cells), np.bool_)
    for column in cells.T[:_SEARCHED_COLUMNS].tolist():
        named = {cell for cell in set(column) if _key(cell) in known}
        suspects |= [cell in named for cell in column] if named else False
    for row in np.flatnonzero(suspects).tolist():
        again = [_key(cell) for cell in cells[row].tolist()]
        places = {each: place for place, each in enumerate(again)}
        if again == own:
            yield row, list(range(len(own)))
        elif len(places) == len(own) and places.keys() == set(own):
            yield row, [places[each] for each in own]
        elif len(known & places.keys()) > len(own) / 2 and not (
            whole or any(map(numbers.readings, again))
        ):
            yield row, None


def _key(cell: str) -> str:
    """A file that was appended may have kept its byte-order mark."""
    return key(cell.removeprefix("\ufeff").strip('"'))


def other_header(place: int, options: FileOptions) -> InputError:
    return InputError(
        f"{options.sample_word} {place} repeats the header, in another order or with other names, "
        "as where two files were joined. Deleting it is not enough. First put the cells that "
        "follow it into the first header's order, and then delete it."
    )
