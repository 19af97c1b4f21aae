"""Least squares of every column on the covariates. NaN marks a gap.

Each column is fitted on the rows that have a value in it, and its gaps stay gaps.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import InputError
from fedsparse.preparation import site_centring
from fedsparse.protocol import limits
from fedsparse.protocol.adjustment import Adjustment, Design, Term
from fedsparse.protocol.job import Job
from fedsparse.secure_sum.exact_rows import Integers, as_doubles, exact_products
from fedsparse.tables import base
from fedsparse.tables.adjusted import less_fitted
from fedsparse.tables.base import Mask, Places, Values
from fedsparse.tables.columns import key
from fedsparse.tables.table import Cell, Table
from fedsparse.text import listing
from fedsparse.trusted.people import averaged

DETERMINED = 1e-10
"""The terms determine a column, or a later term, if they leave under this share of its squares."""
_BLOCK_CELLS = 2**21
# Sums give a row away where it alone decides this much of its own fitted value.
_MOST_LEVERAGE = 0.99


def terms_of(table: Table, job: Job) -> tuple[Term, ...]:
    """A dictionary's levels are all listed, so as not to tell which of them this table has."""
    agreed = {key(each.name): each.levels for each in job.dictionary}
    terms = []
    for name, cells in table.covariates.items():
        levels = {cell for cell in cells if isinstance(cell, str)}
        if any(len(level) > limits.LEVEL_LENGTH for level in levels):
            raise InputError(f"{table.source}: a category of {name!r} is too long. Shorten it.")
        levels |= {key(level.name) for level in agreed.get(key(name), ())}
        terms += [Term(covariate=name)] * any(isinstance(cell, float) for cell in cells)
        terms += [Term(covariate=name, level=level) for level in sorted(levels)]
    require_few(terms, table.source)
    return tuple(terms)


def require_few(terms: Sequence[Term], whose: str) -> None:
    if len(terms) > limits.TERMS:
        names = [term.covariate for term in terms]
        raise InputError(
            f"{whose}: the covariates have {len(terms):,} categories and quantities, and at most "
            f"{limits.TERMS} can be fitted. Group the categories of "
            f"{max(dict.fromkeys(names), key=names.count)!r}, or take it out of --adjust."
        )


def design_matrix(table: Table, terms: Sequence[Term]) -> Array:
    """A row for each of the table's, or each person. A cell that fits no term is a gap."""
    matrix = np.full((len(table.values), len(terms)), np.nan)
    for name, cells in table.covariates.items():
        places = {term.level: j for j, term in enumerate(terms) if term.covariate == name}
        if (quantity := places.pop(None, None)) is not None:
            matrix[:, quantity] = [cell if isinstance(cell, float) else np.nan for cell in cells]
        found = np.array([places.get(c, -1) if isinstance(c, str) else -1 for c in cells])
        for place in places.values():
            matrix[:, place] = np.where(found < 0, np.nan, found == place)
    return base.dense(averaged(matrix, table.people.owners)) if table.people else matrix


def unknown_cells(covariates: Mapping[str, Sequence[Cell]], terms: Sequence[Term]) -> str:
    """The covariates that hold a category, or a number, for which there is no term."""
    known = {(term.covariate, term.level) for term in terms}
    return listing(
        name
        for name, cells in covariates.items()
        if {(name, c if isinstance(c, str) else None) for c in cells if c is not None} - known
    )


def centred(design: Array, means: Sequence[float] | Array) -> Array:
    return np.asarray(np.nan_to_num(design - means))


def centres(design: Array, pooled: Design, job: Job) -> Array:
    """Those of the terms at one site."""
    return site_centring.own_means(design) if job.within_sites else np.array(pooled.means)


def normal_equations(values: Values, design: Array, with_gaps: Places) -> tuple[Integers, Integers]:
    """The `gram` and `products` of the message of that name, with no rounding between rows."""
    regressors = np.column_stack([np.ones(len(design)), design])
    first, second = np.triu_indices(regressors.shape[1])
    gram = np.zeros((len(first), 1 + len(with_gaps)), object)
    products, start = np.zeros((regressors.shape[1], values.shape[1]), object), 0
    rows = max(_BLOCK_CELLS // len(first), 1)
    for block in base.blocks(values, min(rows * values.shape[1], base.MOST_EXPANDED // 2)):
        own, start = regressors[start : start + len(block)], start + len(block)
        present = np.column_stack([np.ones(len(block)), ~np.isnan(block.take(with_gaps, axis=1))])
        gram += exact_products(own[:, first] * own[:, second], present)
        products += exact_products(own, block)
    return gram, products


class Sweep:
    """Gauss and Jordan's elimination, for all columns at once (Goodnight, 1979).

    It calls no BLAS, so every machine gets the same bits, and `ledger verify` can insist on them.
    """

    def __init__(self, gram: Array, products: Array, with_gaps: Places) -> None:
        first, second = self._pairs = np.triu_indices(len(products))
        self._matrices = np.zeros((gram.shape[1], len(products), len(products)))
        self._matrices[:, first, second] = self._matrices[:, second, first] = gram.T
        self._pattern = np.zeros(products.shape[1], np.intp)
        self._pattern[np.asarray(with_gaps, np.intp)] = range(1, gram.shape[1])
        self._floors = DETERMINED * self._matrices[0].diagonal()
        self._products = products.copy()

    def _eliminate(self, place: int) -> Array:
        """Gives the sum of squares that this regressor explains of each column."""
        matrices, products = self._matrices, self._products
        pivots = matrices[:, place, place]
        pivots = np.where(pivots > self._floors[place], pivots, np.inf)
        row, solved = matrices[:, place] / pivots[:, None], products[place] / pivots[self._pattern]
        column, explained = matrices[:, :, place].copy(), solved * products[place]
        matrices -= column[:, :, None] * row[:, None, :]
        products -= column[self._pattern].T * solved
        matrices[:, place], products[place] = row, solved
        return np.asarray(explained)

    def within(self) -> tuple[Array, Array]:
        """The same equations for rows that are centred on their own means."""
        self._eliminate(0)
        self._matrices[:, 0] = self._products[0] = 0
        return self._matrices[:, *self._pairs].T, self._products

    def solve(self) -> tuple[Array, Array]:
        """The slopes, and the sum of squares that they explain of each column."""
        explained = [self._eliminate(place) for place in range(len(self._products))]
        return self._products[1:], sum(explained[1:], np.zeros(self._products.shape[1]))


def adjusted(
    values: Values, design: Array, about: Array, stated: Adjustment, places: Places
) -> Values:
    """`values` are of the run's columns at these places. The terms are taken `about` these."""
    slopes, kept = np.array(stated.coefficients)[:, places], ~np.isin(places, stated.explained)
    return less_fitted(values, centred(design, about), slopes, kept)


def by_own_fit(values: Values, design: Array) -> Values:
    """For a private run, which has no coefficients. Its gaps in a covariate are a category."""
    design = with_gap_indicators(design)
    with_gaps = np.flatnonzero(base.counts(values) < len(values))
    gram, products = map(as_doubles, normal_equations(values, design, with_gaps))
    slopes = Sweep(gram, products, with_gaps).solve()[0]
    return less_fitted(values, design, slopes, np.ones(values.shape[1], bool))


def singled_out(design: Array, among: Array | None = None) -> Mask:
    """The rows whose values follow from the normal equations, by their leverage.

    Each row of the design was centred `among` so many, or else among all.
    """
    lengths = np.linalg.norm(design, axis=0)
    basis, sizes, _ = np.linalg.svd(design[:, lengths > 0] / lengths[lengths > 0], False)
    leverages = (basis[:, sizes**2 > DETERMINED] ** 2).sum(axis=1)
    leverages += 1 / (max(len(design), 1) if among is None else among)
    return np.asarray(leverages > _MOST_LEVERAGE)


def with_gap_indicators(design: Array) -> Array:
    """Centred."""
    gaps = np.isnan(design)
    return about_own_means(np.hstack([design, np.unique(gaps[:, gaps.any(axis=0)], axis=1)]))


def about_own_means(design: Array) -> Array:
    return centred(design, site_centring.own_means(design))
