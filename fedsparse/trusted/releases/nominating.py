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
        merits = np.empty(columns)
        for start in range(0, columns, _BAND):
            band = np.arange(start, min(start + _BAND, columns))
            sums = np.zeros((len(band), columns))
            # A block has under 2^24 rows, so its sums are exact in single precision.
            for block in (each.astype(np.float32) for each in signs):
                sums += block[:, band].T @ block
            sums[band - start, band] = 0
            largest = np.partition(-np.abs(sums), min(PARTNERS, columns) - 1, axis=1)
            merits[band] = -largest[:, :PARTNERS].sum(axis=1)
        return merits

    return Merits(function, sensitivity=PARTNERS, picks=request.picks)
