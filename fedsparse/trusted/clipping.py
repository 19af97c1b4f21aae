"""Turning each row into whole numbers of a bounded length, and adding the rows up exactly.

No step involves a second row. Whole numbers are held in doubles, and every sum and product of them
stays under 2^53, so it is exact in whatever order BLAS takes it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from fedsparse.arrays import Array
from fedsparse.protocol.private import Clipped
from fedsparse.tables import base
from fedsparse.tables.base import Values
from fedsparse.trusted.differences import Differences
from fedsparse.trusted.ranges import Ranges

ROW, SCORE, SQUARED = 2**16, 2**10, 2**12
"""The lengths to which rows, their scores, and whatever is to be squared are clipped. One row then
adds under 2^27 to any entry, so that the sums over `limits.PRIVATE_ROWS` rows stay exact."""
COUNT = ROW // 3
"""What each row adds to a count. A third lengthens the row by only a twentieth."""
# Rows are taken in blocks that fit the processor's cache. A square pays for larger ones.
BLOCK_CELLS, SQUARED_BLOCK_CELLS = 2**17, 2**21

Rows: TypeAlias = "Values | Differences"
Term = Callable[[Array], Array]
"""From a block of rows to the sum of what each of them adds."""


def summed(term: Term, blocks: Iterable[Array], columns: int) -> Array:
    with np.errstate(all="ignore"):
        # Starting from no rows gives a site that has none left an answer like any other's.
        total = term(np.empty((0, columns)))
        for block in blocks:
            total += term(block)
    return np.ravel(total)


def blocks_of(table: Rows, places: base.Places, cells: int) -> Iterator[Array]:
    if isinstance(table, Differences):
        return table.take(places).blocks(cells)
    return base.blocks(base.take(table, places), cells)


def standardised_blocks(
    table: Rows, request: Clipped, ranges: Ranges, cells: int
) -> Iterator[Array]:
    """The rows, once each value has been limited, centred and scaled as the request says."""
    places = np.array(request.places or range(len(request.centre)))
    low, high = ranges.low[places], ranges.high[places]
    for block in blocks_of(table, places, cells):
        rows = block.clip(low, high)
        rows -= request.centre
        rows /= request.scales
        if request.cap:
            rows.clip(-request.cap, request.cap, out=rows)
        yield rows


def over_standardised_rows(
    term: Term, request: Clipped, ranges: Ranges, cells: int = BLOCK_CELLS
) -> Callable[[Rows], Array]:
    """The server chooses those numbers, so `term` must bound its rows whatever they have become."""
    columns = len(request.centre)
    return lambda table: summed(term, standardised_blocks(table, request, ranges, cells), columns)


def clipped(rows: Array, length: int) -> Array:
    """Whole numbers in place of `length` times the rows, no longer than `length`. A gap is 0."""
    # Each entry is capped first, so that the squared length is exact.
    whole = rows.clip(-1, 1)
    whole[np.isnan(whole)] = 0
    whole *= length
    np.rint(whole, out=whole)
    return _scaled(whole, length, np.maximum(_lengths(whole), length))


def normalised(whole: Array, length: int) -> Array:
    """Rows of whole numbers, stretched or shrunk in place to just under this length."""
    return _scaled(whole, length, _lengths(whole))


def _lengths(whole: Array) -> Array:
    """A whole number above each row's length."""
    return np.asarray(np.floor(np.sqrt(np.einsum("ij,ij->i", whole, whole)))[:, None] + 1)


def _scaled(whole: Array, length: int, lengths: Array) -> Array:
    """Rounds towards zero. The product is exact. A quotient of whole numbers under 2^53 lies
    further from the next whole number than a rounding can move it."""
    whole *= length
    whole /= lengths
    return np.trunc(whole, out=whole)
