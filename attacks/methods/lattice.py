"""Whole rows from a matrix of whole numbers.

A is the table in whole numbers with a column of ones in front, and G = A'A. If v is whole and
v'Gv = 1, then Av is whole and of length one, so it picks a single row, and Gv is that row.
Such v are short vectors of a lattice, which LLL reduction looks for (Lenstra, Lenstra and Lovasz,
doi:10.1007/BF01457454).
"""

from collections.abc import Callable

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.methods.reduction import Basis
from fedsparse.attacks.methods.remainder import Remainder, off_whole

MOST_COLUMNS = 220
"""Beyond this, a reduction takes longer than an audit should."""
# Columns beyond the number of rows make it likely that every row has its v.
_SPARE_COLUMNS = 25
# A whole column that varies has a scatter of at least a half.
_VARIES = 0.1
_NOT_WHOLE = 0.25
# For each column, the share of the largest eigenvalue that is only rounding.
_ROUNDING = 1e-13
_LARGEST_EXACT = 2**52
# How much a vector's length counts against the size of its entries. No one weight suits all tables:
# the least is the quickest on genotypes, and values with decimals can need the others.
WEIGHTS = (1e4, 1e5, 1e6)


def usable(table: Remainder) -> int:
    return int(np.count_nonzero(table.exact & (table.scatter > _VARIES)))


def rows(table: Remainder, reduce: Callable[[Basis], Basis]) -> Array:
    """The rows that the first successful weight gives."""
    # Columns of little spread give a lattice in which the unit vectors are easiest to find.
    order = np.argsort(np.where(table.exact & (table.scatter > _VARIES), table.scatter, np.inf))
    columns = order[: min(usable(table), table.rows + _SPARE_COLUMNS, MOST_COLUMNS)]
    products = table.products(columns)
    # The sums alone can make a column seem whole. Its products with the others then are not.
    stray = off_whole(products[columns]) > _NOT_WHOLE
    kept = np.ones(len(columns), np.bool_)
    while (counts := stray[:, kept].sum(axis=1) * kept).any():
        kept[counts.argmax()] = False
    columns, products = columns[kept], products[:, kept]
    products = np.c_[table.sums, products]
    gram = np.rint(np.vstack([np.r_[table.rows, table.sums[columns]], products[columns]]))
    values, vectors = np.linalg.eigh(gram)
    floor = _ROUNDING * len(gram) * values[-1]
    if not len(columns) or values[0] < -floor or values[-1] > _LARGEST_EXACT:
        return np.empty((0, len(products)))
    values, vectors = values[values > floor], vectors[:, values > floor]
    for weight in WEIGHTS:
        # The vector for v is a weighted square root of G times v, followed by v itself.
        basis = np.c_[np.rint(weight * vectors * np.sqrt(values)), np.eye(len(gram))]
        picked = _rows_among(reduce(basis.astype(np.int64).tolist()), gram)
        # Weights matter where some v give Av = 0, which makes the lattice lopsided.
        if len(picked) or len(values) == len(gram):
            break
    # The shortest real v with the same image magnifies the other columns' errors least.
    return np.asarray(picked @ (vectors / values) @ vectors.T @ products.T)


def _rows_among(basis: Basis, gram: Array) -> Array:
    """Gv for each v of the reduced basis with v'Gv = 1, worked out in exact whole numbers."""
    reduced = np.array(basis, object)[:, -len(gram) :]
    images = reduced @ gram.astype(np.int64).astype(object)
    picked = images[((images * reduced).sum(axis=1) == 1) & (np.abs(images[:, 0]) == 1)]
    return np.unique((picked * picked[:, :1]).astype(np.float64), axis=0)
