"""AnnData's .h5ad files, as written by its release 0.7 and later."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.tables.base import Values
from fedsparse.tables.columns import key
from fedsparse.tables.sparse import Sparse
from fedsparse.tables.table import Table
from fedsparse.text import listing

MAGIC = b"\x89HDF\r\n\x1a\n"
# What h5py and SciPy raise on a damaged file, or on another layout.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, AttributeError, LookupError, RuntimeError)
_AGAIN = "Copy it again, or open it in anndata and save it with write_h5ad."


def read(path: Path, options: FileOptions) -> Table:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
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
    others = listing(flag or "neither option" for flag in held if flag != asked)
    if asked not in held:
        remedy = f"Pass {others}." if held else _AGAIN
        raise InputError(f"it has no matrix {f'for {asked}' if asked else 'X'}. {remedy}")
    genes = file["raw/var" if options.raw else "var"]
    names = [" ".join(str(name).split()) for name in _column(genes[genes.attrs["_index"]])]
    index = file["obs"].attrs["_index"]
    cells = len(_column(file["obs"][index]))
    values = _matrix(file[held[asked]], (cells, len(names)))
    times = Counter(map(key, names))
    odd = [j for j, name in enumerate(names) if times[key(name)] > 1 or not 0 < len(name) <= 1000]
    fault = (
        f"the names {listing(dict.fromkeys(names[j][:60] for j in odd))} are duplicates, empty or "
        "too long. Pass --common-columns to leave them out, or rename them."
    )
    return Table(
        source,
        names,
        values,
        faults=dict.fromkeys(odd, fault),
        ambiguous=frozenset(odd),
        labels={name: column for name, column in _labels(file["obs"]) if len(column) == cells},
        identifiers=[index],
        notes=[f"using the matrix X; it also has {others}"] if others and not asked else [],
    )


def _matrix(node: Any, shape: tuple[int, int]) -> Values:
    from scipy import sparse

    layout = node.attrs.get("encoding-type")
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
    if not compressed:
        return np.asarray(data[()], np.float64)
    indices, ends = node["indices"][()], node["indptr"][()]
    whole = indices.dtype.kind in "iu" and ends.dtype.kind in "iu"
    if not (whole and ends[-1] == len(indices) and (ends[:-1] <= ends[1:]).all()):
        raise ValueError("its matrix's indices do not fit its values")
    kind = sparse.csr_array if layout == "csr_matrix" else sparse.csc_array
    matrix = kind((np.asarray(data[()], np.float64), indices, ends), shape)
    # SciPy follows indices without looking, so one that is out of range would crash it.
    matrix.check_format(full_check=True)
    return Sparse(matrix)


def _labels(frame: Any) -> Iterator[tuple[str, list[object]]]:
    for name in frame:
        with suppress(*_DAMAGE):
            yield name, _column(frame[name])


def _column(node: Any) -> list[object]:
    layout = node.attrs.get("encoding-type", "")
    if layout == "categorical" or "categories" in node.attrs:
        grouped = layout == "categorical"
        names = _column(node["categories"] if grouped else node.file[node.attrs["categories"]])
        codes = (node["codes"] if grouped else node)[()].tolist()
        return ["" if code < 0 else str(names[code]) for code in codes]
    if layout.startswith("nullable"):
        pairs = zip(_column(node["values"]), node["mask"][()], strict=True)
        return ["" if absent else value for value, absent in pairs]
    return [v.decode(errors="replace") if isinstance(v, bytes) else v for v in node[()].tolist()]
