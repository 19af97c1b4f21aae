"""Reading for differential privacy, where no row may have a say in how another is read.

If reading succeeds, a row's values follow from that row, the header, the options and the job's
column names. Whatever the usual reader would settle by looking at other rows is an error here.
Where the job names no columns, `names` is empty and the first row alone says what they are.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fedsparse.arrays import Array
from fedsparse.data import delimited, headers, layout, numbers
from fedsparse.data.classify import Draft
from fedsparse.data.columns import key, keys
from fedsparse.data.delimited import DIRECTIVE, Row
from fedsparse.data.options import FileOptions
from fedsparse.data.table import Table
from fedsparse.errors import InputError

WHY = "With --epsilon, nothing is guessed from other rows."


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
        delimiter = next(_headers_delimiter(lines, names, options), None) or _own_delimiter(lines)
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


def _own_delimiter(lines: Sequence[tuple[int, str]]) -> str:
    found = {
        next((d for d in delimited.DELIMITERS if d in line), ",")
        for _, line in lines
        if line.strip() and not line.startswith("#")
    }
    if len(found) > 1:
        raise InputError(
            f"its lines do not all show the same delimiter. {WHY} Pass --delimiter or --skip-rows."
        )
    return found.pop() if found else ","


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
    while rows and not rows[-1][1]:
        rows.pop()
    if not _by_position(names, options):
        rows = [r for r in rows if any(r[1]) and not (options.transpose and _is_remark(r[1]))]
    dropped: list[str] = []
    if options.transpose:
        rows = _transposed(rows)
        kept = [k for k, (_, c) in enumerate(rows) if not layout.is_no_sample(k, c[0], options)]
        dropped = layout.note_dropped([cells[0] for _, cells in rows], kept, notes)
        rows = [rows[k] for k in kept]
    top = _top(rows, options, numbered=bool(names) and _reach(names, options) is not None)
    header, body = (None, rows) if top is None else (rows[top][1], rows[top + 1 :])
    if header is None or len(header) > 1:
        body = [row for row in body if not _is_remark(row[1])]
    if skipped := len(rows) - len(body) - (top is not None):
        notes.append(f"skipped {skipped} row(s) as titles or footnotes")
    if not body:
        raise InputError("it has no rows. Give a table with one sample a row.")
    cells = _rectangle(body)
    if header is None:
        header = layout.numbered(cells.shape[1])
    elif cells.shape[1] == len(header) + 1 and (cells[:, -1] != "").all():
        cells = cells[:, 1:]  # R writes no header cell above its row names.
    elif cells.shape[1] < len(header) or (cells[:, len(header) :] != "").any():
        raise InputError(f"its header does not fit its rows. {WHY} Give each column a name.")
    return layout.Layout(header, cells[:, : len(header)], [number for number, _ in body], dropped)


def _top(rows: list[Row], options: FileOptions, *, numbered: bool) -> int | None:
    """Where the header is: in the first row that is no title, or nowhere. It is never searched
    for, or a server could name a person's values and so find, or move it to, that person's row."""
    if options.header is False or not rows:
        return None
    width = next((len(cells) for _, cells in reversed(rows) if not _is_remark(cells)), 1)
    full = (k for k, (_, c) in enumerate(rows) if len(c) >= width and not _is_title(c, width))
    top = next(full, 0)
    # R's header lacks one cell.
    if top and len(above := rows[top - 1][1]) == width - 1 and not _is_remark(above):
        if _are_names(rows[top][1]):
            raise InputError(
                f"its row {rows[top][0]} could be names or data. {WHY} Pass --skip-rows, or give "
                "the header a cell for each column."
            )
        top -= 1
    first, *rest = cells = rows[top][1]
    if _are_names(cells) or (options.header and top == 0):
        return top
    worded = numbers.is_word(first) or any(map(numbers.is_word, rest))
    if options.header or (worded and not numbered):
        remedy = "--skip-rows" if options.header else "--header or --no-header"
        raise InputError(f"its row {rows[top][0]} could be names or data. {WHY} Pass {remedy}.")
    return None


def _is_title(cells: list[str], width: int) -> bool:
    """Not `# a,b,c` or `,value`, which name every column."""
    return _is_remark(cells) and 1 + sum(map(bool, cells[1:])) < width


def _are_names(cells: list[str]) -> bool:
    measured = any(cell.startswith(tuple("<>≤≥")) for cell in cells)
    return (
        any(cells[1:] or cells) and not measured and all(map(numbers.is_word, filter(None, cells)))
    )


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


def _transposed(rows: list[Row]) -> list[Row]:
    if len(rows) > 1 and 0 < len(rows[0][1]) == len(rows[1][1]) - 1:
        rows = [(rows[0][0], ["", *rows[0][1]]), *rows[1:]]
    columns = _rectangle(rows).T.tolist() if rows else []
    return [(number, cells) for number, cells in enumerate(columns, 1) if any(cells)]


def build(draft: Draft, options: FileOptions, names: Sequence[str]) -> Table:
    """Only the named columns. Without --decimal, the mark is a point wherever that is plain."""
    wanted = keys(names)
    kept = [j for j, name in enumerate(draft.names) if key(name) in wanted or not names]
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
    )
    for position, j in enumerate(kept):
        column = draft.columns[j]
        if kind := draft.foreign[j].kind if j in draft.foreign else named.get(j):
            table.unsuited |= {} if names else {position: kind}
        if j in draft.foreign and draft.foreign[j].fault:
            table.faults[position] = draft.foreign[j].fault
        if column.dtype.kind == "T":
            column = _read(table, position, column.tolist(), options, draft.delimiter)
        values[:, position] = numbers.without(column, options.na)
    return table


def _read(
    table: Table, position: int, cells: list[str], options: FileOptions, delimiter: str | None
) -> Array:
    values, mark = np.full(len(cells), np.nan), options.decimal or "."
    for row, cell in enumerate(cells):
        if cell.casefold() in numbers.MISSING or cell in options.na:
            continue
        found = numbers.readings(cell)
        doubtful = len(set(found.values())) > 1 and ("," in cell or delimiter == ";")
        if mark in found and (options.decimal or not doubtful):
            values[row] = found[mark]
            continue
        place = f"{numbers.shown(cell)!r:.60} in {table.locate(row, position)}"
        table.faults[position] = (
            f"{place} depends on the decimal mark. {WHY} Pass --decimal . or --decimal , to say."
            if found and not options.decimal
            else f"{place} is not a number with the decimal mark {mark!r}. Correct it, mark it "
            "as missing with --na, or leave the column out with --exclude."
        )
        break
    return values
