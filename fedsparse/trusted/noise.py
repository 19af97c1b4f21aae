"""All use of OpenDP: drawing noise, and converting between rho and epsilon.

Privacy loss is counted as the rho of zero-concentrated differential privacy (zCDP; Bun and Steinke,
arXiv:1605.02065), which adds up over releases and runs. The noise is the discrete Gaussian of
Canonne, Kamath and Steinke (arXiv:2004.00010). OpenDP's generator is seeded by the operating system
and takes no seed.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The search for a multiplier lies between these, for every epsilon and delta that a job allows.
_MULTIPLIERS = (0.02, 1e4)


def _gaussian(scale: float) -> Any:
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")
    integers = domains.vector_domain(domains.atom_domain(T="i64"))
    return measurements.make_gaussian(integers, metrics.l2_distance(T="f64"), scale)


def added_to(exact: NDArray[np.int64], scale: float) -> NDArray[np.int64]:
    return np.array(_gaussian(scale)(exact), np.int64)


def top(picks: int, scale: float) -> Any:
    """It adds Gumbel noise to whole numbers, and gives the places of the largest."""
    from opendp import domains, measurements, measures, metrics, mod

    mod.enable_features("contrib")
    integers = domains.vector_domain(domains.atom_domain(T="i64"))
    # One person may raise some merits and lower others.
    distance = metrics.linf_distance(T="i64", monotonic=False)
    zcdp = measures.zero_concentrated_divergence()
    return measurements.make_noisy_top_k(integers, distance, zcdp, picks, scale)


@cache
def rho_of_gaussian(scale: float, sensitivity: float) -> float:
    """sensitivity^2 / (2 scale^2), rounded up."""
    return float(_gaussian(scale).map(float(sensitivity)))


@cache
def multiplier(epsilon: float, delta: float) -> float:
    """The least noise, over the sensitivity, that makes one release (epsilon, delta)-private."""
    from opendp import mod

    def enough(scale: float) -> bool:
        return bool(_profile(scale).delta(epsilon) <= delta)

    return float(mod.binary_search(enough, bounds=_MULTIPLIERS))


def rho_of(epsilon: float, delta: float) -> float:
    """The most that a run with this epsilon and delta may spend."""
    return 1 / (2 * multiplier(epsilon, delta) ** 2)


@cache
def epsilon_of(rho: float, delta: float) -> float:
    return float(_profile(1 / math.sqrt(2 * rho)).epsilon(delta))


def _profile(multiplier: float) -> Any:
    """Each epsilon's delta, for the rho of this noise. It holds for anything with that rho."""
    from opendp import combinators

    converted: Any = combinators.make_zCDP_to_approxDP(_gaussian(multiplier))
    return converted.map(1.0)
