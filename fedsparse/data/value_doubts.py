"""Columns whose values suggest that they are not the quantities that they seem.

Each is a guess from the site's own rows, so it only warns the site's operator.
"""

from collections.abc import Iterator, Sequence
from shlex import quote

import numpy as np

from fedsparse.admission.dictionary import how_to_mark
from fedsparse.arrays import Array
from fedsparse.protocol.job import Job
from fedsparse.tables import base
from fedsparse.tables.base import Compact, Mask, Values
from fedsparse.tables.packed import Packed
from fedsparse.tables.table import Table
from fedsparse.text import as_list, listing

# Fewer rows than this show too little. Only so many cells, and columns one by one, are looked at.
_FEWEST_ROWS, _MOST_CELLS, _MOST_COLUMNS = 20, 2**21, 3000
# Logarithms of counts stay below this.
_LARGEST_LOGARITHM = 25
# Zeros are far from a column's other values if the least of those, and their mean, lie so many of
# their standard deviations above zero. The column must have so many distinct values.
_LEAST_APART, _MEAN_APART, _DISTINCT = 1.5, 4, 10
# Intensities are far from zero in another way: the least is so large, and further from 1 than from
# the greatest, in logarithms. So many columns must be like that, and hold this share of all zeros.
_LEAST_INTENSITY, _FEWEST_INTENSITIES, _SHARE_OF_ZEROS = 100, 3, 0.8
# What is left of a zero is below this share of the table's usual values.
_ROUNDING = 1e-14
# Where more of all cells than this are zero, zeros are what such a table holds.
_USUAL_ZEROS = 0.5
# Codes for categories are 3 to 7 whole numbers in a run, each of at least this share of the rows.
_CATEGORIES, _RAREST_CATEGORY = range(3, 8), 0.01
# Whole numbers are taken for identifiers if measurements of their range would have had this many
# ties, and they have none.
_EXPECTED_TIES = 10
# Two people are the same if they differ at under this share of so many variants that are common.
_SAME_PERSON, _FEWEST_VARIANTS, _COMPARED_VARIANTS, _MOST_PEOPLE = 0.05, 100, 500, 2000


def about(table: Table, chosen: Sequence[int], job: Job) -> Iterator[str]:
    chosen = [j for j in chosen[:_MOST_COLUMNS] if j not in table.faults]
    if not chosen or not len(table.values):
        return
    if isinstance(table.values, Packed):
        yield from _typed_twice(table, base.take(table.values, chosen[:_COMPARED_VARIANTS]))
        return
    sample = next(base.blocks(base.take(table.values, chosen), _MOST_CELLS))
    sample, names = (
        np.where(np.abs(sample) < 1e100, sample, np.nan),
        [table.names[j] for j in chosen],
    )
    if job.transform:
        yield from _logged_already(sample, job.transform)
    if isinstance(table.values, Compact):
        return
    plain = len(sample) >= _FEWEST_ROWS and not job.transform
    yield from _zeros_for_gaps(sample, names, job, plain=plain)
    yield from _rounding_errors(sample, names)
    if plain:
        # A dictionary that gives a range says that the column is a quantity.
        ranged = {each.name for each in job.dictionary if None not in (each.low, each.high)}
        yield from _categories(np.where(np.isin(names, list(ranged)), np.nan, sample), names)
        yield from _identifiers(sample, names)


def _present(sample: Array, names: list[str], suspects: Mask) -> Iterator[tuple[str, Array]]:
    return ((names[j], sample[~np.isnan(sample[:, j]), j]) for j in np.flatnonzero(suspects))


def _logged_already(sample: Array, transform: str) -> Iterator[str]:
    values = sample[sample > 0]
    fractional = np.count_nonzero(values != np.rint(values))
    if fractional > len(values) / 2 and values.max() < _LARGEST_LOGARITHM:
        yield (
            f"these values are not whole and none is above {values.max():.3g}, so they may be "
            f"logarithms already, which --transform {transform} would take again. If all sites' "
            "are, drop --transform. Otherwise give this site's counts, which an .h5ad file may "
            "hold under --layer or --raw; in `run`, write --for SITE:layer=NAME."
        )


def _zeros_for_gaps(sample: Array, names: list[str], job: Job, *, plain: bool) -> Iterator[str]:
    zeros = np.count_nonzero(sample == 0, axis=0)
    least, greatest = base.extremes(np.where(sample == 0, np.nan, sample))
    far = (zeros > 0) & (least >= _LEAST_INTENSITY) & (least**2 > greatest)
    enough = far.sum() >= (_FEWEST_INTENSITIES if not plain else _DISTINCT)
    undetected = enough and zeros[far].sum() > _SHARE_OF_ZEROS * zeros.sum()
    far &= undetected
    for j in np.flatnonzero(zeros) if plain and np.mean(sample == 0) <= _USUAL_ZEROS else ():
        rest = sample[np.nan_to_num(sample[:, j]) != 0, j]
        if len(np.unique(rest)) >= _DISTINCT:
            spread = rest.std()
            far[j] |= rest.min() > _LEAST_APART * spread and rest.mean() > _MEAN_APART * spread
    if found := [names[j] for j in np.flatnonzero(far)]:
        everywhere = len(found) > _DISTINCT or (undetected and not zeros[~far].any())
        entries = ["0"] if everywhere else [f"{name}:0" for name in found]
        yield (
            f"{listing(found)} hold zeros far below their other values. If 0 means not measured or "
            f"not detected, {how_to_mark(entries, job)}."
        )


def _rounding_errors(sample: Array, names: list[str]) -> Iterator[str]:
    least, greatest = base.extremes(sample)
    sizes = np.nan_to_num(np.fmax(-least, greatest))
    tiny = (sizes > 0) & (sizes < _ROUNDING * min(np.quantile(sizes, 0.75), 1))
    # A quantity in too large a unit is positive, and varies.
    if found := [names[j] for j in np.flatnonzero(tiny & ((least <= 0) | (least == greatest)))]:
        yield (
            f"{listing(found)} hold nothing above {sizes[tiny].max():.2g}, as where zeros were "
            "computed. Scaling makes such a column as weighty as any. If they are zeros, pass "
            f"--exclude {quote(as_list(found))}."
        )


def _categories(sample: Array, names: list[str]) -> Iterator[str]:
    found, coarse, (least, greatest) = [], 0, base.extremes(sample)
    suspects = np.isin(least, (0, 1)) & (greatest <= _CATEGORIES.stop)
    for name, column in _present(sample, names, suspects):
        levels, counts = np.unique(column, return_counts=True)
        if len(levels) in _CATEGORIES and (np.diff(levels) == 1).all():
            coarse += 1
            found += [name] * bool(counts.min() >= _RAREST_CATEGORY * len(column))
        # Where most columns are like that, they are genotypes, ratings or small counts.
        if coarse > min(len(names) / 2, _DISTINCT):
            return
    if found:
        yield (
            f"{listing(found)} hold a few whole numbers, and are used as quantities. If they are "
            "codes for categories, give their levels in a --dictionary, or pass --exclude."
        )


def _identifiers(sample: Array, names: list[str]) -> Iterator[str]:
    found, whole = [], (np.isnan(sample) | (sample == np.rint(sample))).all(axis=0)
    least, greatest = base.extremes(sample)
    for name, column in _present(sample, names, whole & (greatest - least >= _FEWEST_ROWS - 1)):
        if len(column) >= _FEWEST_ROWS and len(np.unique(column)) == len(column):
            ties = len(column) ** 2 / (2 * (np.ptp(column) + 1))
            found += [name] * bool(ties > _EXPECTED_TIES or (np.diff(column) > 0).all())
    if found:
        yield (
            f"{listing(found)} hold whole numbers that are all different, as identifiers do, and "
            "are used as features. If they are no measurements, pass --exclude."
        )


def _typed_twice(table: Table, genotypes: Values) -> Iterator[str]:
    doses = next(base.blocks(genotypes, _MOST_PEOPLE * genotypes.shape[1])).astype(np.float32)
    # People mostly agree at a rare variant in any case.
    means = np.nansum(doses, axis=0) / np.maximum(np.sum(~np.isnan(doses), axis=0), 1)
    doses = doses[:, np.abs(means - 1) < 0.8]
    if doses.shape[1] < _FEWEST_VARIANTS:
        return
    present, doses = (~np.isnan(doses)).astype(np.float32), np.nan_to_num(doses)
    compared, squares = present @ present.T, doses**2 @ present.T
    distances = squares + squares.T - 2 * doses @ doses.T
    same = np.triu((compared >= _FEWEST_VARIANTS) & (distances < _SAME_PERSON * compared), 1)
    if same.any():
        people, (first, second) = table.labels_in("IID"), np.argwhere(same)[0]
        yield (
            f"{np.count_nonzero(same.any(axis=0)):,} row(s) have the genotypes of an earlier one, "
            f"as {people[second]!r:.60} has those of {people[first]!r:.60}. A person who was typed "
            "twice can become a component, and --epsilon covers such a person less. Keep one row "
            "for each, as plink2 --king-cutoff 0.35 --make-bed does."
        )
