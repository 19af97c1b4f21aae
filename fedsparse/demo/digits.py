"""The demo's small study: handwritten digits, as scikit-learn bundles them.

Each row is an 8 x 8 picture, so a rebuilt record can be told at a glance. Created by E. Alpaydin
and C. Kaynak, and published by the UCI repository.
"""

import numpy as np

from fedsparse.demo.sites import Sites
from fedsparse.protocol.guarantee import Bound

_PEOPLE, _HELD_OUT = 36, 200


def load_sites() -> Sites:
    from sklearn.datasets import load_digits

    data = load_digits()
    names = ("north", "south", "west")
    tables = dict(zip(names, np.split(data.data[:_PEOPLE], 3), strict=True))
    bounds = tuple(Bound(column=name, low=0, high=16) for name in data.feature_names)
    return Sites(data.feature_names, tables, data.data[_PEOPLE:][:_HELD_OUT], bounds)
