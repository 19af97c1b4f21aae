"""--adjust: reading the covariates, and setting them apart from the features.

Each cell is read by itself: a word is a category, and a number is a quantity. In a private job only
the header can make this fail.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from fedsparse.admission import dictionary
from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.formats import numbers
from fedsparse.observer import Observer
from fedsparse.protocol import limits
from fedsparse.protocol.dictionary import Variable
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import COVARIATES, Cell, Table
from fedsparse.text import counted, listing
from fedsparse.trusted.policy import Policy

_LISTED_NAMES = 12
# A number has the code 0. Codes stay under 2^31, so that a person's mean of one code is that code.
_GAP, _FIRST_WORD, _CODES = 1, 2, 2**31


def set_apart(table: Table, job: Job, policy: Policy | None = None) -> Table:
    """The table with its `covariates`, and with their columns barred from being features."""
    spellings = {name: spellings_of(name, job, policy) for name in job.adjust}
    if not job.adjust or table.covariates:
        return table
    covariates, own, doubts = {}, list[int](), list(table.doubts)
    for name, known in spellings.items():
        source, position = _locate(table, name, known)
        own += [position] if source is table else []
        covariates[name], misfit = _read(source, position, _variable(name, job))
        if misfit and job.privacy is None:
            raise misfit.error
        doubts += [misfit.warning] if misfit else []
    faults = {
        j: f"{table.names[j]!r} is a covariate (--adjust), so it cannot be a feature too. Take it "
        "out of --adjust, or out of the dictionary."
        for j in own
    }
    return replace(
        table,
        covariates=covariates,
        unsuited=table.unsuited | dict.fromkeys(own, COVARIATES),
        faults=table.faults | faults,
        worded={j: words for j, words in table.worded.items() if j not in own},
        doubts=doubts,
    )


def encoded(table: Table) -> Array | None:
    """As a sealed table holds them."""
    if not table.covariates:
        return None
    code = cache(_code)
    columns = list(table.covariates.values())
    codes = [[0 if isinstance(cell, float) else code(cell) for cell in own] for own in columns]
    quantities = [[cell if isinstance(cell, float) else 0 for cell in own] for own in columns]
    return np.array([*codes, *quantities], np.float64).T


def tell(table: Table, observer: Observer, fate_of_gaps: str) -> None:
    """How each covariate was read. This goes by the rows, so it is for the operator alone."""
    for name, cells in table.covariates.items():
        levels = {cell for cell in cells if isinstance(cell, str)}
        is_quantity = any(isinstance(cell, float) for cell in cells)
        if levels and is_quantity:
            observer.warning(
                f"the covariate {name!r} holds both numbers and words, such as "
                f"{min(levels)!r:.60}. The numbers are taken as a quantity, and each word as a "
                "category. If that is wrong, correct the words, or give levels in a --dictionary."
            )
        elif is_quantity:
            observer.notice(
                f"adjusting for {name!r} as a quantity; levels in a --dictionary would make its "
                "numbers categories"
            )
        elif levels:
            observer.notice(f"adjusting for {name!r} as a category: {listing(sorted(levels))}")
        if gaps := sum(cell is None for cell in cells):
            say = observer.warning if gaps > len(cells) / 2 else observer.notice
            say(f"{name!r} has {counted(gaps, 'missing value')}, {fate_of_gaps}")


def _code(word: str | None) -> int:
    if word is None:
        return _GAP
    digest = hashlib.sha256(word.encode(errors="surrogatepass")).digest()
    return _FIRST_WORD + int.from_bytes(digest) % (_CODES - _FIRST_WORD)


def _variable(name: str, job: Job) -> Variable | None:
    return next((each for each in job.dictionary if key(each.name) == key(name)), None)


def spellings_of(name: str, job: Job, policy: Policy | None = None) -> list[str]:
    """Those that the policy allows. The file does not enter, or a refusal would tell of it."""
    variable = _variable(name, job)
    spellings = [name, *(variable.aliases if variable else ())]
    if policy is None or policy.columns is None:
        return spellings
    allowed = [each for each in spellings if key(each) in keys(policy.columns)]
    policy.check_columns(allowed or [name])
    return allowed


def _locate(table: Table, name: str, spellings: Sequence[str]) -> tuple[Table, int]:
    """The table that holds it, and its position there."""
    # A text file's labels are columns of it too, and which they are goes by their cells.
    beside = {} if table.cells_in else table.labels
    for own, labels in beside.items():
        if key(own) in keys(spellings):
            return _as_table(table, own, list(labels)), 0
    found = table.find(spellings, required=False, names_only=True)
    if len(found) > 1:
        raise InputError(
            f"{table.source}: {listing(table.names[j] for j in found)} all stand for the covariate "
            f"{name!r}. Rename or delete all but one of them."
        )
    if not found:
        raise InputError(
            f"{table.source}: there is no column {name!r} for --adjust. Pick from "
            f"{listing([*beside, *table.names], _LISTED_NAMES)}, or rename this file's column."
        )
    return table, found[0]


def _as_table(table: Table, name: str, labels: Sequence[object]) -> Table:
    """What a format says of each sample. Its text is a category, even where it spells a number."""
    values = [float(x) if isinstance(x, int | float) else math.nan for x in labels]
    texts = ("" if x is None or isinstance(x, int | float) else str(x).strip() for x in labels)
    words = np.array(["" if x.casefold() in numbers.MISSING else x for x in texts], numbers.TEXT)
    column = np.array(values, np.float64)[:, None]
    return Table(table.source, [name], column, table.places, table.sample_word, worded={0: words})


def _read(
    table: Table, position: int, variable: Variable | None
) -> tuple[list[Cell], dictionary.Misfit | None]:
    words, misfit = table.words_in(position), None
    if variable and (variable.levels or variable.low is not None or variable.high is not None):
        column = dictionary.Column(table, position, variable, Observer())
        features, words, misfit = column.features(), {}, column.misfit
        values = features[:, 0]
        if variable.levels:
            # Two levels give one feature, which is 1 for the second.
            places = values if features.shape[1] == 1 else features.argmax(axis=1)
            present = np.flatnonzero(~np.isnan(values)).tolist()
            words = {row: variable.levels[int(places[row])].name for row in present}
    else:
        if position not in table.worded:
            table.require_readable([position])
        codes = variable.missing if variable else ()
        values = numbers.without(base.dense(base.take(table.values, [position]))[:, 0], codes)
        words = {row: word for row, word in words.items() if key(word) not in keys(codes)}
    if (beyond := np.abs(values) > limits.COVARIATE_SIZE).any():
        place = table.locate(int(beyond.argmax()), position)
        fault = f"the value in {place} is infinite or beyond {limits.COVARIATE_SIZE:g}."
        error = InputError(f"{table.source}: {fault} Correct it or leave the cell empty.")
        misfit = dictionary.Misfit(error, f"{fault} It counts as missing.")
    cells: list[Cell] = [x if abs(x) <= limits.COVARIATE_SIZE else None for x in values.tolist()]
    for row, word in words.items():
        cells[row] = key(word) or None
    return cells, misfit
