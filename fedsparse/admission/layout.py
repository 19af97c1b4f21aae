"""Finding the header and the people among rows of cells.

Some things show only in the rows, such as how wide a sheet without a header is. A file is refused
if such a thing rests on one row, so two files that differ by a row are never read in two ways.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from fedsparse.admission import headers, samples
from fedsparse.admission.cells import WHY
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.delimited import DIRECTIVE, Row
from fedsparse.formats.draft import Layout
from fedsparse.formats.options import FileOptions
from fedsparse.tables.columns import numbered

_TITLE_AND_STRAY_CELL = 2


def arrange(source: Iterable[Row], options: FileOptions, notes: list[str]) -> Layout:
    """A file with no header has x1, x2, ..."""
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in source]
    dropped: list[str] = []
    has_titles = False
    if options.transpose:
        lines = _without_blank_end(rows)
        features = _without_titles(lines, options)
        rows, has_titles = _transposed(features, options), len(features) < len(lines)
    rows = _without_padding([row for row in rows if any(row[1])])
    if options.transpose and rows:
        rows, dropped = _without_annotations(rows, options, notes)
    top = _top(rows, options)
    if has_titles and top is None:
        # The first cells of those lines may then be a person's, who would decide what is skipped.
        raise InputError(f"it has titles, but no names for its features. {WHY} Pass --skip-rows.")
    header, body = (None, rows) if top is None else (rows[top][1], rows[top + 1 :])
    if header is None or len(header) > 1:
        body = [row for row in body if not _is_remark(row[1])]
    if skipped := len(rows) - len(body) - (top is not None):
        notes.append(f"skipped {skipped} row(s) as titles or footnotes")
    if not body:
        raise InputError("it has no rows. Give a table with one sample a row.")
    if top and len(body) == 1:
        # One long last row would make titles of the header and of everyone above it.
        raise _names_or_data(rows[top][0], "--skip-rows")
    cells, places = _rectangle(body), [number for number, _ in body]
    if header is None:
        header = numbered(_width(cells, places, options))
    elif cells.shape[1] == len(header) + 1 and (cells[:, -1] != "").all():
        cells = cells[:, 1:]  # R writes no header cell above its row names.
    elif cells.shape[1] < len(header) or (cells[:, len(header) :] != "").any():
        raise InputError(f"its header does not fit its rows. {WHY} Give each column a name.")
    header = _named_part(header, cells, places, options)
    cells, places = _without_later_headers(header, cells[:, : len(header)], places, options, notes)
    return Layout(header, cells, places, dropped, top == 0 and not has_titles)


def _without_later_headers(
    header: list[str],
    cells: numbers.Cells,
    places: list[int],
    options: FileOptions,
    notes: list[str],
) -> tuple[numbers.Cells, list[int]]:
    """One in another order is an error, as no row may say how others are read."""
    again = dict(samples.later_headers(header, cells, whole=options.transpose))
    for row, order in again.items():
        if order != list(range(len(header))):
            raise samples.other_header(places[row], options)
    if not again:
        return cells, places
    notes.append(f"skipped {len(again)} repeat(s) of the header")
    kept = [row for row in range(len(cells)) if row not in again]
    return cells[kept], [places[row] for row in kept]


def _extent(cells: Sequence[object]) -> int:
    """How many cells there are up to the last filled one."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def _without_padding(rows: list[Row]) -> list[Row]:
    """A spreadsheet pads every row to the length of its longest, which one stray cell can set."""
    width = max((_extent(cells) for _, cells in rows if not _is_remark(cells)), default=0)
    return [(number, cells[: max(width, _extent(cells))]) for number, cells in rows]


def _width(cells: numbers.Cells, places: list[int], options: FileOptions) -> int:
    """Of a table that has no header to say how many columns it has."""
    (filled,) = np.nonzero(cells[:, -1] != "")
    if not len(filled):
        raise InputError(f"its last column is empty. {WHY} Delete that column, or add a header.")
    if len(filled) == 1:
        raise InputError(
            f"only {options.sample_word} {places[filled[0]]} has a cell in x{cells.shape[1]}. "
            "With --epsilon, no one sample may add a column. Delete that cell, or add a header."
        )
    return int(cells.shape[1])


def _named_part(
    header: list[str], cells: numbers.Cells, places: list[int], options: FileOptions
) -> list[str]:
    """The header up to its last name. Only the first column, an index, may go without one."""
    for position, name in enumerate(header):
        # With gaps, a first row that was only guessed to be the header may well be a person's.
        needs_name = not options.header or position >= _extent(header)
        if position and not name and needs_name and (filled := cells[:, position] != "").any():
            raise InputError(
                f"{options.sample_word} {places[filled.argmax()]} has a cell in x{position + 1}, "
                f"which has no name in the header. {WHY} Delete that cell or add a name, or pass "
                "--no-header if the file has none."
            )
    return header[: _extent(header)]


def _top(rows: list[Row], options: FileOptions) -> int | None:
    """Where the header is: in the first row that is no title, or nowhere."""
    if options.header is False or not rows:
        return None
    width = next((len(cells) for _, cells in reversed(rows) if not _is_remark(cells)), 1)
    full = (k for k, (_, c) in enumerate(rows) if len(c) >= width and not _is_title(c, width))
    top = next(full, 0)
    # R's header lacks one cell.
    if top and len(above := rows[top - 1][1]) == width - 1:
        # A title starts in the first column, which a header of one name may leave empty.
        if not (_is_remark(above) and above[0]) and _are_names(rows[top][1], options):
            raise _names_or_data(
                rows[top][0], "--skip-rows, or give the header a cell for each column"
            )
        top -= not _is_remark(above)
    cells = rows[top][1]
    if _are_names(cells, options) or (options.header and top == 0):
        return top
    if options.header or any(map(numbers.is_word, cells)):
        remedy = "--skip-rows" if options.header else "--header or --no-header"
        raise _names_or_data(rows[top][0], remedy)
    return None


def _names_or_data(number: int, remedy: str) -> InputError:
    return InputError(f"its row {number} could be names or data. {WHY} Pass {remedy}.")


def _is_title(cells: list[str], width: int) -> bool:
    """Not `# a,b,c` or `,value`, which name every column."""
    return _is_remark(cells) and 1 + sum(map(bool, cells[1:])) < width


def _are_names(cells: list[str], options: FileOptions) -> bool:
    measured = any(cell.startswith(tuple("<>≤≥")) for cell in cells)
    # A person may have nothing but codes for missing values, beside an identifier.
    named = set(cells[1:] or cells) - {"", *options.missing_codes.of_any_column()}
    return bool(named) and not measured and all(map(numbers.is_word, filter(None, cells)))


def _is_remark(cells: list[str]) -> bool:
    """A title, a footnote or a comment, by the look of this row alone."""
    filled = [cell for cell in cells if cell]
    lone = len(filled) == 1 or (
        filled[0].startswith("# ") and all(map(numbers.is_word, filled[1:]))
    )
    return lone and numbers.is_word(filled[0])


def _rectangle(rows: list[Row]) -> numbers.Cells:
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"row {number} has {len(cells)} cells and row {rows[0][0]} has {len(rows[0][1])}. "
                f"{WHY} Mend that row, or pass --delimiter or --skip-rows."
            )
    return np.array([cells for _, cells in rows], numbers.TEXT)


def _without_blank_end(lines: list[Row]) -> list[Row]:
    return lines[: _extent([cells for _, cells in lines])]


def _without_titles(lines: list[Row], options: FileOptions) -> list[Row]:
    """Of a transposed file. Each of its lines holds a cell of every person, and no such cell may
    decide which line comes first, as that one names the samples."""
    if options.header is False:
        return lines
    lines = [line for line in lines if not (line[1] and DIRECTIVE.match(line[1][0]))]
    for place, (number, cells) in enumerate(lines):
        filled = [cell for cell in cells if cell]
        if not filled or cells[0].startswith("# ") or (filled == cells[:1] and _is_remark(cells)):
            continue
        if len(filled) <= _TITLE_AND_STRAY_CELL and not all(cells[1:]):
            raise InputError(
                f"its row {number} could be a title or part of the table. {WHY} Pass --skip-rows."
            )
        return lines[place:]
    return []


def _transposed(lines: list[Row], options: FileOptions) -> list[Row]:
    """The file's columns as rows, each with its number."""
    if len(lines) > 1 and 0 < len(first := lines[0][1]) == len(lines[1][1]) - 1:
        if not _lacks_its_corner(first, lines[1][1], options):
            raise InputError(
                f"row {lines[0][0]} has one cell fewer than row {lines[1][0]}. {WHY} Add the "
                "missing cell. If that row names the samples, put an empty cell at its start."
            )
        lines = [(lines[0][0], ["", *first]), *lines[1:]]
    return list(enumerate(_rectangle(lines).T.tolist() if lines else [], 1))


def _lacks_its_corner(first: list[str], second: list[str], options: FileOptions) -> bool:
    """Whether a short first line is R's line of samples' names. It may also lack one person's cell,
    so it is moved along only where that can shift no value, and leave out no other column."""
    if options.header is False or any(headers.is_no_sample(1, cell, options) for cell in first):
        return False
    if all(map(str.isdigit, first)):
        return options.header is None and numbers.is_word(second[0])
    return all(first) and _are_names(first, options)


def _without_annotations(
    rows: list[Row], options: FileOptions, notes: list[str]
) -> tuple[list[Row], list[str]]:
    """The columns of a transposed file that are samples or its header, and the others' names."""
    tops = [cells[0] for _, cells in rows]
    kept = [k for k, top in enumerate(tops) if not headers.is_no_sample(k, top, options)]
    # Without a header the first column is like any other, as a new person may take its place.
    first_is_none = headers.is_no_sample(1, tops[0], options)
    if first_is_none and _top([rows[k] for k in kept], options) is None:
        kept = kept[1:]
    return [rows[k] for k in kept], headers.note_dropped(tops, kept, notes)
