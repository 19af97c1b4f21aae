"""Reading a user's file. Its format is told by its content, not by its name."""

import gzip
import zlib
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from fedsparse.data.first_reader import binary, classify, delimited, layout
from fedsparse.data.first_reader.delimited import Row
from fedsparse.errors import InputError
from fedsparse.formats import npy
from fedsparse.formats.options import FileOptions
from fedsparse.storage import read_bytes
from fedsparse.tables.table import Table

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(path: Path, options: FileOptions | None = None) -> Table:
    content = read_bytes(path)
    try:
        return _parse(content, str(path), options or FileOptions())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(content: bytes, source: str, options: FileOptions) -> Table:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error):
            raise InputError("its gzip data is cut off or damaged. Copy it again.") from None
    rows: Iterable[Row]
    delimiter = None
    if content.startswith(b"\x93NUMPY"):
        array = npy.read(content)
        columns = array if options.transpose else array.T
        draft = classify.Draft(source, layout.numbered(len(columns)), list(columns))
        return classify.build(draft, options)
    if content.startswith(b"PAR1"):
        named = binary.read_parquet(content)
        if not named:
            raise InputError("it is empty.")
        names, typed = [name for name, _ in named], [column for _, column in named]
        if not options.transpose:
            return classify.build(classify.Draft(source, names, typed), options)
        texts = ([binary.cell_text(value) for value in column.tolist()] for column in typed)
        rows = enumerate([names, *map(list, zip(*texts, strict=True))])
    elif content.startswith(_WORKBOOKS):
        rows = islice(binary.read_workbook(content, options.sheet), options.skip_rows, None)
    else:
        rows, delimiter = delimited.read(content, options)
    found = layout.arrange(rows, options)
    draft = classify.Draft(source, found.names, list(found.cells.T), found.places, delimiter)
    return classify.build(draft, options)
