"""Deciding what each column is: measurements, text, dates or identifiers."""

import re
from collections import Counter

import numpy as np

from fedsparse.admission import headers
from fedsparse.admission.cells import note_gap_words, only, restore_zeros
from fedsparse.arrays import Array
from fedsparse.formats import numbers
from fedsparse.formats.draft import Draft
from fedsparse.formats.numbers import Cells, Parsed
from fedsparse.formats.options import FileOptions
from fedsparse.tables.table import Table

_FEATURE_LABEL = re.compile(
    r"(gene|probe|feature|transcript|protein|symbol|ensembl|id_ref).*", re.I
)
_SERIAL = re.compile(r"(.*?)\d+")
# The IDs of Affymetrix's and Illumina's probes, and of Ensembl's genes.
_FEATURE_ID = re.compile(r".*_[as]t|ILMN_\d+|cg\d{8}|ENS[A-Z]*[GT]\d{11}.*|A_\d+_P\d+")
# What public repositories and instruments call a sample.
_SAMPLE_NAME = re.compile(r"(GSM|SRR|ERR|TCGA-|GTEX-)\w.*|.*\.(CEL|bam)", re.I)
_FEWEST_IDENTIFIERS = 5
_HINT = "if each row is a feature, as in a genes-by-samples file, pass --transpose"


def build(draft: Draft, options: FileOptions) -> Table:
    columns = draft.columns
    # Column by column in memory, as it is filled.
    values = np.empty((len(columns), len(columns[0]))).T
    table = Table(
        source=draft.source,
        names=draft.names,
        values=values,
        places=draft.places,
        sample_word=options.sample_word,
        unsuited={j: column.kind for j, column in draft.foreign.items()},
        faults={j: column.fault for j, column in draft.foreign.items() if column.fault},
        notes=draft.notes,
        dropped=draft.dropped,
        na=options.na,
        unmatched=draft.unmatched,
        picked=options.samples,
        gap_words=draft.gap_words,
        coded={draft.names[j]: codes for j, codes in draft.coded.items()},
    )
    named = headers.kinds(draft.headers)
    texts = {j: column for j, column in enumerate(columns) if column.dtype.kind == "T"}
    codes = [options.missing_codes.of_column(name) for name in draft.names]
    parsed = {j: numbers.parse(cells, codes[j]) for j, cells in texts.items()}
    marks = Counter(mark for found in parsed.values() if not found.words for mark in found.proves)
    for j, column in enumerate(columns):
        if j in texts:
            found = parsed.pop(j)
            mark = decimal_mark(found, options.decimal, marks, draft.delimiter)
            values[:, j] = found.values[mark or "."]
            _judge_text(table, j, texts[j], found, mark)
            note_gap_words(table, j, texts[j], values[:, j], codes[j])
        else:
            values[:, j] = numbers.without(column, codes[j])
        if kind := _non_measurement(named.get(j), values[:, j]):
            table.unsuited.setdefault(j, kind)
        elif _identifies(draft, j, values[:, j]):
            table.unsuited.setdefault(j, "identifiers")
        if len(table.names[j]) > 1000:
            table.faults[j] = f"the name of column {j + 1} is over 1000 characters. Shorten it."
    restore_zeros(table, values)
    table.labels = {table.names[j]: texts[j] for j in texts.keys() & table.unsuited.keys()}
    # A subtotal's label may stand among numbers, where --na or --exclude would hide it.
    numeric = (j for j in texts if j not in table.unsuited)
    mixed = [j for j in numeric if j in table.faults or (options.na and j < 3)]
    table.mixed = [texts[j].copy() for j in mixed[:50]]
    table.idle_codes = options.missing_codes.idle(draft.names, texts.values())
    _add_hints(table, None if options.transpose else texts.get(0))
    return table


def decimal_mark(
    found: Parsed, given: str | None, marks: Counter[str], delimiter: str | None
) -> str | None:
    """By the option, the column's own cells, or the rest of the file. None if nothing tells."""
    if given:
        return given
    if found.proves:
        return max(found.proves, key=lambda m: (np.isfinite(found.values[m]).sum(), marks[m]))
    if found.ambiguous is None:
        return "."
    if len(marks) == 1:
        return next(iter(marks))
    # 1.234 reads smaller with a point, and 1,234 with a comma. Only the first is commonplace.
    has_point = abs(found.values["."][found.ambiguous]) < abs(found.values[","][found.ambiguous])
    return "." if has_point and not marks and delimiter != ";" else None


def _judge_text(table: Table, position: int, texts: Cells, found: Parsed, mark: str | None) -> None:
    misfits = found.words + [row for other, row in found.proves.items() if other != mark]
    if not misfits and mark:
        return
    cells = texts.tolist()
    readable = np.count_nonzero(~np.isnan(found.values[mark or "."]))
    with_units = sum(numbers.has_unit(cells[row]) for row in found.words)
    if mark and len(misfits) == len(found.words):
        table.worded[position] = only(texts, found.words)
    if misfits:
        row = min(misfits)
        table.faults[position] = (
            f"{cells[row]!r:.60} in {table.locate(row, position)} is not a number like the rest. "
            "Correct it, mark it as missing with --na, or leave the column out with --exclude."
        )
    elif found.ambiguous is not None:
        table.faults[position] = (
            f"{cells[found.ambiguous]!r} in {table.locate(found.ambiguous, position)} could hold "
            "a decimal mark or a thousands separator. Pass --decimal . or --decimal , to say."
        )
    if readable + with_units < len(found.words) - with_units:
        dated = numbers.is_date(cells[found.words[0]])
        table.unsuited[position] = "dates" if dated else "text"


def judge_recoded(table: Table, position: int) -> None:
    """A column that was text is now meant to be used, so what is left of it must be mended."""
    if position not in table.worded:
        return
    table.unsuited.pop(position, None)
    if not (left := table.words_in(position)):
        del table.worded[position]
        table.faults.pop(position, None)
        return
    table.faults[position] = (
        f"{left[min(left)]!r:.60} in {table.locate(min(left), position)} is not a number, and "
        "--recode does not map it. Add it there, or mark it as missing with --na."
    )


def _non_measurement(named: str | None, values: Array) -> str | None:
    """`named` is what its header makes it seem, which its values must bear out."""
    counter = len(values) >= 8 and values[-1] == values[0] + len(values) - 1
    if not (named or counter):
        return None
    present = values[np.isfinite(values)]
    if named == "dates":
        return "dates" if (present > 10_000).all() else None
    if named and (present == np.rint(present)).all():
        return named
    if counter and len(present) == len(values) and (np.diff(values) == 1).all():
        return "row counters"
    return None


def _identifies(draft: Draft, position: int, values: Array) -> bool:
    """Whole numbers that are all different, as pandas' index or under a word such as `patient`."""
    if not (position in draft.index or headers.may_name_a_person(draft.headers[position])):
        return False
    whole = len(values) >= _FEWEST_IDENTIFIERS and bool((values == np.rint(values)).all())
    return whole and len(np.unique(values)) == len(values)


def _add_hints(table: Table, first: Cells | None) -> None:
    if first is None or len(table.names) < 3:
        return
    labels = first[:500].tolist()
    if len(set(labels)) < 0.9 * len(labels) or 0 not in table.faults.keys() & table.unsuited.keys():
        return
    stems = {match[1] if (match := _SERIAL.fullmatch(n)) else None for n in table.names[1:]}
    numbered_columns = None not in stems and len(stems) <= len(table.names) / 2
    features = sum(bool(_FEATURE_ID.fullmatch(label)) for label in labels) > len(labels) / 2
    samples = all(_SAMPLE_NAME.fullmatch(name) for name in table.names[1:])
    if (
        features
        or samples
        or _FEATURE_LABEL.fullmatch(table.names[0])
        or (numbered_columns and len(first) > len(table.names))
    ):
        table.notes.append(_HINT)
        table.faults = {j: f"{fault} Or, {_HINT}." for j, fault in table.faults.items()}
