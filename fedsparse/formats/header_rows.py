"""A header of several rows, such as Baseline and Month 6 above the same names."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, zip_longest

from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.formats.delimited import Row
from fedsparse.formats.options import FileOptions
from fedsparse.tables.columns import each_key

_SEARCHED_ROWS, _SEARCHED_CELLS, _MOST_GUESSED = 10, 100_000, 3
_YEAR = re.compile(r"(19|20)\d\d")


def joined(
    source: Iterable[Row], options: FileOptions, notes: list[str], *, guess: bool
) -> Iterator[Row]:
    """With one row for the header. Unless it may `guess`, only --header-rows changes a row."""
    rest, top = iter(source), list[Row]()
    if options.transpose or options.header is False:
        if (options.header_rows or 1) > 1:
            raise InputError(
                "--header-rows goes with neither --transpose nor --no-header. Drop it."
            )
        return rest
    wanted = options.header_rows or _SEARCHED_ROWS
    while len(top) < wanted and (row := next(rest, None)):
        if any(cells := [cell.strip() for cell in row[1]]):
            top.append((row[0], cells))
        if len(cells) > _SEARCHED_CELLS and not options.header_rows:
            wanted = min(wanted, _MOST_GUESSED)
    header = range(len(top)) if options.header_rows else _found([cells for _, cells in top])
    if len(header) < 2:
        return chain(top, rest)
    first, last = top[header[0]][0], top[header[-1]][0]
    rows = [top[k][1] for k in header]
    if not guess and not _is_one_header(rows):
        raise InputError(
            f"row {last} may be a person's, since the header holds a number or the rows above name "
            "the columns. With --epsilon, names leave without noise. If it is, pass "
            "--header-rows with the header's true count. If not, merge the header's rows into one, "
            "and pass no --header-rows."
        )
    if not options.header_rows:
        if not guess:
            raise InputError(
                f"rows {first} to {last} seem to name the columns together. With --epsilon that "
                f"is not guessed. Pass {f'--skip-rows {first - 1} ' * (first > 1)}--header-rows "
                f"{len(header)}, or --header-rows 1 if they do not. Look at row {last} first: if "
                "it is a person's, it would leave as names, without noise."
            )
        notes.append(f"took the names from rows {first} to {last}; --header-rows 1 takes one row")
    return chain(top[: header.start], [(last, _names(rows))], top[header.stop :], rest)


def _is_one_header(rows: Sequence[list[str]]) -> bool:
    used = [column for column in zip_longest(*rows, fillvalue="") if any(column)]
    upper = list(zip(*used, strict=True))[:-1]
    above = [*map(list, upper), *(_names(upper[:count]) for count in range(1, len(rows)))]
    is_complete = any(all(names[1:]) and not any(_repeated(names)) for names in above)
    is_complete |= any(_names_single_columns(row, rows[-1]) for row in rows[:-1])
    labels = (cell for cell in chain(*rows[:-1]) if not _YEAR.fullmatch(cell))
    return not is_complete and all(map(numbers.is_word, filter(None, chain(labels, rows[-1]))))


def _found(top: Sequence[list[str]]) -> range:
    """A row of names, and the rows above it whose labels each stand over several of those."""
    for last, names in enumerate(top[:-1]):
        filled = list(filter(None, names))
        if len(filled) < 2 or not all(map(numbers.is_word, filled)):
            continue
        for first in reversed(range(max(last + 1 - _MOST_GUESSED, 0), last)):
            spanned = _spanned(top[first], names)
            if not spanned or _names_single_columns(top[first], names):
                break
            # Without repeats below it, a row of a few labels is a title.
            is_wide = spanned > 1 and not _is_title(top[first], names)
            together = list(filter(None, _names(top[first : last + 1])))
            if (any(_repeated(filled)) or is_wide) and not any(_repeated(together)):
                # In a table of words, two people's rows may look the same as a header's.
                on_top = all(_is_title(cells, names) for cells in top[:first])
                below = (cell for cells in top[last + 1 :] for cell in cells)
                if on_top and any(map(numbers.readings, below)):
                    return range(first, last + 1)
    return range(0)


def _is_title(cells: list[str], names: list[str]) -> bool:
    return 2 * sum(map(bool, cells)) < len(names)


def _names_single_columns(labels: list[str], below: list[str]) -> bool:
    """Whether most labels stand over one column each, and one of those has a cell below it. Then
    they are names, even if a few are blank or repeated, and the row below may be a person's."""
    columns = zip(labels, _repeated(_carried(labels)), below, strict=False)
    under_own_label = [cell for label, is_shared, cell in columns if label and not is_shared]
    return 2 * len(under_own_label) > max(len(labels), len(below)) and any(under_own_label)


def _spanned(labels: list[str], names: list[str]) -> int:
    """How many names stand under the same label as the one before. Units have one each."""
    over = _carried(labels)
    if len(labels) != len(names):
        return 0
    return sum(bool(names[j]) and "" != over[j] == over[j - 1] for j in range(1, len(names)))


def _carried(labels: Sequence[str]) -> list[str]:
    """A merged cell holds its label in the first of its columns."""
    carried = list(labels)
    for j in range(1, len(carried)):
        carried[j] = carried[j] or carried[j - 1]
    return carried


def _names(rows: Sequence[Sequence[str]]) -> list[str]:
    """Each column's lowest name, and the labels above it as far as they are needed to tell it
    from the others."""
    columns = list(zip_longest(*rows, fillvalue=""))
    names = [numbers.shown(next(filter(None, reversed(column)), "")) for column in columns]
    for level in reversed(range(len(rows) - 1)):
        labels = _carried([numbers.shown(column[level]) for column in columns])
        for j, repeated in enumerate(_repeated(names)):
            if repeated and any(columns[j][level + 1 :]):
                names[j] = f"{labels[j]} {names[j]}".strip()
    return names


def _repeated(names: Sequence[str]) -> list[bool]:
    counts = Counter(found := each_key(names))
    return [counts[each] > 1 for each in found]
