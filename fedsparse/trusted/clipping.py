"""Turning each row into whole numbers of a bounded length, and adding the rows up exactly.

No step involves a second row. Whole numbers are held in doubles, and every sum and product of them
stays under 2^53, so it is exact in whatever order BLAS takes it.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import TypeAlias, TypeVar

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import Clipped
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.tables.packed import MEANINGS, Packed
from fedsparse.tables.sparse import Sparse
from fedsparse.trusted.cells import Cells, DenseCells, PackedCells, SparseCells
from fedsparse.trusted.differences import Differences
from fedsparse.trusted.ranges import Ranges

ROW, SCORE, SQUARED = 2**16, 2**10, 2**12
"""The lengths to which rows, their scores, and whatever is to be squared are clipped. One row then
adds at most 2^27 to any entry, so the sums over `limits.PRIVATE_ROWS` rows stay exact."""
COUNT = ROW // 3
"""What each row adds to a count. A third lengthens the row by only a twentieth."""
# Rows are taken in blocks that fit the processor's cache. A square pays for larger ones.
BLOCK_CELLS, SQUARED_BLOCK_CELLS = 2**17, 2**21
MOST_ROWS = 2**12
"""In a block of `Cells`, whose sums are then far below their limit of 2^52."""

Rows: TypeAlias = "Values | Differences"
Term = Callable[[Array], Array]
"""From a block of rows to the sum of what each of them adds."""
Block = TypeVar("Block", Array, Cells)


def summed(term: Callable[[Block], Array], blocks: Iterable[Block], no_rows: Block) -> Array:
    with np.errstate(all="ignore"):
        # Starting from no rows gives a site that has none left an answer like any other's.
        total = term(no_rows)
        for block in blocks:
            total += term(block)
    return np.ravel(total)


def blocks_of(table: Rows, places: base.Places, cells: int) -> Iterator[Array]:
    if isinstance(table, Differences):
        return table.take(places).blocks(cells)
    return base.blocks(base.take(table, places), cells)


def _cells_of(table: Rows, places: base.Places, most_rows: int) -> Iterator[Cells]:
    if isinstance(table, Packed):
        levels = np.repeat(MEANINGS[:, None], len(places), axis=1)
        return (PackedCells(*slab, levels) for slab in table.take(places).slabs(most_rows))
    if isinstance(table, Sparse):
        zeros = np.zeros(len(places))
        return (SparseCells(band, zeros) for band in table.take(places).short_bands(most_rows))
    return map(DenseCells, blocks_of(table, places, min(BLOCK_CELLS, most_rows * len(places))))


def _standardised(
    values: Array, low: Array, high: Array, centre: Array, scales: Array, *, cap: float
) -> Array:
    """Each value is limited, centred and scaled as the request says."""
    values = np.minimum(np.maximum(values, low), high)
    values -= centre
    values /= scales
    return values.clip(-cap, cap, out=values) if cap else values


def _figures(request: Clipped, ranges: Ranges) -> tuple[base.Places, tuple[Array, ...]]:
    places = np.array(request.places or range(len(request.centre)))
    return places, (ranges.low[places], ranges.high[places], request.centre, request.scales)


def standardised_blocks(
    table: Rows, request: Clipped, ranges: Ranges, cells: int
) -> Iterator[Array]:
    places, figures = _figures(request, ranges)
    for block in blocks_of(table, places, cells):
        yield _standardised(block, *figures, cap=request.cap)


def over_standardised_rows(
    term: Term, request: Clipped, ranges: Ranges, cells: int = BLOCK_CELLS
) -> Callable[[Rows], Array]:
    """The server chooses those numbers, so `term` must bound its rows whatever they have become."""
    no_rows = np.empty((0, len(request.centre)))
    return lambda table: summed(term, standardised_blocks(table, request, ranges, cells), no_rows)


def over_standardised_cells(
    term: Callable[[Cells], Array], request: Clipped, ranges: Ranges, most_rows: int = MOST_ROWS
) -> Callable[[Rows], Array]:
    """The same for a term that needs no dense rows, so that a compact table stays compact."""

    def function(table: Rows) -> Array:
        places, figures = _figures(request, ranges)
        change = partial(_standardised, cap=request.cap)
        blocks = (block.mapped(change, *figures) for block in _cells_of(table, places, most_rows))
        no_rows: Cells = DenseCells(np.empty((0, len(places))))
        return summed(term, blocks, no_rows)

    return function


class WholeRows:
    """Rows over a `radius`, as whole numbers w with entries of at most ROW. A gap is 0.

    A row that is too long is not shrunk entry by entry. Whoever uses it divides by its length.
    """

    def __init__(self, rows: Cells, radius: float = 1.0) -> None:
        self.cells = rows.mapped(lambda values: rounded(values / radius, ROW))

    @cached_property
    def squared_lengths(self) -> Array:
        """Exact, as under 2^20 columns add at most 2^32 each."""
        return self.cells.mapped(np.square).row_sums()

    def lengths(self, least: int) -> Array:
        """For each row, the first whole number above its length, or `least` if that is more."""
        if self.cells.most_squared_length() < least**2:
            return np.full((len(self.cells), 1), float(least))
        return np.maximum(_above_root(self.squared_lengths), least)

    @property
    def shrinking(self) -> Array:
        """The factor that clips each row to the length ROW."""
        return ROW / self.lengths(ROW)

    def scores(self, directions: Array) -> Array:
        """Of the rows clipped to length one, along `whole_directions`. The product is exact: with
        each entry at ROW a row would be under 2^26 long, and a direction is at most 2^16."""
        return np.asarray(self.cells.times(directions) * self.shrinking / ROW**2)

    def score_lengths(self) -> Array:
        """Scores s this long keep the length of ws' within ROW * SCORE. It is at most SCORE."""
        return np.asarray(ROW * SCORE // self.lengths(ROW))


def whole_directions(directions: Array) -> Array:
    """Whole numbers, as the rows are, so that no row's scores are rounded by the other rows."""
    return np.ascontiguousarray(clipped(directions.T, ROW).T)


def clipped(rows: Array, length: int | Array) -> Array:
    """Whole numbers in place of `length` times the rows, no longer than `length`. A gap is 0.

    The length is a whole number from 1 to ROW, or a column of them with one for each row.
    """
    whole = rounded(rows, length)
    return _scaled(whole, length, np.maximum(_lengths(whole), length))


def normalised(whole: Array, length: int | Array) -> Array:
    """Rows of whole numbers, stretched or shrunk in place to just under this length."""
    return _scaled(whole, length, _lengths(whole))


def rounded(values: Array, length: int | Array) -> Array:
    """Each value is capped first, so that a row's squared length is exact. A gap is 0."""
    whole = values.clip(-1, 1)
    whole[np.isnan(whole)] = 0
    whole *= length
    return np.asarray(np.rint(whole, out=whole))


def _lengths(whole: Array) -> Array:
    return _above_root(np.einsum("ij,ij->i", whole, whole)[:, None])


def _above_root(squares: Array) -> Array:
    """A whole number. Rounding cannot take a root below a whole number that it has reached."""
    return np.asarray(np.floor(np.sqrt(squares)) + 1)


def _scaled(whole: Array, length: int | Array, lengths: Array) -> Array:
    """Rounds towards zero. The product is exact. A quotient of whole numbers under 2^53 lies
    further from the next whole number than a rounding can move it."""
    whole *= length
    whole /= lengths
    return np.trunc(whole, out=whole)
