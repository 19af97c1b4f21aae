"""Reading a user's file. Its format is told by its content, not by its name."""

import gzip
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path

from fedsparse.data import classify, layout, margins, rowwise
from fedsparse.data.recoding import recode
from fedsparse.errors import InputError
from fedsparse.formats import (
    cell_ranger,
    delimited,
    h5ad,
    npy,
    numbers,
    packages,
    parquet,
    plain_numbers,
    plink,
    workbook,
)
from fedsparse.formats.delimited import Row
from fedsparse.formats.draft import Draft
from fedsparse.formats.options import FileOptions
from fedsparse.protocol import limits
from fedsparse.storage import read_bytes, require_memory
from fedsparse.tables.table import Table

_EMPTY = "it is empty. Give a table with one sample a row."
_FOR_ONE_SITE = "Drop the option, or in `run` give it to the other sites alone with --for."
# A file's bytes and its table are both in memory for a while.
_LEAST_COPIES = 2
_GZIP = b"\x1f\x8b"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(path: Path, options: FileOptions | None = None) -> Table:
    options = options or FileOptions()
    with _naming(path):
        if omics := _omics(path, options):
            _check_size(*omics.values.shape[::-1])
            return omics
    if path.is_file():
        remedy = "Keep fewer rows or columns. Genotypes take far less as a .bed file."
        require_memory(_LEAST_COPIES * path.stat().st_size, f"Reading {path}", remedy)
    content = read_bytes(path)
    with _naming(path):
        draft = _draft(_unzipped(content), str(path), options, None)
        table = recode(classify.build(draft, options), options.recode)
    table.reread = partial(_read_row_by_row, path, options, draft.summaries)
    return table


def read_cells(content: bytes, delimiter: str | None = None) -> tuple[list[Row], str | None]:
    """Every row of a small text file or workbook, for files of settings; and any delimiter."""
    content = _unzipped(content)
    if content.startswith(_WORKBOOKS):
        rows, delimiter = workbook.read(content, None, [], guess=False), None
    else:
        rows, delimiter = delimited.read(content, FileOptions(delimiter=delimiter), [])
    return [(number, [cell.strip() for cell in cells]) for number, cells in rows], delimiter


def _read_row_by_row(
    path: Path, options: FileOptions, summaries: Sequence[int], names: Sequence[str]
) -> Table:
    if summaries:
        raise InputError(
            f"{path}: it has summaries in {margins.named(summaries, options)}. With "
            "--epsilon they would count as people, and one person would be in several rows. "
            "Delete them."
        )
    content = read_bytes(path)
    with _naming(path):
        table = rowwise.build(_draft(_unzipped(content), str(path), options, names), options, names)
        return recode(table, options.recode, partly=True)


def _omics(path: Path, options: FileOptions) -> Table | None:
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
            f"--recode do not apply. {_FOR_ONE_SITE}"
        )
    if market:
        return cell_ranger.read_market(path, options.gene_names)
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
                zipped = file.peek(2).startswith(_GZIP)
                return (gzip.GzipFile(fileobj=file) if zipped else file).read(32), zipped
    return b"", False


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _unzipped(content: bytes) -> bytes:
    try:
        return gzip.decompress(content) if content.startswith(_GZIP) else content
    except (OSError, EOFError, zlib.error):
        raise InputError("its gzip data is cut off or damaged. Copy it again.") from None


def _draft(content: bytes, source: str, options: FileOptions, names: Sequence[str] | None) -> Draft:
    """With the `names` of a private job's columns, nothing is guessed from the rows."""
    notes: list[str] = []
    rows: Iterable[Row]
    delimiter = None
    if not content:
        raise InputError(_EMPTY)
    if content.startswith(b"\x93NUMPY"):
        array = npy.read(content)
        columns = array if options.transpose else array.T
        _check_size(*columns.shape)
        return Draft(source, layout.numbered(len(columns)), list(columns), notes)
    if (package := packages.format_of(content)) or content.startswith(b"PAR1"):
        draft = (
            packages.read(content, source, package, options, guess=names is None)
            if package
            else parquet.read(content, source)
        )
        _check_size(len(draft.columns), len(draft.columns[0]) if draft.columns else 0)
        if not options.transpose:
            return margins.without_summaries(draft, options) if names is None else draft
        kept = [j for j in range(len(draft.columns)) if j not in draft.foreign]
        texts = (map(numbers.cell_text, draft.columns[j].tolist()) for j in kept)
        rows = enumerate([[draft.headers[j] for j in kept], *map(list, zip(*texts, strict=True))])
    elif content.startswith(_WORKBOOKS):
        rows = workbook.read(content, options.sheet, notes, guess=names is None)
        rows = islice(rows, options.skip_rows, None)
    elif names is None:
        quick = plain_numbers.read(content, source, options)
        if quick and not margins.may_have_summaries(quick, options):
            _check_size(len(quick.columns), len(quick.places))
            return quick
        rows, delimiter = delimited.read(content, options, notes)
    else:
        rows, delimiter = rowwise.split(content, options, names)
    found = (
        layout.arrange(rows, options, notes)
        if names is None
        else rowwise.arrange(rows, options, names, notes)
    )
    _check_size(len(found.names), len(found.cells))
    return Draft(
        source,
        found.names,
        list(found.cells.T),
        notes,
        found.places,
        delimiter,
        dropped=found.dropped,
        summaries=found.summaries,
    )


def _check_size(columns: int, rows: int) -> None:
    if not (columns and rows):
        raise InputError(_EMPTY)
    if columns > limits.FEATURES:
        raise InputError(
            f"it has {columns} columns, and the limit is {limits.FEATURES}. Keep fewer. Only if "
            "it is a text file whose columns are samples would --transpose help."
        )
