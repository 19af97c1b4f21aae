"""Output folders, and the names that files give their sites."""

import re
import shutil
from collections import Counter
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from fedsparse.errors import InputError, LedgerError
from fedsparse.ledger.reader import ARRAYS, ENTRIES, Ledger
from fedsparse.protocol.schema import SERVER
from fedsparse.stored import (
    budget_notes,
    checkpoint,
    kept_table,
    loadings,
    methods_text,
    reading_notes,
    result_file,
    table1,
)

KEYS = ".keys"
_RESULTS = (result_file.FILE, loadings.FILE, methods_text.FILE, table1.FILE)
_FILES = (
    *_RESULTS,
    ENTRIES,
    ARRAYS,
    checkpoint.FILE,
    kept_table.FILE,
    reading_notes.FILE,
    budget_notes.FILE,
)


def prepare(folder: Path, *, resume: bool | None, overwrite: bool, one_party: bool = False) -> None:
    """Make sure that nothing in `folder` is lost unasked.

    For `one_party`, any sites' folders within it belong to other processes and are left alone.
    `resume` is None for a command that has no such flag.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    earlier = [p for p in _run_files(folder) if not (one_party and p.parent == folder / "sites")]
    if resume or not earlier:
        return
    if overwrite:
        for path in earlier:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    elif _was_turned_down(folder, earlier):
        # Its ledgers still show what was disclosed, so they are kept.
        _move(earlier, folder, "refused")
    else:
        resuming = "" if resume is None else "pass --resume to go on with an interrupted one, "
        raise InputError(
            f"{folder} already holds a run. Choose another --out, {resuming}or pass --overwrite to "
            "delete it."
        )


def set_aside(folder: Path, stem: str) -> None:
    """Make room for another run, keeping any earlier one in the subfolder STEM-N."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder.")
    _move(_run_files(folder), folder, stem)


def _move(paths: Sequence[Path], folder: Path, stem: str) -> None:
    aside = next(p for n in count(1) if not (p := folder / f"{stem}-{n}").exists())
    for path in paths:
        target = aside / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)


def _run_files(folder: Path) -> list[Path]:
    """Only what a run writes, since the folder may hold the user's own files too."""
    parties = [path.parent for path in folder.glob(f"sites/*/{ENTRIES}")]
    parties += [path.parent for path in folder.glob(f"{SERVER}/{ENTRIES}")]
    audit = [folder / "audit" / name for name in ("audit.json", "report.html")]
    audit += folder.glob("audit/runs/*.html")
    paths = [*parties, folder / KEYS, *audit, *(folder / name for name in _FILES)]
    return [path for path in paths if path.exists()]


def _was_turned_down(folder: Path, earlier: Sequence[Path]) -> bool:
    if any(folder / name in earlier for name in _RESULTS):
        return False
    parties = [place for place in (folder, *earlier) if (place / ENTRIES).exists()]
    try:
        # With no ledger at all, the sites could not even read their files.
        return not parties or "refused" in {Ledger(p, torn_tail=True).outcome for p in parties}
    except LedgerError:
        return False


def name_sites(files: Sequence[Path]) -> dict[str, Path]:
    """Each file's stem. Equal stems are told apart by their folders, or else by their endings."""
    for path, times in Counter(path.resolve() for path in files).items():
        if not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is not a file. Check the path.")
        if times > 1:
            raise InputError(f"{path} is given twice. Give each site's file once.")
    names = [_fit(_stem(path)) for path in files]
    for longer in (lambda p: f"{p.absolute().parent.name}-{_stem(p)}", lambda p: p.name):
        clashes = Counter(name.casefold() for name in names)
        names = [
            _fit(longer(path)) if clashes[name.casefold()] > 1 else name
            for name, path in zip(names, files, strict=True)
        ]
    if len({name.casefold() for name in names}) < len(names):
        raise InputError("Two files would give their sites the same name. Rename one.")
    return dict(zip(names, files, strict=True))


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def _fit(text: str) -> str:
    """The nearest valid site name."""
    name = "".join(c if c.isprintable() and c not in "/\\,=" else "_" for c in text)
    name = re.sub(r"^[.-]", "_", name.encode()[:64].decode(errors="ignore").strip()) or "site"
    return f"{name}-site" if name.casefold() in (SERVER, "ca") else name
