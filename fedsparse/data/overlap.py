"""People who are in the files of two sites. Only `run` sees all files, and so can tell."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from fedsparse.admission import headers
from fedsparse.errors import InputError
from fedsparse.tables import base
from fedsparse.tables.columns import key
from fedsparse.tables.table import Table

_COMPARED_BYTES = 2**22
_MOST_COLUMNS, _MOST_WARNINGS = 200, 3
# Files share so many times what they would by chance. Rows could agree in so many more ways than
# there are pairs of them.
_BEYOND_CHANCE, _SPARE_WAYS = 3, 1e4
_NOT_DIGITS = re.compile(r"\D")

# A file's first place for each identifier, or for each row of values.
Places = dict[Hashable, int]


def about(
    files: Mapping[str, Path], read: Callable[[str], Table], *, private: bool
) -> Iterator[str]:
    """`read` takes a site's name. Pipes, single cells and large tables are not compared."""
    seen: dict[bytes, Path] = {}
    tables: dict[Path, Table] = {}
    for site, path in files.items():
        if not path.is_file():
            continue
        with path.open("rb") as file:
            lines = sorted(filter(None, file.read(_COMPARED_BYTES).splitlines()))
        if (first := seen.setdefault(hashlib.sha256(b"\n".join(lines)).digest(), path)) != path:
            yield f"{first} and {path} are the same, so their people count twice. Give only one."
            continue
        # The site itself will report a fault.
        with suppress(InputError, OSError):
            if path.suffix == ".bed":
                tables[path] = _people_of(path.with_suffix(".fam"))
            elif path.stat().st_size <= _COMPARED_BYTES and path.suffix not in (".h5", ".h5ad"):
                tables[path] = read(site)
    cover = ", and --epsilon covers them less" if private else ""
    for first, second, what, places in islice(_shared(tables), _MOST_WARNINGS):
        listed = f"{', '.join(map(str, places[:20]))}{' and more' * bool(places[20:])}"
        yield (
            f"{first} and {second} share {len(places)} {what}: {tables[second].sample_word}(s) "
            f"{listed} of the second. If they are the same people, they count twice{cover}. Keep "
            "each person at one site."
        )


def _people_of(fam: Path) -> Table:
    people = [line.split()[1:2] for line in fam.read_text(errors="replace").splitlines()]
    labels = {"IID": ["".join(each) for each in people]}
    return Table(str(fam), [], np.empty((len(people), 0)), labels=labels)


def _shared(tables: Mapping[Path, Table]) -> Iterator[tuple[Path, Path, str, list[int]]]:
    if len(tables) < 2:
        return
    people = {path: _identifiers(table) for path, table in tables.items()}
    told = set()
    for (first, second), both in _in_common(people).items():
        if len(both) > _BEYOND_CHANCE * _by_chance(people[first], people[second]):
            told.add((first, second))
            yield first, second, "identifiers", [people[second][each] for each in both]
    held = [
        {key(t.names[j]): j for j in range(len(t.names)) if j not in t.unsuited}
        for t in tables.values()
    ]
    names = [name for name in held[0] if all(name in own for own in held)][:_MOST_COLUMNS]
    rows = {
        path: _rows(table, [own[name] for name in names])
        for (path, table), own in zip(tables.items(), held, strict=True)
    }
    for (first, second), both in _in_common(rows).items():
        if (first, second) not in told:
            yield first, second, "rows of the same values", [rows[second][each] for each in both]


def _identifiers(table: Table) -> Places:
    for name in filter(headers.names_a_person, (*table.labels, *table.names)):
        labels = (str(label).removesuffix(".0") for label in table.labels_in(name))
        own = reversed(list(enumerate(labels)))
        return {label: table.place(row) for row, label in own if label not in ("", "nan", "NA")}
    return {}


def _by_chance(first: Places, second: Places) -> float:
    """Sites that each number their own people are bound to use the same numbers."""
    own, theirs = (
        [int(_NOT_DIGITS.sub("", str(k))[-18:] or 0) for k in p] for p in (first, second)
    )
    if not any(own):
        return 1.0  # Names, of which some are common.
    low, high = max(min(own), min(theirs)), min(max(own), max(theirs))
    within = [sum(low <= number <= high for number in each) for each in (own, theirs)]
    return within[0] * within[1] / (high - low + 1) + 0.5


def _rows(table: Table, columns: Sequence[int]) -> Places:
    """Those that are unlikely to have a double by chance."""
    if not columns or not isinstance(table.values, np.ndarray):
        return {}
    values, surprise = base.dense(base.take(table.values, columns)), np.zeros(len(table.values))
    for column in values.T:
        _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        surprise += np.log(len(column) / counts[which]) * (np.nan_to_num(column) != 0)
    rows = np.flatnonzero(surprise > np.log(_SPARE_WAYS * len(values) ** 2)).tolist()
    return {values[row].tobytes(): table.place(row) for row in reversed(rows)}


def _in_common(files: Mapping[Path, Places]) -> dict[tuple[Path, Path], list[Hashable]]:
    holders: dict[Hashable, Path] = {}
    found = defaultdict(list)
    for path, places in files.items():
        for each in sorted(places, key=places.__getitem__):
            if (first := holders.setdefault(each, path)) != path:
                found[first, path].append(each)
    return found
