"""The demo's data: Breast Cancer Wisconsin (Diagnostic), as scikit-learn bundles it.

Created by W. H. Wolberg, W. N. Street and O. L. Mangasarian, and published by the UCI repository.
"""

import numpy as np

from fedsparse.demo.sites import Sites
from fedsparse.protocol.guarantee import Bound


def load_sites() -> Sites:
    """Three unlike sites, cut at two tumour sizes, with every tenth row held out."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    rows = data.data[np.argsort(data.data[:, 0], kind="stable")]
    held = np.arange(len(rows)) % 10 == 5
    names = ("small-tumours", "medium-tumours", "large-tumours")
    tables = dict(zip(names, np.split(rows[~held], [235, 405]), strict=True))
    # From the held-out rows, which are in no site's data and so may count as public.
    columns = data.feature_names.tolist()
    ranges = zip(columns, rows[held].min(axis=0), rows[held].max(axis=0), strict=True)
    bounds = tuple(Bound(column=name, low=a, high=b) for name, a, b in ranges)
    return Sites(columns, tables, rows[held], bounds)
