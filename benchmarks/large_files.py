"""Simulated files of the sizes that hospitals have."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from fedsparse.tables.packed import pack

_CODES = np.array([3, 2, 0], np.uint8)
_POPULATIONS, _CELL_TYPES, _BAND = 5, 6, 2000


def genotypes(folder: Path, people: int, variants: int, sites: int = 4) -> list[Path]:
    """Five populations that have drifted apart, with 0.15% of the genotypes missing."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, files = np.random.default_rng(0), [folder / f"site{k}.bed" for k in range(sites)]
    parts = np.array_split(np.arange(people), sites)
    bim = "".join(f"{1 + 22 * j // variants} rs{j} 0 {j + 1}000 A G\n" for j in range(variants))
    for file, rows in zip(files, parts, strict=True):
        file.write_bytes(b"\x6c\x1b\x01")
        file.with_suffix(".fam").write_text("".join(f"f{k} p{k} 0 0 0 -9\n" for k in rows))
        file.with_suffix(".bim").write_text(bim)
    for start in range(0, variants, _BAND):
        count = min(_BAND, variants - start)
        drift = rng.normal(size=(count, _POPULATIONS)) * np.linspace(0.12, 0.04, _POPULATIONS)
        frequencies = (rng.uniform(0.1, 0.9, (count, 1)) + drift).clip(0.02, 0.98)
        chances = frequencies.astype(np.float32)[:, np.arange(people) % _POPULATIONS]
        draws = rng.random((3, count, people), np.float32)
        codes = _CODES[(draws[0] < chances).view(np.uint8) + (draws[1] < chances)]
        codes[draws[2] < 0.0015] = 1
        for file, rows in zip(files, parts, strict=True):
            with file.open("ab") as stream:
                stream.write(pack(codes[:, rows[0] : rows[-1] + 1]).tobytes())
    return files


def cells(path: Path, count: int, genes: int = 20_000, seed: int = 0) -> Path:
    """Counts of six types of cell, about 5% of them above zero, stored as single floats."""
    import anndata

    shared = np.random.default_rng(0)
    usual = shared.lognormal(-3.4, 1, genes)
    rates = usual * np.where(shared.random((_CELL_TYPES, genes)) < 0.05, 4, 1)
    rng, bands = np.random.default_rng([1, seed]), []
    for start in range(0, count, _BAND):
        kinds = rng.integers(0, _CELL_TYPES, min(_BAND, count - start))
        bands.append(sparse.csr_matrix(rng.poisson(rates[kinds]).astype(np.float32)))
    table = anndata.AnnData(sparse.vstack(bands, "csr"))
    table.var_names = [f"gene{j}" for j in range(genes)]
    path.parent.mkdir(parents=True, exist_ok=True)
    table.write_h5ad(path)
    return path


def measurements(folder: Path, rows: int, columns: int) -> tuple[Path, Path]:
    """The same CSV file without and with a column of identifiers in front."""
    values = np.random.default_rng(0).normal(size=(rows, columns)).round(4)
    frame, files = pd.DataFrame(values).add_prefix("f"), (folder / "plain.csv", folder / "ids.csv")
    frame.to_csv(files[0], index=False)
    frame.insert(0, "sample", [f"P{k:07}" for k in range(rows)])
    frame.to_csv(files[1], index=False)
    return files
