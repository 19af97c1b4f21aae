"""Rows from the matrix of a run with --centre site.

Each row comes out less its site's means, and up to a sign that a whole site shares. The other
attacks on records rest on the matrix being whole numbers, which it no longer is. These two rest on
one fact instead: if a combination of the columns is 1 in one row of a site of n rows and 0 in all
others, then its centred sum of squares is 1 - 1/n, and its products with the columns are that row.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from fedsparse.arrays import TINY, Array
from fedsparse.attacks.methods import lattice
from fedsparse.attacks.methods.moments import ColumnMoments
from fedsparse.attacks.methods.reduction import Basis
from fedsparse.attacks.methods.remainder import off_whole
from fedsparse.attacks.outcomes import Estimate, UnsettledError
from fedsparse.protocol.session import Standardise

# The data may be in whole units, or have up to three decimals.
_STEPS = (1, 10, 100, 1000)
# A column of the matrix is known if its diagonal entry is right to this share.
_KNOWN = 1e-6
# How near to a whole number a rare value's size, and a site's size from a lattice, must come.
_RARE_MISS, _SIZE_MISS = 1e-10, 1e-5
# A length's rounding error grows with the square of the size that it gives, up to this much.
_WIDEST_MISS = 0.05
# A rare value is sought up to this many steps. Beyond one, the other columns must confirm it, at a
# site of so many rows. Smaller sites' fractions are whole at some decimal by chance.
_LARGEST_RARE_VALUE, _SMALLEST_SITE = 1000, 11
# They confirm it if chance would do so less often than this, as judged on so many other columns.
_CERTAIN, _CONTROL_COLUMNS = 1e-6, 20
# A sum of squares between this and one squared step is about as small as a rare value's.
_RIVAL = 0.1
# Every combination that is not zero has a squared length of at least a half.
_SHORTEST = 0.4
_MOST_CANDIDATES = 2**22
# As in `lattice.py`. The decimals are not known here, so the weights reach further.
_WEIGHTS, _SPARE_COLUMNS, _ROUNDING = (1e4, 1e6, 1e7, 1e8), 25, 1e-13


class CentredTable:
    """A site-centred table as its matrix and its moments describe it, on the columns that vary."""

    def __init__(self, estimate: Estimate, rule: Standardise, moments: ColumnMoments) -> None:
        varies = rule.scales != 0
        self._estimate, self._lengths = estimate, rule.scales[varies] * np.sqrt(rule.rows - 1)
        self.rows, self.squares = round(moments.rows), moments.squares[varies]
        self.has_gaps = moments.rows - moments.counts[varies] > 0.5
        short = np.abs(estimate.diagonal() * self._lengths**2 - self.squares)
        usable = (short <= _KNOWN * self.squares) & (self.squares > 0) & ~self.has_gaps
        self.usable = np.flatnonzero(usable)

    def products(self, columns: NDArray[np.intp]) -> Array:
        """Every column's products with these, in the data's units."""
        block = self._estimate.left @ self._estimate.right[columns].T
        block[columns, np.arange(len(columns))] += self._estimate.shift
        return np.asarray(block * np.outer(self._lengths, self._lengths[columns]))


def rare_values(squares: Array, rows: int, most_steps: int = 1) -> Iterator[tuple[int, float, int]]:
    """The columns in which one row alone may differ from its site, by how much, and its size.

    A difference d at a site of n rows gives the sum of squares d^2 (1 - 1/n), so each n is tried.
    Several ordinary values can mimic that, unless d is a single step.
    """
    sizes = np.arange(2, min(rows, _MOST_CANDIDATES) + 1)
    smallest = np.argsort(squares, kind="stable")[: max(_MOST_CANDIDATES // max(len(sizes), 1), 1)]
    for column in smallest[squares[smallest] > 0].tolist():
        differences = np.sqrt(squares[column] * sizes / (sizes - 1))
        for step in _STEPS:
            counted = differences * step
            fits = (
                (off_whole(counted) < _RARE_MISS) & (counted > 0.5) & (counted < most_steps + 0.5)
            )
            if fits.any():
                yield column, float(differences[fits][0]), int(sizes[fits][0])
                break


def certain_rare_values(squares: Array, rows: int) -> Iterator[tuple[int, float, int]]:
    """Those of a single step. The other columns are the control: where one is as small and holds no
    rare value, the table has finer decimals, and any column may fit by chance."""
    found = list(rare_values(squares, rows))
    for column, difference, size in found:
        if not _has_rivals(squares, round(1 / difference), rows):
            yield column, difference, size


def _has_rivals(squares: Array, step: int, rows: int) -> bool:
    lengths = squares * step**2
    lengths = lengths[(lengths > _RIVAL) & (lengths < 1 - _KNOWN)]
    return not _are_single(lengths, rows).all()


def by_rare_values(table: CentredTable) -> tuple[Array, bool]:
    """The rows, and whether a further column may hold a rare value that nothing rules out."""
    squares, found = table.squares[table.usable], []
    certain = {column for column, *_ in certain_rare_values(squares, table.rows)}
    doubted = len(certain) < len(list(rare_values(squares, table.rows)))
    for column, difference, size in rare_values(squares, table.rows, _LARGEST_RARE_VALUE):
        chance = 0 if column in certain else _chance_of(table, column, difference, size)
        if chance is not None and chance < _CERTAIN:
            found.append(table.products(table.usable[[column]])[:, 0] / difference)
        elif chance is not None:
            doubted = True
    return np.reshape(found, (-1, len(table.squares))), doubted


def _chance_of(table: CentredTable, column: int, difference: float, size: int) -> float | None:
    """That several ordinary values would give as good a row. None if it is no good row.

    A true row is whole in every column once it is multiplied by its site's size. The control is
    the same test on the products of the other columns, which are not said to hold a rare value.
    """
    others = np.delete(table.usable, column)
    if size < _SMALLEST_SITE or len(others) < 2:
        return None
    own = table.products(table.usable[[column]])[others, 0] * size / difference
    like = table.products(others[:_CONTROL_COLUMNS])[others] * size / difference
    own, like = (values[np.abs(values) > _SIZE_MISS] for values in (own, like))
    own_step = next(step for step in _STEPS if off_whole(np.array(difference * step)) < _RARE_MISS)
    steps = round(difference * own_step)
    for step in _STEPS[:-1]:
        if (off_whole(own * step) < _SIZE_MISS).all():
            in_control = np.count_nonzero(off_whole(like * step) < _SIZE_MISS) / max(len(like), 1)
            # Within one site a product is whole anyway, and so divides by the steps this often.
            dividing = math.gcd(steps, step * own_step * size) / steps
            # Equal values are one piece of evidence.
            return float(max(in_control, dividing) ** len(np.unique(np.abs(own).round(3))))
    return None


def by_lattice(table: CentredTable, reduce: Callable[[Basis], Basis]) -> Array:
    """Such combinations are short vectors of a lattice, as in `lattice.py`."""
    order = table.usable[np.argsort(table.squares[table.usable], kind="stable")]
    columns = order[: min(table.rows + _SPARE_COLUMNS, lattice.MOST_COLUMNS)]
    products = table.products(columns)
    if not len(columns):
        return products.T
    values, vectors = np.linalg.eigh((products[columns] + products[columns].T) / 2)
    kept = values > _ROUNDING * len(columns) * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    best, too_short = np.empty((0, root.shape[1])), False
    for weight in _WEIGHTS:
        scaled = np.rint(weight * root)
        if np.abs(scaled).max(initial=0) > 2**52:
            break
        images = _combinations(scaled, reduce) @ root
        for step in _STEPS:
            # With too few decimals, some combinations would be shorter than whole ones can be.
            lengths = np.sum((images * step) ** 2, axis=1)
            if ((lengths > _SIZE_MISS) & (lengths < _SHORTEST)).any():
                continue
            short = lengths[(lengths > _SHORTEST) & (lengths < 1 - 0.5 / table.rows)]
            too_short |= bool(len(short))
            if not _are_single(short, table.rows).all():
                continue  # The others then fit by chance, as in `certain_rare_values`.
            if len(picks := _single_rows(images * step, table.rows)):
                best = max(best, _with_the_rest(picks, images * step, table.rows, reduce), key=len)
        # Weights matter only where some combination is zero, which makes the lattice lopsided.
        if len(best) >= len(root.T) or kept.all():
            break
    if too_short and not len(best):
        raise UnsettledError("some columns seem to single out a row, which it cannot confirm")
    return np.asarray(best @ (root / values[kept]).T @ products.T)


def _combinations(scaled: Array, reduce: Callable[[Basis], Basis]) -> Array:
    """Whole combinations of these rows that are short, and from which the rows can be had back."""
    basis = reduce(np.c_[scaled, np.eye(len(scaled))].astype(np.int64).tolist())
    return np.array(basis, np.float64)[:, -len(scaled) :]


def _with_the_rest(
    picks: Array, images: Array, rows: int, reduce: Callable[[Basis], Basis]
) -> Array:
    """Each row that is found makes the lattice of the others smaller, and easier to reduce."""
    images = images[np.sum(images**2, axis=1) > _SHORTEST]
    while len(picks) < rows:
        # A site's rows add up to zero, so one of each whole site is spare.
        known = _independent(picks)
        inverse = np.linalg.pinv(known)
        rest = images - images @ inverse @ known
        images = _combinations(np.rint(_WEIGHTS[0] * rest), reduce) @ images
        # With two rows of a site left, these are all halves, and must be rounded the same way.
        images -= np.rint(images @ inverse + _SIZE_MISS) @ known
        images = images[np.sum(images**2, axis=1) > _SHORTEST]
        more = _single_rows(distinct(np.vstack([known, images])), rows)
        if len(more) <= len(picks) or not len(images):
            return more if len(more) > len(picks) else picks
        picks = more
    return picks


def _independent(vectors: Array) -> Array:
    """Without those that are combinations of the ones before them."""
    kept = vectors[:1]
    for vector in vectors[1:]:
        outside = vector - np.linalg.lstsq(kept.T, vector)[0] @ kept
        kept = np.vstack([kept, vector]) if outside @ outside > _SIZE_MISS else kept
    return kept


def _single_rows(images: Array, rows: int) -> Array:
    """Those of squared length 1 - 1/n, and the last row of each site that lacks only one.

    Two rows of one site have the product -1/n, which gives their signs, and rows of two sites 0.
    """
    lengths = np.sum(images**2, axis=1)
    single = _are_single(lengths, rows)
    images, sizes, found = images[single], np.rint(1 / (1 - lengths[single])), []
    while len(images):
        overlaps = images @ images[0] * sizes[0]
        same_site = np.abs(overlaps) > 0.5
        signs = -np.sign(overlaps)
        signs[0] = 1
        site = images[same_site] * signs[same_site, None]
        found += [*site, *([-site.sum(axis=0)] if len(site) == sizes[0] - 1 else [])]
        images, sizes = images[~same_site], sizes[~same_site]
    return np.array(found)


def _are_single(lengths: Array, rows: int) -> NDArray[np.bool_]:
    """Which of these squared lengths are 1 - 1/n, for a site of no more than so many rows."""
    sizes = 1 / np.maximum(1 - lengths, 1 / (rows + 1))
    near = off_whole(sizes) < np.minimum(_SIZE_MISS * sizes**2, _WIDEST_MISS)
    return np.asarray(near & (sizes > 1.5) & (sizes < rows + 0.5))


def distinct(rows: Array) -> Array:
    """Without those that repeat another, whatever their signs."""
    units = rows / np.maximum(np.abs(rows).max(axis=0, initial=0), TINY)
    units /= np.maximum(np.linalg.norm(units, axis=1, keepdims=True), TINY)
    return np.asarray(rows[~np.triu(np.abs(units @ units.T) > 1 - _KNOWN, 1).any(axis=0)])
