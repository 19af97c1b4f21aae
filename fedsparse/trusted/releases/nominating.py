"""`nominate`: each column's merit, by which a site picks the columns that have close partners."""

import numpy as np

from fedsparse.arrays import Array
from fedsparse.errors import ProtocolError
from fedsparse.protocol import limits
from fedsparse.protocol.private import Nominate
from fedsparse.trusted.clipping import SQUARED_BLOCK_CELLS, Rows, standardised_blocks
from fedsparse.trusted.ranges import Ranges
from fedsparse.trusted.releases import release
from fedsparse.trusted.transformations import Merits

PARTNERS = 5
"""A column's merit adds up, in size, this many of its largest sums of sign products with others.
One row moves each such sum by at most 1, and so the k-th largest too."""
_BAND = 512


@release(Nominate, since=4)
def nominate(request: Nominate, ranges: Ranges) -> Merits:
    columns = len(request.centre)
    if not request.picks <= columns <= limits.NOMINATED_FEATURES:
        raise ProtocolError("the nomination asked for is beyond the size limit")

    def function(table: Rows) -> Array:
        blocks = standardised_blocks(table, request, ranges, SQUARED_BLOCK_CELLS)
        with np.errstate(all="ignore"):
            signs = [(rows > 0).astype(np.int8) - (rows < 0) for rows in blocks]
        # Single precision is twice as quick, and holds every sum exactly up to this many rows.
        exact = np.float32 if sum(map(len, signs)) < 2**24 else np.float64
        whole, merits = np.vstack([np.empty((0, columns), exact), *signs]), np.zeros(columns)
        for start in range(0, columns, _BAND):
            sizes = np.abs(whole[:, start : start + _BAND].T @ whole)
            np.fill_diagonal(sizes[:, start:], 0)
            for _ in range(PARTNERS):
                largest = np.arange(len(sizes)), sizes.argmax(axis=1)
                merits[start : start + _BAND] += sizes[largest]
                sizes[largest] = 0
        return merits

    return Merits(function, sensitivity=PARTNERS, picks=request.picks)
