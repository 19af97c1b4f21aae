"""Simulated gene expression from three laboratories, for the analyst's guide. Nobody in it is real.

A disease raises the first twelve genes. Each laboratory shifts most of the others in its own way.
"""

from pathlib import Path

import numpy as np

from fedsparse.storage import save_csv

_PATIENTS, _GENES, _OF_THE_DISEASE = 60, 200, 12


def save(folder: Path) -> None:
    rng, genes = np.random.default_rng(0), np.arange(_GENES)
    header = ["patient", "diagnosis", *(f"gene{j + 1}" for j in genes)]
    for laboratory in ("north", "south", "west"):
        ill = np.arange(_PATIENTS) % 2
        table = rng.normal(8, 1, (_PATIENTS, _GENES))
        table += np.outer(ill, np.where(genes < _OF_THE_DISEASE, 3 - genes / 8, 0))
        table += np.where(genes < _OF_THE_DISEASE, 0, rng.normal(0, 1.5, _GENES))
        rows = [
            [f"{laboratory}-{k + 1}", ("well", "ill")[ill[k]], *values]
            for k, values in enumerate(table.round(2).tolist())
        ]
        save_csv(folder / f"{laboratory}.csv", [header, *rows])
