"""10x Genomics' counts: a Matrix Market folder, or an .h5 file. Both have one gene in each row."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from fedsparse.errors import InputError
from fedsparse.formats import genes, sizes
from fedsparse.storage import read_if_within
from fedsparse.tables.sparse import Sparse
from fedsparse.tables.table import Table

MAGIC = b"%%MatrixMarket"
_MATRIX = "matrix.mtx"
_COLUMNS = ("id", "name", "feature_type")
_AGAIN = "Copy the three files again, from one folder of Cell Ranger's."


def matrix_in(folder: Path) -> Path | None:
    """Public repositories put a sample's name in front of each of the three files."""
    found = [path for end in ("", ".gz") for path in folder.glob(f"*{_MATRIX}{end}")]
    return found[0] if len({path.name.removesuffix(".gz") for path in found}) == 1 else None


def read_market(path: Path, gene_names: str | None, most_bytes: int) -> Table:
    from scipy.io import mmread

    features = [line.split("\t") for line in _lines(path, most_bytes, "features", "genes")]
    barcodes = _lines(path, most_bytes, "barcodes")
    try:
        matrix = mmread(io.BytesIO(_content(path, most_bytes)), spmatrix=False)
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"it is cut off or damaged ({error}). {_AGAIN}") from None
    annotations = dict(zip(_COLUMNS, zip(*features, strict=False), strict=False))
    return _table(str(path), matrix, annotations, barcodes, gene_names)


def holds_counts(file: Any) -> bool:
    """Of an open HDF5 file. Cell Ranger 2 has a group for each genome, and later ones one."""
    return "obs" not in file and any(
        "barcodes" in getattr(n, "keys", tuple)() for n in file.values()
    )


def read_h5(file: Any, source: str, gene_names: str | None) -> Table:
    from scipy.sparse import csc_array

    (group, *further) = [
        node for node in file.values() if "barcodes" in getattr(node, "keys", tuple)()
    ]
    if further:
        raise InputError("it holds several genomes. Give the Matrix Market folder of one of them.")
    places = {name: f"features/{name}" for name in _COLUMNS}
    places = places if "features" in group else {"id": "genes", "name": "gene_names"}
    annotations = {name: _texts(group[place]) for name, place in places.items() if place in group}
    parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
    rows, columns = map(int, group["shape"][()])
    matrix = csc_array(parts, (rows, columns))
    # SciPy follows indices without looking, so one that is out of range would crash it.
    matrix.check_format(full_check=True)
    return _table(source, matrix, annotations, _texts(group["barcodes"]), gene_names)


def _table(
    source: str, matrix: Any, annotations: genes.Annotations, barcodes: list[str], asked: str | None
) -> Table:
    listed = len(annotations.get("id", ())), len(barcodes)
    if matrix.shape != listed or np.dtype(matrix.dtype).kind not in "biuf":
        raise InputError(
            f"its matrix has {matrix.shape[0]} rows and {matrix.shape[1]} columns of {matrix.dtype}"
            f", but it names {listed[0]} genes and {listed[1]} cells. {_AGAIN}"
        )
    table = genes.table(source, Sparse(matrix.T), annotations, "id", asked)
    table.labels, table.identifiers = {"barcode": barcodes}, ["barcode"]
    if "name" in annotations and not asked:
        table.notes.append("genes go by their IDs; --gene-names name would take their symbols")
    return table


def _texts(node: Any) -> list[str]:
    return [text.decode(errors="replace") for text in node[()].tolist()]


def _lines(matrix: Path, most_bytes: int, *stems: str) -> list[str]:
    prefix = matrix.name.removesuffix(".gz").removesuffix(_MATRIX)
    names = [
        f"{start}{stem}.tsv{end}" for start in (prefix, "") for stem in stems for end in ("", ".gz")
    ]
    if not (path := next((p for name in names if (p := matrix.with_name(name)).is_file()), None)):
        raise InputError(
            f"it is a Matrix Market file, and {stems[0]}.tsv is not beside it. Put Cell Ranger's "
            "features.tsv and barcodes.tsv there, which name its rows and columns."
        )
    lines = _content(path, most_bytes).decode("utf-8-sig", "replace").splitlines()
    return [line for line in lines if line]


def _content(path: Path, most_bytes: int) -> bytes:
    content = read_if_within(path, most_bytes)
    try:
        content = content and sizes.unzipped(content, most_bytes)
    except InputError:
        raise InputError(f"{path.name} is cut off or damaged. {_AGAIN}") from None
    if content is None:
        raise sizes.too_large(most_bytes)
    return content
