"""Table 1's figures from the releases on single columns, with errors that can be quoted.

`ColumnMoments` serves the plan, and takes gaps that the noise hides for none. Here their share
stays uncertain. A gap adds nothing to a sum, so a sum of values about the centre c averages
p (mean - c), where p is the share that is present. All such sums, and that of the gaps, are fitted
together by weighted least squares. `benchmarks/table1.py` measures the intervals.
"""

import math
from collections.abc import Sequence

import numpy as np

from fedsparse.arrays import Array
from fedsparse.planning.column_moments import ColumnMoments
from fedsparse.planning.reading import Reading, RowCount
from fedsparse.planning.released import Estimate
from fedsparse.protocol.private import SumEntries
from fedsparse.trusted.ranges import Ranges

# A column is described only if its share of values is so many errors above zero.
_CERTAIN = 6
# So many rows may lie half a range away and be clipped unseen. A mean is told from the end of its
# range at that many errors.
_HIDDEN_ROWS, _CLEAR = 2, 3
# Clipping pulls a skewed column's mean towards its usual values, by this share of its deviation
# where the radius is a usual row's length. It also shortens a step by the second share.
_CLIPPED_MEAN, _CLIPPED_STEP = 0.1, 0.1
# Factors on a variance's error, set by the benchmark: the first either way, and the second upwards
# too, as clipping takes more off a tail than the histograms show.
_VARIANCE_MARGIN, _TAIL_MARGIN = 1.4, 2.0


def estimates(
    readings: Sequence[Reading],
    moments: ColumnMoments,
    count: RowCount,
    ranges: Ranges,
    *,
    has_gaps: bool,
) -> dict[str, Estimate]:
    places, count_error = readings[0].places, count.error / count.rows
    means, mean_errors, present, errors = _fitted(readings, moments, count, has_gaps=has_gaps)
    found = {}
    if has_gaps:
        found["missing_share"] = Estimate(places, 1 - present, np.hypot(errors, count_error), 0, 1)
    some = present > _CERTAIN * np.hypot(errors, count_error)
    present = np.where(some, present, 1)
    mean_errors = np.hypot(mean_errors, _HIDDEN_ROWS * ranges.half_width / (count.rows * present))
    found["mean"] = Estimate(
        places[some], means[some], mean_errors[some], ranges.low[some], ranges.high[some]
    )
    if moments.has_squares:
        # Next to the end of its range a column is a rare flag, whose variance clipping removes.
        some &= np.minimum(means - ranges.low, ranges.high - means) > _CLEAR * mean_errors
        sds = moments.sds / np.sqrt(present)
        errors = sds * np.hypot(_VARIANCE_MARGIN * moments.variance_errors, errors / present) / 2
        found["sd"] = Estimate(places[some], sds[some], errors[some], 0, np.inf, _TAIL_MARGIN)
    return found


def _fitted(
    readings: Sequence[Reading], moments: ColumnMoments, count: RowCount, *, has_gaps: bool
) -> tuple[Array, Array, Array, Array]:
    """The means and the shares that are present, each with its errors."""
    rows, unit = count.rows, moments.sds
    # A line is: the factors on p (mean - moments.means) and on p, the average, and its error.
    lines: list[Sequence[Array | float]] = []
    has_values = False
    for reading in readings:
        query = reading.query
        assert isinstance(query, SumEntries)
        averages, error = (
            reading.sums[1:] * query.radius / rows,
            reading.noise * query.radius / rows,
        )
        if query.of == "gaps":
            lines.append(
                (0, 1, 1 - averages * has_gaps, math.hypot(error * has_gaps, count.error / rows))
            )
        elif query.of == "values" and not query.histogram:
            scales, offsets = query.scales / unit, (moments.means - query.centre) / unit
            # The first sum clips nothing.
            tightness = np.minimum(np.sqrt(len(unit)) / (query.radius * scales), 1) * has_values
            clipped = np.hypot(_CLIPPED_MEAN, _CLIPPED_STEP * offsets) * tightness
            lines.append((1, offsets, averages * scales, np.hypot(error * scales, clipped)))
            has_values = True
    table = np.array([np.broadcast_arrays(unit, *line)[1:] for line in lines]).transpose(2, 0, 1)
    design, seen = table[..., :2] / table[..., 3:], table[..., 2:3] / table[..., 3:]
    inverse = np.linalg.pinv(design)
    steps, present = (inverse @ seen)[..., 0].T
    divisor = np.maximum(present, 1 / rows)
    slopes = np.stack([np.ones_like(steps), -steps / divisor], axis=1) / divisor[:, None]
    mean_errors = np.linalg.norm(np.einsum("jk,jkl->jl", slopes, inverse), axis=1) * unit
    errors = np.linalg.norm(inverse[:, 1], axis=1)
    return moments.means + unit * steps / divisor, mean_errors, present, errors
