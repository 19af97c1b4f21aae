"""Rows that are labelled as totals or means. Both readers look for them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from fedsparse.formats import numbers
from fedsparse.formats.draft import Draft
from fedsparse.formats.numbers import Cells
from fedsparse.formats.options import FileOptions

TOTAL_WORDS = (
    r"((grand |sub)?(totals?|sum)|summe|gesamt|somme|suma|totale|means?|average|avg|mittelwert|"
    r"moyenne|promedio|合计|总计|平均值?|итого)"
)
TOTAL = re.compile(rf"{TOTAL_WORDS}(\W?|\s*\(n\s*=\s*\d+\))", re.I)
# These could be a name or a state, and so count only beside one of the above.
_OTHER = re.compile(
    r"(median|media|s\.?d|std|st(an)?d(ard)?\W? ?dev(iation)?|stdev|sem?|var(iance)?|"
    r"min(imum)?|max(imum)?|range|n|count|cv|iqr|q[1-3]|\d\d?(\.\d+)?%)\W?",
    re.I,
)
_MOST_FOOT_ROWS, _LABEL_COLUMNS = 30, 3
SAMPLED_COLUMNS = 200


def rows_at_the_foot(draft: Draft, options: FileOptions) -> range:
    """The labelled rows there, if one of them is a total or a mean."""
    # Writing a long table out as text is slow, so its foot alone is tried first. The whole may
    # then show that the label is a category which others have too.
    for first in (-_MOST_FOOT_ROWS - 1, 0):
        start, totals = foot(as_text(draft, first), options.missing_codes.of_any_column())
        if not totals:
            return range(0)
    return range(start, len(draft.columns[0]))


def subtotals(draft: Draft) -> list[int]:
    """The rows of a label such as Total that stands several times among identifiers, and those
    such as SD that follow them."""
    for column in draft.columns[:_LABEL_COLUMNS]:
        cells: list[str] = column.tolist() if column.dtype.kind == "T" else []
        counts = Counter(cells)
        if len(counts) <= len(cells) / 2 or not any(
            count > 1 and TOTAL.fullmatch(label) for label, count in counts.items()
        ):
            continue
        rows: list[int] = []
        for row, cell in enumerate(cells):
            if TOTAL.fullmatch(cell) or (rows[-1:] == [row - 1] and _OTHER.fullmatch(cell)):
                rows.append(row)
        return rows
    return []


def named(places: Sequence[int], options: FileOptions) -> str:
    return f"{options.sample_word}(s) {', '.join(map(str, places))}"


def foot(cells: Cells, also_missing: Collection[str]) -> tuple[int, dict[int, str]]:
    """Where the labelled rows at the foot begin, and which of them are totals or means."""
    stop, totals = len(cells), dict[int, str]()
    for row in range(len(cells) - 1, 0, -1)[:_MOST_FOOT_ROWS]:
        texts = set(cells[row, :SAMPLED_COLUMNS].tolist()).difference(also_missing)
        filled = {text for text in texts if text.casefold() not in numbers.MISSING}
        label = label_of(cells, row)
        if label or not filled:
            stop = row
            totals |= {row: label} if label and TOTAL.fullmatch(label) else {}
        elif len(filled) > 1 or not numbers.is_word(filled.pop()):
            break  # Blank rows and footnotes are stepped over.
    return stop, totals


def as_text(draft: Draft, start: int) -> Cells:
    columns = (column[start:].tolist() for column in draft.columns[:SAMPLED_COLUMNS])
    return np.array([list(map(numbers.cell_text, column)) for column in columns], numbers.TEXT).T


def label_of(cells: Cells, row: int) -> str | None:
    for column, cell in enumerate(cells[row, :_LABEL_COLUMNS].tolist()):
        # Where samples have percentages too, it names no percentile.
        if cell.endswith("%") and np.strings.endswith(cells[: len(cells) // 2, column], "%").any():
            continue
        known = TOTAL.fullmatch(cell) or _OTHER.fullmatch(cell)
        if known and np.count_nonzero(cells[:, column] == cell) == 1:
            return str(cell)
    return None
