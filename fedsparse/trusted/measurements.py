"""Measurements: a statistic with noise, and what that costs in rho. Nothing else may be sent."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fedsparse.tables.base import Values
from fedsparse.trusted import noise
from fedsparse.trusted.transformations import Merits, Statistic

# The noise is larger by this share than the formula asks. Half of it pays for rounding. The other
# half is left out of the cost, and pays for a sum of discrete Gaussians not being quite one.
_MARGIN = 1e-9


@dataclass(frozen=True)
class Measurement:
    function: Callable[[Values], NDArray[np.int64]]
    """It draws new noise each time, so it must be called once."""
    rho: float
    """The cost to one person, if all that is seen is the sum of the honest sites' answers."""


def site_multiplier(rho: float, honest_sites: int) -> float:
    """One site's noise over the sensitivity. Variances add up, so each adds its part of one."""
    return (1 + _MARGIN) / math.sqrt(2 * rho * honest_sites)


def of(statistic: Statistic | Merits, stability: int, rho: float, honest_sites: int) -> Measurement:
    """One person changes at most `stability` of the rows that the statistic is given."""
    if isinstance(statistic, Merits):
        return selection(statistic, stability, rho)
    return gaussian(statistic, stability, rho, honest_sites)


def selection_scale(sensitivity: float, picks: int, rho: float) -> float:
    """A pick's chances go as exp(merit / scale). Its epsilon e is twice the sensitivity over that
    scale, and it costs e^2 / 8 (Cesar and Rogers, arXiv:2004.07223)."""
    return (1 + _MARGIN) * 2 * sensitivity / math.sqrt(8 * rho / picks)


def selection(merits: Merits, stability: int, rho: float) -> Measurement:
    """The exponential mechanism, once for each pick. Its answer is 1 for those, and else 0.

    Its cost needs neither the masks nor any other site. A person moves only their own site's picks.
    """
    sensitivity = math.ceil(stability * merits.sensitivity)
    top = noise.top(merits.picks, selection_scale(sensitivity, merits.picks, rho))

    def function(rows: Values) -> NDArray[np.int64]:
        exact = merits.function(rows).astype(np.int64)
        return np.isin(np.arange(len(exact)), top(exact)).astype(np.int64)

    return Measurement(function, float(top.map(sensitivity)))


def gaussian(statistic: Statistic, stability: int, rho: float, honest_sites: int) -> Measurement:
    """The distributed discrete Gaussian (Kairouz, Liu and Steinke, arXiv:2102.06387)."""
    sensitivity = stability * statistic.sensitivity
    scale = sensitivity * site_multiplier(rho, honest_sites)

    def function(rows: Values) -> NDArray[np.int64]:
        return noise.added_to(statistic.function(rows).astype(np.int64), scale)

    pooled_scale = scale * math.sqrt(honest_sites) / (1 + _MARGIN / 2)
    return Measurement(function, noise.rho_of_gaussian(pooled_scale, sensitivity))
