"""The demo's data: Breast Cancer Wisconsin (Diagnostic), as scikit-learn bundles it.

Collected by W. H. Wolberg, W. N. Street and O. L. Mangasarian; UCI repository, CC BY 4.0.
"""

from pathlib import Path

import numpy as np

from fedsparse.data.loadings import save_csv


def write_sites(folder: Path) -> dict[str, Path]:
    """Three unlike sites, made by cutting the rows at two tumour sizes."""
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    rows = data.data[np.argsort(data.data[:, 0], kind="stable")]
    files = {}
    names = ("small-tumours", "medium-tumours", "large-tumours")
    for name, part in zip(names, np.split(rows, [260, 450]), strict=True):
        files[name] = folder / f"{name}.csv"
        save_csv(files[name], [data.feature_names.tolist(), *part.tolist()])
    return files
