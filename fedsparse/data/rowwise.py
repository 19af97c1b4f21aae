"""Reading for differential privacy, where no row may have a say in how another is read.

If reading succeeds, a row's values follow from that row, the header, the options and the job's
column names. Whatever the usual reader would settle by looking at other rows is an error here.
Where the job names no columns, `names` is empty and the header alone says what they are.

Some things show only in the rows, such as how wide a sheet without a header is. A file is refused
if such a thing rests on one row, so two files that differ by a row are never read in two ways.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fedsparse.arrays import Array
from fedsparse.data import classify, headers, layout
from fedsparse.errors import InputError
from fedsparse.formats import delimited, numbers
from fedsparse.formats.delimited import DIRECTIVE, Row
from fedsparse.formats.draft import Draft, Foreign
from fedsparse.formats.options import FileOptions
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import Table
from fedsparse.text import listing

WHY = "With --epsilon, nothing is guessed from other rows."
_TITLE_AND_STRAY_CELL = 2


def split(content: bytes, options: FileOptions, names: Sequence[str]) -> tuple[list[Row], str]:
    """The header settles the delimiter. Without one, each line must settle it alike."""
    encoding = options.encoding or delimited.marked_encoding(content) or "utf-8"
    try:
        content.decode(encoding)
    except UnicodeError:
        raise InputError(f"it is not {encoding} text. {WHY} Pass --encoding.") from None
    lines = list(enumerate(delimited.lines(content, encoding), 1))[options.skip_rows :]
    if not _by_position(names, options):
        lines = [(n, line) for n, line in lines if line.strip() and not DIRECTIVE.match(line)]
    delimiter = options.delimiter
    if lines and (declared := delimited.DECLARATION.fullmatch(lines[0][1])):
        lines, delimiter = lines[1:], delimiter or declared[1]
    if delimiter is None:
        delimiter = next(_headers_delimiter(lines, names, options), None)
    if delimiter is None:
        delimiter = _own_delimiter(lines, options)
    return [(number, _cells(number, line, delimiter)) for number, line in lines], delimiter


def _headers_delimiter(
    lines: Sequence[tuple[int, str]], names: Sequence[str], options: FileOptions
) -> Iterator[str]:
    wanted = keys(names)
    for number, line in lines[: 0 if options.transpose or not names else _reach(names, options)]:
        if key(names[0]).strip('"') in key(line.replace('""', '"')):
            for delimiter in delimited.DELIMITERS:
                if delimiter in line and wanted <= keys(_cells(number, line, delimiter, False)):
                    yield delimiter
        # The server picks the names, so they must not reach a person's row.
        if len(parts := re.split("[,;\t|]", line)) > 1 and any(map(numbers.readings, parts)):
            return


def _reach(names: Sequence[str], options: FileOptions) -> int | None:
    """How far down to look for the header's delimiter: one line, if the file may have none."""
    if options.header is False:
        return 0
    return 1 if all(re.fullmatch(r"x\d+", key(name)) for name in names) else None


def _by_position(names: Sequence[str], options: FileOptions) -> bool:
    """Whether features are lines that may be known only by their place, so none can be skipped."""
    return options.transpose and _reach(names, options) is not None


def _own_delimiter(lines: Sequence[tuple[int, str]], options: FileOptions) -> str:
    texts = [line for _, line in lines if line.strip() and not line.startswith("#")]
    found = {next((d for d in delimited.DELIMITERS if d in line), ",") for line in texts}
    if len(found) > 1:
        raise InputError(
            f"its lines do not all show the same delimiter. {WHY} Pass --delimiter or --skip-rows."
        )
    delimiter = found.pop() if found else ","
    # In a transposed file one person has a cell in every line, and could so bring in a delimiter.
    if options.transpose and texts:
        cells = [[cell.strip() for cell in line.split(delimiter)] for line in texts]
        for rival in set(delimited.DELIMITERS) - {delimiter, options.decimal}:
            if all(any(rival in cell for cell in line) for line in cells):
                raise InputError(
                    f"every line holds two possible delimiters. {WHY} Pass --delimiter."
                )
    return delimiter


def _cells(number: int, line: str, delimiter: str, strict: bool = True) -> list[str]:
    if delimiter == " ":
        return delimited.words(line)
    # A quote that is left open swallows the second line.
    try:
        found = list(csv.reader([line, "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        if not strict:
            return []
        raise InputError(f"line {number} has too long a cell. Check --delimiter.") from None
    if strict and len(found) < 2:
        raise InputError(
            f"line {number} opens a quote that it does not close. With --epsilon, no cell may "
            "span lines. Mend it, or delete that column."
        )
    return found[0]


def arrange(
    source: Iterable[Row], options: FileOptions, names: Sequence[str], notes: list[str]
) -> layout.Layout:
    """A file with no header has x1, x2, ..."""
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in source]
    if options.transpose:
        rows = _transposed(rows, options, names)
    rows = [row for row in rows if any(row[1])]
    if not names:
        rows = _without_padding(rows)
    dropped: list[str] = []
    if options.transpose and rows:
        rows, dropped = _without_annotations(rows, options, names, notes)
    top = _top(rows, options, names)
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
        header = layout.numbered(cells.shape[1] if names else _width(cells, places, options))
    elif cells.shape[1] == len(header) + 1 and (cells[:, -1] != "").all():
        cells = cells[:, 1:]  # R writes no header cell above its row names.
    elif cells.shape[1] < len(header) or (cells[:, len(header) :] != "").any():
        raise InputError(f"its header does not fit its rows. {WHY} Give each column a name.")
    if not names:
        header = _named_part(header, cells, places, options)
    return layout.Layout(header, cells[:, : len(header)], places, dropped)


def _extent(cells: Sequence[str]) -> int:
    """How many cells there are up to the last filled one."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1]), 0)


def _without_padding(rows: list[Row]) -> list[Row]:
    """A spreadsheet pads every row to the length of its longest, which one stray cell can set."""
    width = max((_extent(cells) for _, cells in rows if not _is_remark(cells)), default=0)
    return [(number, cells[: max(width, _extent(cells))]) for number, cells in rows]


def _width(cells: numbers.Cells, places: list[int], options: FileOptions) -> int:
    """Of a table that has no header to say how many columns it has."""
    (filled,) = np.nonzero(cells[:, -1] != "")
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


def _top(rows: list[Row], options: FileOptions, names: Sequence[str]) -> int | None:
    """Where the header is: in the first row that is no title, or nowhere. It is never searched
    for, or a server could name a person's values and so find, or move it to, that person's row."""
    if options.header is False or not rows:
        return None
    width = next((len(cells) for _, cells in reversed(rows) if not _is_remark(cells)), 1)
    full = (k for k, (_, c) in enumerate(rows) if len(c) >= width and not _is_title(c, width))
    top = next(full, 0)
    # R's header lacks one cell.
    if top and len(above := rows[top - 1][1]) == width - 1 and not _is_remark(above):
        if _are_names(rows[top][1], options):
            raise _names_or_data(
                rows[top][0], "--skip-rows, or give the header a cell for each column"
            )
        top -= 1
    cells = rows[top][1]
    if _are_names(cells, options) or (options.header and top == 0):
        return top
    numbered = bool(names) and _reach(names, options) is not None
    if options.header or (any(map(numbers.is_word, cells)) and not numbered):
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


def _transposed(lines: list[Row], options: FileOptions, names: Sequence[str]) -> list[Row]:
    """The file's columns as rows, each with its number."""
    while lines and not lines[-1][1]:
        lines.pop()
    if not _by_position(names, options):
        lines = _feature_lines(lines, keys(names))
    if len(lines) > 1 and 0 < len(first := lines[0][1]) == len(lines[1][1]) - 1:
        if not _lacks_its_corner(first, lines[1][1], options, names):
            raise InputError(
                f"row {lines[0][0]} has one cell fewer than row {lines[1][0]}. {WHY} Add the "
                "missing cell. If that row names the samples, put an empty cell at its start."
            )
        lines = [(lines[0][0], ["", *first]), *lines[1:]]
    return list(enumerate(_rectangle(lines).T.tolist() if lines else [], 1))


def _feature_lines(lines: list[Row], wanted: set[str]) -> list[Row]:
    """Without titles and comments. Each line of a transposed file holds a cell of every person,
    and no such cell may decide which line comes first, as that one names the samples."""
    kept: list[Row] = []
    for number, cells in lines:
        filled = [cell for cell in cells if cell]
        if not filled:
            continue
        if key(filled[0]) not in wanted:
            if cells[0].startswith("# ") or (len(filled) == 1 and numbers.is_word(filled[0])):
                continue
            if not kept and len(filled) <= _TITLE_AND_STRAY_CELL and not all(cells[1:]):
                raise InputError(
                    f"its row {number} could be a title or part of the table. {WHY} Pass "
                    "--skip-rows."
                )
        kept.append((number, cells))
    return kept


def _lacks_its_corner(
    first: list[str], second: list[str], options: FileOptions, names: Sequence[str]
) -> bool:
    """Whether a short first line is R's line of samples' names. It may also lack one person's cell,
    so it is moved along only where that can shift no value, and leave out no other column."""
    if options.header is False or any(layout.is_no_sample(1, cell, options) for cell in first):
        return False
    if not _by_position(names, options):
        return True  # If it was a feature, its name is lost, and a job that needs it is refused.
    if all(map(str.isdigit, first)):
        return not names and options.header is None and numbers.is_word(second[0])
    return all(first) and _are_names(first, options)


def _without_annotations(
    rows: list[Row], options: FileOptions, names: Sequence[str], notes: list[str]
) -> tuple[list[Row], list[str]]:
    """The columns of a transposed file that are samples or its header, and the others' names."""
    tops = [cells[0] for _, cells in rows]
    kept = [k for k, top in enumerate(tops) if not layout.is_no_sample(k, top, options)]
    # Without a header the first column is like any other, as a new person may take its place.
    first_is_none = layout.is_no_sample(1, tops[0], options)
    if first_is_none and _top([rows[k] for k in kept], options, names) is None:
        kept = kept[1:]
    return [rows[k] for k in kept], layout.note_dropped(tops, kept, notes)


def build(draft: Draft, options: FileOptions, names: Sequence[str]) -> Table:
    """Only the named columns. Without --decimal, the mark is a point wherever that is plain."""
    wanted = keys(names)
    kept = [j for j, name in enumerate(draft.names) if key(name) in wanted or not names]
    if draft.index and not names:
        # pandas stores no column for an evenly spaced index, so one row can bring it about.
        kept = [j for j in kept if j not in draft.index]
        labels = listing(draft.names[j] for j in sorted(draft.index))
        draft.notes.append(f"left out as pandas' index: {labels}")
    values = np.empty((len(draft.columns[0]), len(kept)))
    named = headers.kinds(draft.headers)
    if options.transpose and headers.is_annotation(draft.headers[0]):
        named[0] = "identifiers"
    table = Table(
        source=draft.source,
        names=[draft.names[j] for j in kept],
        values=values,
        places=draft.places,
        sample_word=options.sample_word,
        notes=draft.notes,
        dropped=draft.dropped,
        coded={draft.names[j]: codes for j, codes in draft.coded.items()},
    )
    for position, j in enumerate(kept):
        column = draft.columns[j]
        foreign = draft.foreign.get(j)
        kind = (_settled_kind(foreign) if foreign else None) or named.get(j)
        if kind and not names:
            table.unsuited[position] = kind
        if foreign and foreign.filled == 1 and not names:
            table.faults[position] = (
                f"the column {draft.names[j]!r} is stored as {foreign.kind}, and holds one value. "
                "With --epsilon, no one sample may decide whether a column is offered. Leave it "
                "out with --exclude."
            )
        elif foreign and foreign.fault:
            table.faults[position] = foreign.fault
        codes = options.missing_codes.of_column(draft.names[j])
        if column.dtype.kind == "T":
            texts = column
            column = _read(table, position, texts.tolist(), codes, options, draft.delimiter)
            classify.note_gap_words(table, position, texts, column, codes)
        values[:, position] = numbers.without(column, codes)
    return table


def _settled_kind(foreign: Foreign) -> str | None:
    """A column's stored type, unless the program that wrote it may have gone by one person. Such
    programs take the type from the values, and R stores an empty column as true or false."""
    empty_in_r = foreign.filled == 0 and not foreign.fault
    return None if foreign.filled == 1 or empty_in_r else foreign.kind


def _read(
    table: Table,
    position: int,
    cells: list[str],
    codes: Sequence[str],
    options: FileOptions,
    delimiter: str | None,
) -> Array:
    values, mark = np.full(len(cells), np.nan), options.decimal or "."
    words = []
    for row, cell in enumerate(cells):
        if cell.casefold() in numbers.MISSING or cell in codes:
            continue
        found = numbers.readings(cell)
        doubtful = len(set(found.values())) > 1 and ("," in cell or delimiter == ";")
        if mark in found and (options.decimal or not doubtful):
            values[row] = found[mark]
            continue
        words.append(row)
        # The first fault is the one to tell, but words may yet prove to be a dictionary's.
        if position in table.faults and not found:
            continue
        place = f"{numbers.shown(cell)!r:.60} in {table.locate(row, position)}"
        table.faults[position] = (
            f"{place} depends on the decimal mark. {WHY} Pass --decimal . or --decimal , to say."
            if found and not options.decimal
            else f"{place} is not a number with the decimal mark {mark!r}. Correct it, mark it "
            "as missing with --na, or leave the column out with --exclude."
        )
        if found:
            return values
    if words:
        table.worded[position] = classify.only(np.array(cells, numbers.TEXT), words)
    return values
