"""Finding the table among a file's rows: titles, notes, blanks and the header."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from fedsparse.admission import samples
from fedsparse.admission.headers import is_no_sample, note_dropped
from fedsparse.data import margins
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.delimited import Row
from fedsparse.formats.draft import Layout
from fedsparse.formats.numbers import Cells
from fedsparse.formats.options import FileOptions
from fedsparse.tables.columns import numbered


def arrange(source: Iterable[Row], options: FileOptions, notes: list[str]) -> Layout:
    rows: list[tuple[int, Cells]] = []
    for number, texts in source:
        stripped = [text.strip() for text in texts]
        if any(stripped):
            rows.append((number, np.array(stripped, numbers.TEXT)))
    if not rows:
        raise InputError("it is empty. Give a table with one sample a row.")
    rows = _without_remarks(rows, notes)
    cells, places = _rectangle(rows), [number for number, _ in rows]
    del rows
    dropped: list[str] = []
    if options.transpose:
        (filled,) = np.nonzero((cells != "").any(axis=0))
        cells = cells.T[filled]
        # The later headers are dropped below, with the other columns of text.
        _reorder(cells[0].tolist(), cells[1:], (filled[1:] + 1).tolist(), options, notes)
        kept = [
            k
            for k, c in enumerate(cells)
            if not (is_no_sample(k, c[0], options) or (k and _is_text(c)))
        ]
        dropped = note_dropped(cells[:, 0].tolist(), kept, notes)
        if len(kept) < min(2, len(cells)) or not kept:
            raise InputError(
                "no column of numbers is left. Check --delimiter, --transpose and --samples."
            )
        cells, places = cells[kept] if dropped else cells, (filled[kept] + 1).tolist()
    header = _has_header(cells, places[0]) if options.header is None else options.header
    if header and len(cells) == 1:
        raise InputError("it has a header and no rows. Add rows, or pass --no-header.")
    (used,) = np.nonzero((cells != "").any(axis=0))
    if header:
        cells = cells if len(used) == cells.shape[1] else cells[:, used]
        layout = Layout(cells[0].tolist(), cells[1:], places[1:])
        if again := _reorder(layout.names, layout.cells, layout.places, options, notes):
            others = np.delete(layout.places, again).tolist()
            layout = Layout(layout.names, np.delete(layout.cells, again, axis=0), others)
            if not others:
                raise InputError("it has headers and no rows. Add rows.")
    else:
        # Position is all that identifies these columns, so an empty one keeps its place.
        cells = cells[:, : used[-1] + 1]
        layout = Layout(numbered(cells.shape[1]), cells, places)
    start = margins.labels_above(layout.cells, options, layout.places, notes) if header else 0
    stop = start + margins.summaries_below(
        layout.cells[start:], options, layout.places[start:], notes
    )
    return Layout(layout.names, layout.cells[start:stop], layout.places[start:stop], dropped)


def _reorder(
    names: list[str], cells: Cells, places: list[int], options: FileOptions, notes: list[str]
) -> list[int]:
    """In place, each part of a joined file into the first header's order. Gives the headers."""
    found = list(samples.later_headers(names, cells, whole=options.transpose))
    rows = [row for row, _ in found]
    for (row, order), stop in zip(found, [*rows[1:], len(cells)], strict=False):
        if order is None:
            raise samples.other_header(places[row], options)
        if order != sorted(order):
            cells[row:stop] = cells[row:stop, order]
            notes.append(
                f"{options.sample_word} {places[row]} repeats the header in another order, so what "
                "follows it is read in that order"
            )
    if rows and not options.transpose:
        notes.append(f"skipped {len(rows)} repeat(s) of the header")
    return rows


def _is_text(column: Cells) -> bool:
    below = column[1:200].tolist()
    # A value such as <0.1 is a measurement, and must be asked about.
    words = sum(numbers.is_word(cell) and not numbers.has_unit(cell) for cell in below)
    return words > sum(bool(numbers.readings(cell)) or numbers.has_unit(cell) for cell in below)


def _without_remarks(rows: list[tuple[int, Cells]], notes: list[str]) -> list[tuple[int, Cells]]:
    """Drop titles above the table and footnotes below it."""
    middle = [cells for _, cells in rows[len(rows) // 2 :][:20]]
    typical = max(int(np.count_nonzero(cells != "")) for cells in middle)

    def is_remark(cells: Cells, *, above: bool) -> bool:
        filled = cells[cells != ""].tolist()
        if filled[0].startswith("#") and len(cells) != len(middle[0]):
            return numbers.is_word(filled[0])
        few = len(filled) < typical / 2 and (above or len(cells) < len(middle[0]))
        return (few or len(filled) == 1 < typical) and numbers.is_word(filled[0])

    def is_title(cells: Cells, below: Cells) -> bool:
        """Also a sentence that a delimiter cuts up, if it is too short and stands above words."""
        wordy = all(numbers.is_word(cell) for cell in below[:50].tolist() if cell)
        comment = str(cells[0]).startswith("# ") and int(np.count_nonzero(below != "")) >= typical
        return is_remark(cells, above=True) or ((len(cells) < len(middle[0]) or comment) and wordy)

    first, last = 0, len(rows)
    while first < last - 1 and is_title(rows[first][1], rows[first + 1][1]):
        first += 1
    while first < last - 1 and is_remark(rows[last - 1][1], above=False):
        last -= 1
    if skipped := [str(number) for number, _ in rows[:first] + rows[last:]]:
        notes.append(f"skipped row(s) {', '.join(skipped[:8])} as titles or footnotes")
    return rows[first:last]


def _rectangle(rows: list[tuple[int, Cells]]) -> Cells:
    width = Counter(len(cells) for _, cells in rows[1:] or rows).most_common(1)[0][0]
    grid: Cells = np.full((len(rows), width), "", numbers.TEXT)
    for index, (number, cells) in enumerate(rows):
        start = 0
        if index == 0 and len(cells) < width and not any(row[-1] for _, row in rows[1:]):
            pass  # Every row but the header ends in a delimiter.
        elif index == 0 and len(cells) == width - 1 and _has_row_names(rows[1:]):
            start = 1
        elif len(cells) < width or (cells[width:] != "").any():
            raise InputError(
                f"row {number} has {len(cells)} cells where most have {width}. Mend that row, "
                "or pass --delimiter or --skip-rows."
            )
        grid[index, start : start + len(cells)] = cells[:width]
    return grid


def _has_row_names(rows: list[tuple[int, Cells]]) -> bool:
    """R writes no header cell above its row names, which are distinct words or whole numbers."""
    names = [str(cells[0]) for _, cells in rows]
    return len(set(names)) == len(names) and all(n.isdigit() or numbers.is_word(n) for n in names)


def _has_header(cells: Cells, place: int) -> bool:
    """Judged by what stands in the first row above columns of numbers."""
    first: list[str] = cells[0, :300].tolist()
    if len(cells) == 1:
        return sum(map(numbers.is_word, first)) > len(first) / 2
    # The usual header needs no look at the cells below it.
    if all(map(numbers.is_word, filter(None, first))):
        return True
    tops, below = [], []
    for top, column in zip(first, cells[1:200, :300].T.tolist(), strict=True):
        values = [
            next(iter(found.values())) for cell in column if (found := numbers.readings(cell))
        ]
        if top and len(values) > sum(map(numbers.is_word, column)):
            tops.append(top)
            below.append(values)
    words = sum(map(numbers.is_word, tops))
    if words > len(tops) / 2 or not tops:
        return True
    # pandas names unnamed columns 0, 1, 2 and so on.
    if len(tops) > 2 and tops == [str(position) for position in range(len(tops))]:
        return True
    if words or _looks_like_a_scale(tops, below):
        raise InputError(
            f"row {place} could be column names or a sample, as it holds "
            f"{numbers.shown(next(filter(numbers.is_word, tops), tops[0]))!r} above numbers. "
            "Pass --header or --no-header."
        )
    return False


def _looks_like_a_scale(tops: list[str], below: list[list[float]]) -> bool:
    found = [numbers.readings(top) for top in tops]
    if len(tops) < 2 or not all(found):
        return False
    return margins.is_a_scale([next(iter(value.values())) for value in found], below)
