"""Opening a user's file, whose format is told by its content and not by its name."""

import gzip
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fedsparse.errors import InputError
from fedsparse.formats import (
    cell_ranger,
    h5ad,
    npy,
    numbers,
    packages,
    parquet,
    plink,
    sizes,
    workbook,
)
from fedsparse.formats.delimited import Row
from fedsparse.formats.draft import Draft
from fedsparse.formats.options import FileOptions
from fedsparse.protocol import limits
from fedsparse.storage import read_if_within, require_memory
from fedsparse.tables.columns import numbered
from fedsparse.tables.table import Table

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_EMPTY = "it is empty. Give a table with one sample a row."
_FOR_ONE_SITE = "Drop the option, or in `run` give it to the other sites alone with --for."


def open_file(path: Path, options: FileOptions) -> Table | bytes:
    """Genotypes and single cells as a table, since their formats leave nothing to be worked out.
    Any other file as its content."""
    with naming(path):
        if table := _in_place(path, options):
            check_size(*table.values.shape[::-1])
            return table
    if path.is_file():
        remedy = f"{sizes.SMALLER} Genotypes take far less as a .bed file."
        require_memory(sizes.LEAST_COPIES * path.stat().st_size, f"Reading {path}", remedy)
    most = sizes.most_bytes(options.max_gb)
    content = read_if_within(path, most)
    with naming(path):
        if content is None or (content := sizes.unzipped(content, most)) is None:
            raise sizes.too_large(most)
        if not content:
            raise InputError(_EMPTY)
    return content


def state_of(path: Path) -> tuple[int, int] | None:
    """It changes when the file does. A pipe has none."""
    found = path.stat() if path.is_file() else None
    return (found.st_size, found.st_mtime_ns) if found else None


def unpack(
    content: bytes,
    source: str,
    options: FileOptions,
    notes: list[str],
    doubts: list[str],
    *,
    guess: bool,
) -> Draft | Iterable[Row] | None:
    """A typed file's columns, or rows of cells whose header has yet to be found. None for text."""
    if content.startswith(WORKBOOKS):
        sheet = workbook.table_sheet(content, options, notes, guess=guess)
        return sheet.rows(notes, doubts, guess=guess)
    if content.startswith(b"\x93NUMPY"):
        array = npy.read(content)
        columns = array if options.transpose else array.T
        check_size(*columns.shape)
        return Draft(source, numbered(len(columns)), list(columns), notes)
    if package := packages.format_of(content):
        draft = packages.read(content, source, package, options, guess=guess)
    elif content.startswith(b"PAR1"):
        draft = parquet.read(content, source, sizes.most_bytes(options.max_gb))
    else:
        sizes.require_short_lines(content)
        sizes.require_room(content, by_line=not guess)
        return None
    check_size(len(draft.columns), len(draft.columns[0]) if draft.columns else 0)
    if not options.transpose:
        return draft
    kept = [j for j in range(len(draft.columns)) if j not in draft.foreign]
    texts = (map(numbers.cell_text, draft.columns[j].tolist()) for j in kept)
    return enumerate([[draft.headers[j] for j in kept], *map(list, zip(*texts, strict=True))])


def _in_place(path: Path, options: FileOptions) -> Table | None:
    """These are read from the disk in place, and nothing in them is guessed from the rows."""
    path = _matrix_of(path) if path.is_dir() else path
    head, zipped = _head(path)
    plink.refuse_relatives(path, head)
    cells, market = head.startswith(h5ad.MAGIC), head.startswith(cell_ranger.MAGIC)
    genotypes = head.startswith(plink.MAGIC)
    if not cells and (options.layer or options.raw):
        raise InputError(f"--layer and --raw are for .h5ad files. {_FOR_ONE_SITE}")
    if options.gene_names and not (cells or market):
        raise InputError(f"--gene-names is for files of single cells. {_FOR_ONE_SITE}")
    if options.alleles_from and not genotypes:
        raise InputError(f"--alleles-from is for .bed files. {_FOR_ONE_SITE}")
    if not (cells or market or genotypes):
        return None
    if zipped and not market:
        raise InputError("this format cannot be read gzipped. Unpack it with gunzip.")
    if options.transpose or options.na or options.recode:
        raise InputError(
            "its format fixes its layout, its gaps and its codes, so --transpose, --na and "
            f"--recode do not apply. {_FOR_ONE_SITE} To change a value, edit the file."
        )
    if market:
        return cell_ranger.read_market(path, options.gene_names, sizes.most_bytes(options.max_gb))
    return h5ad.read(path, options) if cells else plink.read(path, options.alleles_from)


def _matrix_of(folder: Path) -> Path:
    if any((folder / name).exists() for name in (".zgroup", "zarr.json")):
        raise InputError(
            "it is a Zarr store. Convert it in Python with "
            f"anndata.read_zarr({str(folder)!r}).write_h5ad('cells.h5ad'), and give that file."
        )
    if not (matrix := cell_ranger.matrix_in(folder)):
        raise InputError("it is a folder, and holds no single matrix.mtx. Give the table's file.")
    return matrix


def _head(path: Path) -> tuple[bytes, bool]:
    """The first bytes, and whether they were gzipped. Any fault is left to the full read."""
    with suppress(OSError, EOFError, zlib.error):
        # A pipe can be read only once.
        if path.is_file():
            with path.open("rb") as file:
                zipped = file.peek(2).startswith(sizes.GZIP)
                return (gzip.GzipFile(fileobj=file) if zipped else file).read(32), zipped
    return b"", False


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def check_size(columns: int, rows: int) -> None:
    if not (columns and rows):
        raise InputError(_EMPTY)
    if columns > limits.FEATURES:
        raise InputError(
            f"it has {columns} columns, and the limit is {limits.FEATURES}. Keep fewer. Only if "
            "it is a text file whose columns are samples would --transpose help."
        )
