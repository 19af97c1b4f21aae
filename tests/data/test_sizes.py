"""A file that is too large is refused before it is parsed, and a failed write names its path."""

import gzip
import io
import os
import re
import threading
import tomllib
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from fedsparse import room, storage
from fedsparse.clients.data_file import DataFile
from fedsparse.errors import InputError, RefusedError
from fedsparse.formats import sizes
from fedsparse.formats.options import FileOptions
from fedsparse.stored.loadings import Loadings
from fedsparse.study import Study

COLUMNS = {"a": np.arange(3000.0) % 7, "b": np.ones(3000)}
TEXT = b"a,b\n" + b"".join(b"%d.000000,1.000000\n" % a for a in COLUMNS["a"])


def packed(kind, path):
    if kind == "parquet":
        pq.write_table(pa.table(COLUMNS), path)
    elif kind == "xlsx":
        book = Workbook()
        for row in [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]:
            book.active.append(row)
        book.save(path)
    else:
        path.write_bytes(gzip.compress(TEXT) if kind == "gz" else TEXT)
    return path


@pytest.mark.parametrize("kind", ["csv", "gz", "parquet", "xlsx"])
def test_a_tables_limit_is_on_its_unpacked_size_and_can_be_raised(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(sizes, "_USUAL_BYTES", 40_000)
    path = packed(kind, tmp_path / "table")
    with pytest.raises(InputError, match=r"over 40 kB when unpacked.*--max-gb"):
        DataFile(path).read(private=False)
    table = DataFile(path, FileOptions(max_gb=1)).read(private=False)
    np.testing.assert_array_equal(table.values.T, list(COLUMNS.values()))


@pytest.mark.parametrize("private", [False, True])
@pytest.mark.parametrize("cell", [b"1.5,", b"\t", b"1 "])
def test_a_line_of_millions_of_cells_is_not_split(tmp_path, private, cell):
    (path := tmp_path / "a.csv").write_bytes(b"a,b\r\n" + cell * 2_200_000)
    with pytest.raises(InputError, match="line 2 has over 2,100,000 cells"):
        DataFile(path).read(private=private)


@pytest.mark.parametrize("private", [False, True])
def test_nor_are_more_lines_than_memory_holds(tmp_path, monkeypatch, private):
    monkeypatch.setattr(room, "memory", lambda: 10**7)
    (path := tmp_path / "a.csv").write_bytes(b"a\n" + b"1\n" * 99_999)
    with pytest.raises(InputError, match=r"100,000 lines needs at least .* of memory"):
        DataFile(path).read(private=private)


def test_a_sheets_far_corner_is_named(tmp_path):
    book = Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="reaches to XFD1048576"):
        DataFile(path).read(private=False)


def test_a_workbook_cannot_understate_its_size(tmp_path):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(10**6))
        archive.filelist[0].file_size = 10
    (path := tmp_path / "a.xlsx").write_bytes(stream.getvalue())
    with pytest.raises(InputError, match=r"not a readable workbook\. Save"):
        DataFile(path).read(private=False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a." * 40_000 + "a = 1", "parts between dots"),
        ("[" + '"a" . ' * 40_000 + "a]", "parts between dots"),
        ("x = {" + "'a'." * 40_000 + "a = 1}", "parts between dots"),
        ("".join(f"[t{k}]\n" for k in range(20_000)), "10,000 tables"),
    ],
    ids=range(4),
)
def test_toml_that_would_take_long_is_not_parsed(cli, files, tmp_path, text, cause):
    (path := tmp_path / "a.toml").write_text(text)
    for flag in ("--job", "--policy"):
        outcome = cli("check", files[0], flag, path)
        assert (outcome.status, cause in outcome.err) == (2, True)


def test_nor_is_such_a_study(monkeypatch):
    monkeypatch.setattr(tomllib, "loads", lambda _: pytest.fail("it was parsed"))
    content = b"a." * 40_000 + b'a = 1\n[signature]\ncoordinator = "00"\n'
    with pytest.raises(RefusedError, match="is no study"):
        Study.parse(content, "study.toml")


def test_dots_in_strings_comments_and_numbers_are_no_keys():
    dots = "a." * 99
    text = f'# {dots}\na = "\\"{dots}"\nb = """\n""{dots}""""\nc = \'{dots}\\\'\nd = {[1.5] * 99}'
    assert storage.parse_toml(text) == tomllib.loads(text)


@pytest.mark.parametrize(
    "flags", ["--job", "--policy", "--dictionary", "--columns-file", "--epsilon=1 --bounds"]
)
def test_a_file_of_settings_is_not_read_beyond_its_limit(cli, files, tmp_path, flags):
    with (path := tmp_path / "large").open("wb") as file:
        file.truncate(storage.SETTINGS_BYTES + 1)
    outcome = cli("check", files[0], *flags.split(), path)
    assert (outcome.status, f"{path} is over 67.1 MB" in outcome.err) == (2, True)


def test_nor_is_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (writer := threading.Thread(target=pipe.write_bytes, args=[bytes(2000)])).start()
    with pytest.raises(InputError, match="is over 1 kB"):
        storage.read_bytes(pipe, 1000)
    writer.join()


def test_a_failed_write_names_its_path(cli, files, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    outcome = cli("check", files[0], "--template", path := tmp_path / "new/d.csv")
    assert (outcome.status, f"{path}: No space left" in outcome.err) == (1, True)
    assert not list(path.parent.iterdir())


def test_control_characters_are_spelled_out_in_loadings_and_read_back(tmp_path):
    names = ("a\x1b[2Jb", "=\x07", "c\x9b\u202e", "C:\\x41")
    (loadings := Loadings(names, np.eye(4)[:, :2])).save(path := tmp_path / "loadings.csv")
    assert re.fullmatch(r"[\n -~]+", path.read_text())
    assert Loadings.load(path).features == names
    earlier = "feature,PC1\na\x1b,1.0\n"
    assert Loadings(("a\x1b",), np.eye(1)).are_written_as(earlier.encode())
    assert not loadings.are_written_as(path.read_bytes().replace(b"1.0", b"0.9"))
