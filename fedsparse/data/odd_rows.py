"""Rows that exact sums give away through a gap, or through a value with unusual decimals.

Most measurements have few decimals, so their products have few too. The decimals beyond those come
from the odd cells alone, and give the sum of the rows that hold them: see "Fractional parts" in
docs/threat-model.md. A site can see such rows in its own file.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import Array
from fedsparse.tables import base
from fedsparse.tables.base import Mask, Values
from fedsparse.tables.packed import Packed

_MOST_DECIMALS = 4
# A column's usual decimals are the fewest that suffice for this share of its first values.
_USUAL_SHARE = 0.8
_SAMPLED_ROWS, _SAMPLED_CELLS = 1000, 2**19
# So few odd values can be told apart by their decimals, even if they differ from each other.
_FEW_ODD_VALUES = 4
# This bounds the time on wide tables. The columns with the fewest odd cells are looked at.
_MOST_COLUMNS = 200
# A value is a whole number of steps but for its own rounding, in single or double precision.
_SINGLE_ERROR, _DOUBLE_ERROR = 2e-7, 1e-13


@dataclass(frozen=True)
class Exposure:
    rows: int
    """How many rows are singled out, at least."""
    columns: NDArray[np.intp]
    """The columns whose odd cells do that."""


def by_gaps(table: Values) -> Exposure:
    columns, marks = _gaps(table)
    return _exposure(marks, columns, np.zeros(len(marks), np.bool_))


def _gaps(table: Values) -> tuple[NDArray[np.intp], Mask]:
    """Columns that have gaps, and for every row which of them it lacks."""
    columns = _with_fewest(len(table) - base.counts(table))
    if not len(columns):
        return columns, np.zeros((len(table), 0), np.bool_)
    blocks = base.blocks(base.take(table, columns))
    return columns, np.vstack([np.isnan(block) for block in blocks])


def by_decimals(table: Values) -> Exposure:
    """The further rows that odd values single out, by themselves or together with the gaps."""
    nobody = Exposure(0, np.empty(0, np.intp))
    if isinstance(table, Packed):
        return nobody
    steps = usual_steps(table)
    if np.count_nonzero(steps) < 2:
        return nobody
    counts = base.total(table, lambda values, j: is_odd(values, steps[j]))
    if not counts.any():
        return nobody
    # The attack reads other columns' values off their whole steps, so some must have only those.
    least, greatest = base.extremes(table)
    if not ((steps > 0) & (counts == 0) & (greatest > least)).any():
        return nobody
    # A column of zeros and a few other values has no usual decimals.
    nonzero = base.total(table, lambda values, _: values != 0)
    columns = _with_fewest(np.where(nonzero > counts, counts, 0))
    if not len(columns):
        return nobody
    values = base.dense(base.take(table, columns))
    marks = is_odd(values, steps[columns])
    few = counts[columns] <= _FEW_ODD_VALUES
    # Many cells with the same odd value, such as an imputed mean, act as gaps do.
    alike = np.array(
        [len(np.unique(v[odd])) == 1 for v, odd in zip(values.T, marks.T, strict=True)]
    )
    alone = np.asarray(marks[:, few].any(axis=1))
    columns, marks = columns[few | alike], marks[:, few | alike]
    gap_columns, gaps = _gaps(table)
    both = _exposure(np.hstack([marks, gaps]), np.r_[columns, gap_columns], alone)
    further = both.rows - _exposure(gaps, gap_columns, np.zeros_like(alone)).rows
    return Exposure(further, np.intersect1d(both.columns, columns)) if further > 0 else nobody


def usual_steps(table: Values) -> Array:
    """For each column, 10 to the power of its usual decimals, or 0 if it has too many."""
    sample = next(base.blocks(table, _SAMPLED_CELLS))[:_SAMPLED_ROWS]
    present, found = np.count_nonzero(~np.isnan(sample), axis=0), np.zeros(table.shape[1])
    for steps in 10.0 ** np.arange(_MOST_DECIMALS + 1):
        left = np.flatnonzero(found == 0)
        odd = np.count_nonzero(is_odd(sample[:, left], steps), axis=0)
        found[left[odd <= (1 - _USUAL_SHARE) * present[left]]] = steps
    return found


def is_odd(values: Array, steps: Array | float) -> Mask:
    counted = values * steps
    with np.errstate(over="ignore"):
        error = np.where(values.astype(np.float32) == values, _SINGLE_ERROR, _DOUBLE_ERROR)
    return np.asarray(np.abs(counted - np.rint(counted)) > error * np.abs(counted))


def _with_fewest(counts: Array) -> NDArray[np.intp]:
    columns = np.flatnonzero(counts)
    return np.sort(columns[np.argsort(counts[columns], kind="stable")[:_MOST_COLUMNS]])


def _exposure(marks: Mask, columns: NDArray[np.intp], alone: Mask) -> Exposure:
    """Each column of `marks` is a set of rows whose sum is disclosed, as is the sum of all rows.

    Adding and subtracting those sums isolates a row just if its leverage among them is one.
    """
    if not len(columns):
        return Exposure(0, columns)
    packed = np.packbits(marks, axis=1)
    _, first, which, repeats = np.unique(
        packed, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    sets = np.c_[np.ones(len(first)), marks[first]]
    weights = sets @ np.linalg.pinv(sets.T @ sets, rtol=1e-11, hermitian=True)
    isolated = (repeats == 1) & ((weights * sets).sum(axis=1) > 1 - 1e-6)
    rows = isolated[which.ravel()] | alone
    needed = (np.abs(weights[isolated, 1:]) > 1e-6).any(axis=0) | marks[alone].any(axis=0)
    return Exposure(int(rows.sum()), columns[needed])
