"""The demo's wide study: simulated genotypes of three groups of people. Nobody in it is real.

Each group's allele frequencies drift from common ones, as in the model of Balding and Nichols.
"""

import numpy as np

from fedsparse.demo.sites import Sites
from fedsparse.protocol.guarantee import Bound

PEOPLE, VARIANTS = 600, 1500
_HELD_OUT, _GROUPS = 300, 3
# The groups differ about as much as people from different continents do.
_DRIFT = 0.15


def group_of_each(people: int) -> np.ndarray:
    """Every site has people of all groups, in turn."""
    return np.arange(people) % _GROUPS


def load_sites() -> Sites:
    rng = np.random.default_rng(0)
    common, weight = rng.uniform(0.1, 0.9, VARIANTS), 1 / _DRIFT - 1
    frequencies = rng.beta(weight * common, weight * (1 - common), (_GROUPS, VARIANTS))
    table = rng.binomial(2, frequencies[group_of_each(PEOPLE + _HELD_OUT)]).astype(np.float64)
    columns = [f"variant{j + 1}" for j in range(VARIANTS)]
    tables = dict(zip(("north", "south", "west"), np.split(table[:PEOPLE], 3), strict=True))
    bounds = tuple(Bound(column=name, low=0, high=2) for name in columns)
    return Sites(columns, tables, table[PEOPLE:], bounds)
