"""PLINK and AnnData files, written by the libraries that users have."""

from pathlib import Path

import numpy as np

HAPMAP_SITES = {
    "africa": ("YRI", "LWK", "MKK", "ASW"),
    "asia": ("CHB", "CHD", "JPT"),
    "europe": ("CEU", "TSI"),
    "other": ("GIH", "MEX"),
}


def write_bed(path, doses, rng=None, **properties):
    """`doses` count allele_1. With an `rng`, variants are shuffled and half swap their alleles."""
    from bed_reader import to_bed

    n = doses.shape[1]
    of_variants = {
        "sid": [f"rs{j}" for j in range(n)],
        "chromosome": ["1"] * n,
        "bp_position": range(1, n + 1),
        "allele_1": ["A"] * n,
        "allele_2": ["G"] * n,
    }
    columns = {name: np.array(properties.pop(name, own)) for name, own in of_variants.items()}
    if rng:
        swap, order = rng.random(n) < 0.5, rng.permutation(n)
        doses = np.where(swap, 2 - doses, doses)[:, order]
        first, second = columns["allele_1"], columns["allele_2"]
        columns["allele_1"], columns["allele_2"] = np.where(swap, [second, first], [first, second])
        columns = {name: column[order] for name, column in columns.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    to_bed(path, np.ascontiguousarray(doses), properties=columns | properties)
    return path


def write_hapmap(source: Path, folder: Path, rng=None):
    """Four sites by ancestry, with the population as the family. `rng` stirs the first."""
    from bed_reader import open_bed

    bed = open_bed(source / "hapmap3.bed")
    doses = bed.read()
    populations = np.loadtxt(source / "populations.csv", str, delimiter=",", skiprows=1)[:, 1]
    names = ("sid", "chromosome", "bp_position", "allele_1", "allele_2")
    variants, files = {name: bed.properties[name] for name in names}, []
    for site, members in HAPMAP_SITES.items():
        rows, stir = np.isin(populations, members), None if files else rng
        people = {"fid": populations[rows], "iid": bed.iid[rows]}
        files.append(write_bed(folder / f"{site}.bed", doses[rows], stir, **variants, **people))
    return files


def write_h5ad(path, matrix, genes=None, **more):
    import anndata

    cells = anndata.AnnData(matrix, **more)
    cells.var_names = genes or [f"g{j}" for j in range(matrix.shape[1])]
    path.parent.mkdir(parents=True, exist_ok=True)
    cells.write_h5ad(path)
    return path
