"""Numbers that seem to stand for a missing value: 999, 77 and 99, or -1 and -3 among counts."""

from collections.abc import Iterator, Sequence
from shlex import quote

import numpy as np

from fedsparse.arrays import Array
from fedsparse.tables import base
from fedsparse.tables.table import Table
from fedsparse.text import listing

# One cell of these is suspect. Those of surveys, as for "refused" and "do not know", must repeat.
_USUAL = {99, 999, 999.9, 9999, 99999, 999999, -9, -99, -999, -9999, -99999}
_OF_SURVEYS = {int(digit * count) for digit in "789" for count in range(1, 7)}
_OF_SURVEYS |= {10**power - less for power in range(2, 7) for less in (2, 3, 4)}
_HIGH = {code for code in _USUAL | _OF_SURVEYS if code > 0}
_SURELY_MISSING = -999
# Among more columns than this, some count is bound to end on a code.
_MANY_COLUMNS, _OF_THE_SIGNED = 100, 0.25
_MOST_NEGATIVE_CODES, _FEWEST_OTHERS, _FEWEST_REPEATS = 5, 3, 3


def about(table: Table, chosen: Sequence[int]) -> Iterator[str]:
    values, wide = base.dense(table.values), len(chosen) > _MANY_COLUMNS
    least, greatest = base.extremes(values)
    whole = (least < 0) & (least == np.rint(least))
    suspects = np.flatnonzero(whole | np.isin(greatest, [*_HIGH, *_USUAL]))
    columns = {j: values[np.isfinite(values[:, j]), j] for j in np.intersect1d(suspects, chosen)}
    found = {j: _high(own, wide) | _negative(own, wide) for j, own in columns.items() if len(own)}
    # Among many columns that are signed, one is bound to have a gap below zero.
    signed = [j for j in found if least[j] < 0]
    if sum(bool(found[j]) for j in signed) < _OF_THE_SIGNED * len(signed):
        found = {j: {c for c in own if c > 0 or c in _USUAL} for j, own in found.items()}
    # A code that is plain in one column is one in the others too, if they have no other negatives.
    known = {code for codes in found.values() for code in codes if code < 0}
    for j, own in columns.items() if known else ():
        below = set(own[own < 0].tolist())
        found[j] |= below if below <= known and -least[j] < greatest[j] else set()
    if not (found := {j: codes for j, codes in found.items() if codes}):
        return
    codes, entries = sorted(set().union(*found.values()), key=abs), []
    for code in codes:
        holders = [j for j in found if code in found[j]]
        others = np.setdiff1d(chosen, holders)
        # Elsewhere it may be a measurement, here or at another site.
        possible = ((least[others] <= code) & (code <= greatest[others])).any() and not wide
        entries += [f"{table.names[j]}:{code:g}" for j in holders] if possible else [f"{code:g}"]
    held = ", ".join(f"{code:g}" for code in codes)
    yield (
        f"{listing(table.names[j] for j in found)} hold {held}, apart from their other values. If "
        f"that means missing, pass --na={quote(','.join(entries))}."
    )


def _high(column: Array, wide: bool) -> set[float]:
    """The greatest values, if they are codes and further from the rest than that is wide."""
    levels, counts = np.unique(column[column >= 0], return_counts=True)
    top = len(levels)
    while top and levels[top - 1] in _HIGH:
        top -= 1
    for start in range(max(top, 1), len(levels)):
        codes, cells = set(levels[start:].tolist()), counts[start:].sum()
        # Answers are numbered in a run. One from 0 may be a count, with a chance gap in its tail.
        in_a_run = levels[0] in (0, 1) and (np.diff(levels[:start]) == 1).all()
        categories = in_a_run and levels[start] - levels[start - 1] > (1 if levels[0] else 3)
        apart = levels[start] - levels[start - 1] > levels[start - 1] - levels[0]
        if codes & _USUAL:
            enough = cells > wide
        else:
            enough = cells >= _FEWEST_REPEATS and not wide
            apart = apart if levels[start] > 9 else categories
        if apart and enough and counts[:start].sum() >= _FEWEST_OTHERS:
            return codes
    return set()


def _negative(column: Array, wide: bool) -> set[float]:
    """A few whole numbers below zero that do not carry on the run of the other values."""
    (codes, counts), rest = np.unique(column[column < 0], return_counts=True), column[column >= 0]
    if not len(codes):
        return set()
    lowest, above = codes[0], column[column > codes[0]]
    apart = len(above) >= _FEWEST_OTHERS and above.min() - lowest > np.ptp(above)
    usual = {lowest} if lowest in _USUAL and (apart or lowest <= _SURELY_MISSING) else set()
    few = len(codes) <= _MOST_NEGATIVE_CODES and (codes == np.rint(codes)).all()
    if not few or len(rest) < _FEWEST_OTHERS:
        return usual
    if _USUAL.issuperset(codes.tolist()):
        return set(codes.tolist())
    repeated = counts.sum() >= max(_FEWEST_REPEATS, 2 * len(codes))
    if wide or not repeated or -lowest == rest.max():
        return usual
    alone = ~np.isin(codes + 1, column)
    gap = (counts[alone] >= _FEWEST_REPEATS).any()
    # A measurement that may be negative thins out towards its end, and does so gradually.
    zeros, commonest = np.count_nonzero(rest == 0), np.unique(rest, return_counts=True)[1].max()
    piled = counts.max() > 2 * (zeros + _FEWEST_REPEATS)
    cliff = 2 * zeros > commonest and rest.max() > -3 * lowest and counts[-1] < zeros / 3
    return set(codes.tolist()) if gap or piled or cliff else usual
