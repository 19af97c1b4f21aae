"""The run's lists against those of the reference alone, and how much the reference had to say."""

import math
from dataclasses import replace

import numpy as np

from fedsparse.arrays import TINY, Array
from fedsparse.planning.budget import Budget
from fedsparse.planning.lists import Ask
from fedsparse.planning.reference.summary import Summary
from fedsparse.planning.released import Released
from fedsparse.planning.verdict import Estimate
from fedsparse.problems.sparse_pca import adjusted_variances
from fedsparse.protocol.private import SumVariances

# The model flatters the lists that it chose. So only this part of their lead is believed, and it
# may be off by that share of their variance.
_BELIEVED, _DOUBT = 0.5, 0.15
# The release aims for this error, relative to a variance. It is left out if this part of what is
# left would give it that error.
_AIMED_ERROR, _MOST_OF_THE_REST, _USELESS_ERROR = 0.03, 0.3, 0.2
# Vectors are clipped at this multiple of their usual length.
_RADIUS = 2.0
_LEAST_UNSHARED = 0.05


def alone(released: Released, reference: Summary) -> Released | None:
    """What the reference says of the same columns, if that is enough for all the components."""
    left, lengths, _ = np.linalg.svd(reference.factor[released.rule.scales != 0], False)
    if not len(lengths) or lengths[-1] == 0:
        return None
    level = max(1 - float(np.sum(lengths**2)) / len(left), _LEAST_UNSHARED)
    return replace(released, factor=left * lengths, level=level)


def is_better(
    other: Array, own: Array, released: Released, budget: Budget, rows: float, ask: Ask
) -> bool:
    """Whether the `other` loadings hold more variance at the sites than the run's `own`."""
    both, rule = np.hstack([own, other]), released.rule
    measured = both[rule.scales != 0]
    model = measured.T @ released.model(1).multiply(measured)
    expected, signs = np.diag(model), np.repeat([1, -1], own.shape[1])
    # What each component adds to those before it in its own set.
    added = np.concatenate(
        [adjusted_variances(model[np.ix_(s, s)]) for s in (signs > 0, signs < 0)]
    )
    lead = Estimate(
        _BELIEVED * np.array([signs @ added]), _DOUBT * added[signs > 0].sum(keepdims=True)
    )
    # The square of a standard normal score has the variance 2.
    radius = _RADIUS * math.sqrt(2 * len(expected))
    share = min((radius * budget.error(1, 1) / _AIMED_ERROR) ** 2, _MOST_OF_THE_REST * budget.left)
    if radius * budget.error(1, share) < _USELESS_ERROR and not np.allclose(own, other):
        places, nothing = np.flatnonzero(both.any(axis=1)), np.zeros(len(expected))
        reading = ask(
            SumVariances(
                places=tuple(places.tolist()),
                centre=rule.means[places],
                scales=rule.scales[places],
                parts=budget.parts(share),
                directions=both[places],
                offsets=nothing,
                gains=expected**-0.5,
                own_gains=nothing,
                cross_gain=0,
                radius=radius,
                histogram=False,
            )
        )
        found = reading.sums[1 : 1 + len(expected)] * radius / rows + 1 / expected
        error = reading.noise * radius / rows * np.hypot.reduce(added, keepdims=True)
        lead = Estimate(np.array([signs @ (found * added)]), error).combined_with(lead)
    return bool(lead.values[0] < 0)


def shares(released: Released, loadings: Array) -> tuple[float, ...]:
    """Of the variance for which each list was chosen, the part that the reference predicted."""
    if released.predicted is None:
        return (0.0,) * int(loadings.shape[1])
    z = loadings[released.rule.scales != 0]
    predicted, whole = (
        np.sum((f.T @ z) ** 2, axis=0) for f in (released.predicted, released.factor)
    )
    return tuple(map(float, np.minimum(predicted / np.maximum(whole, TINY), 1)))
