"""AnnData's .h5ad files, as written by its release 0.7 and later."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fedsparse.errors import InputError
from fedsparse.formats import cell_ranger, genes, hdf5_trial
from fedsparse.formats.options import FileOptions
from fedsparse.storage import require_memory
from fedsparse.tables.base import Values
from fedsparse.tables.sparse import Sparse
from fedsparse.tables.table import Table
from fedsparse.text import listing

MAGIC = b"\x89HDF\r\n\x1a\n"
# What h5py and SciPy raise on a damaged file, or on another layout.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, AttributeError, LookupError, RuntimeError)
_AGAIN = "Copy it again, or open it in anndata and save it with write_h5ad."


def read(path: Path, options: FileOptions) -> Table:
    import h5py

    if not hdf5_trial.survives(path):
        raise InputError("it is damaged, so that reading it never ends or crashes. Copy it again.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if cell_ranger.holds_counts(file):
                if options.layer or options.raw:
                    raise InputError("it has just one matrix. Drop --layer and --raw for it.")
                return cell_ranger.read_h5(file, str(path), options.gene_names)
            return _table(file, str(path), options)
    except _DAMAGE as error:
        raise InputError(f"it is cut off, or is no AnnData file ({error}). {_AGAIN}") from None


def _table(file: Any, source: str, options: FileOptions) -> Table:
    if options.layer and options.raw:
        raise InputError("--layer and --raw each pick the matrix. Give one of them.")
    held = {"": "X", "--raw": "raw/X"}
    held |= {f"--layer {name}": f"layers/{name}" for name in file.get("layers", ())}
    held = {flag: place for flag, place in held.items() if place in file}
    asked = f"--layer {options.layer}" if options.layer else "--raw" * options.raw
    others = listing(flag for flag in held if flag and flag != asked)
    if asked not in held:
        raise InputError(
            f"it has no matrix {f'for {asked}' if asked else 'X'}. {_remedy(held, others)}"
        )
    var = file["raw/var" if options.raw else "var"]
    # Files that were converted from Seurat have the column, but no attribute that points to it.
    usual, index = (_attribute(frame, "_index") or "_index" for frame in (var, file["obs"]))
    names, cells = _column(var[usual]), len(_column(file["obs"][index]))
    annotations = {name: column for name, column in _labels(var) if len(column) == len(names)}
    values = _matrix(file[held[asked]], (cells, len(names)))
    table = genes.table(source, values, annotations, usual, options.gene_names)
    table.labels = {name: column for name, column in _labels(file["obs"]) if len(column) == cells}
    table.identifiers = [index]
    table.notes += [f"using the matrix X; it also has {others}"] if others and not asked else []
    return table


def _remedy(held: dict[str, str], others: str) -> str:
    if not held:
        return _AGAIN
    choices = filter(None, ["X, which needs no option" * ("" in held), others])
    return (
        f"It has {' and '.join(choices)}. All sites must give the same kind of values. If they "
        "keep those in different places, give the option to one site of a `run`, as in "
        "--for SITE:layer=NAME."
    )


def _attribute(node: Any, name: str) -> str:
    """Programs in R store these as strings of a fixed length, or as an array of one."""
    value = np.ravel(node.attrs.get(name, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _matrix(node: Any, shape: tuple[int, int]) -> Values:
    from scipy import sparse

    layout = _attribute(node, "encoding-type")
    compressed = layout in ("csr_matrix", "csc_matrix")
    found = tuple(map(int, node.attrs["shape"] if compressed else node.shape))
    if found != shape:
        raise InputError(
            f"its matrix has shape {found}, but it names {shape[0]} cells and {shape[1]} genes. "
            f"{_AGAIN}"
        )
    data = node["data"] if compressed else node
    if data.dtype.kind not in "biuf":
        raise InputError(f"its matrix holds {data.dtype}, not real numbers. Pick another --layer.")
    needed = data.nbytes + node["indices"].nbytes if compressed else 8 * data.size
    sparsely = "" if compressed else ", or store the matrix as a sparse one"
    require_memory(needed, "its matrix", f"Keep fewer cells or genes{sparsely}.")
    if not compressed:
        return np.asarray(data[()], np.float64)
    indices, ends = node["indices"][()], node["indptr"][()]
    whole = indices.dtype.kind in "iu" and ends.dtype.kind in "iu"
    if not (whole and ends[-1] == len(indices) and (ends[:-1] <= ends[1:]).all()):
        raise ValueError("its matrix's indices do not fit its values")
    kind = sparse.csr_array if layout == "csr_matrix" else sparse.csc_array
    # SciPy has no type of two bytes for fractions, and none in another byte order.
    held = np.float32 if data.dtype.name == "float16" else data.dtype.newbyteorder("=")
    if len(indices) < 2**31:
        ends = ends.astype(np.int32)  # Otherwise SciPy would copy the indices to widen them.
    matrix = kind((np.asarray(data[()], held), indices, ends), shape)
    # SciPy follows indices without looking, so one that is out of range would crash it.
    matrix.check_format(full_check=True)
    matrix.sort_indices()
    return Sparse(matrix)


def _labels(frame: Any) -> Iterator[tuple[str, list[object]]]:
    for name in frame:
        with suppress(*_DAMAGE):
            yield name, _column(frame[name])


def _column(node: Any) -> list[object]:
    layout = _attribute(node, "encoding-type")
    if layout == "categorical" or "categories" in node.attrs:
        grouped = layout == "categorical"
        names = _column(node["categories"] if grouped else node.file[node.attrs["categories"]])
        codes = (node["codes"] if grouped else node)[()].tolist()
        return ["" if code < 0 else str(names[code]) for code in codes]
    if layout.startswith("nullable"):
        pairs = zip(_column(node["values"]), node["mask"][()], strict=True)
        return ["" if absent else value for value, absent in pairs]
    return [v.decode(errors="replace") if isinstance(v, bytes) else v for v in node[()].tolist()]
