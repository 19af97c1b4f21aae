"""The flags that several commands share, and their merging with a job file."""

import argparse
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fedsparse.algorithms.registry import ALGORITHM_NAMES
from fedsparse.data.bounds import read_bounds
from fedsparse.data.loadings import Loadings
from fedsparse.data.options import FileOptions
from fedsparse.errors import InputError
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import explain
from fedsparse.storage import read_toml

_PRIVACY = ("epsilon", "delta", "colluders", "bounds")
_PATHS = ("start", "bounds")
_LISTS = ("sites", "columns", "exclude", "na")
_KEYS = {*Job.model_fields, *FileOptions.model_fields, *_PRIVACY, *_PATHS} - {"privacy"}


def add_job_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("job", argument_default=SUPPRESS).add_argument
    add("--job", type=Path, metavar="FILE", help="these options from a TOML file; flags win")
    add("--components", type=int, metavar="P", help="number of components (default 3)")
    add("--mu", type=float, metavar="X", help="penalty weight (default: about half zeros)")
    add("--sparsity", type=float, metavar="FRACTION", help="share of zero loadings to aim for")
    add("--penalty", choices=("l1", "l21"), help="l1 zeroes entries (default), l21 whole features")
    add("--algorithm", metavar="NAME", help=f"{', '.join(ALGORITHM_NAMES)} (default dssal1)")
    add("--paper-rules", action="store_true", help="the DSSAL1 paper's exact parameter rules")
    add("--seed", type=int, help="seeds the start, never keys or noise (default 0)")
    add("--start", type=Path, metavar="FILE", help="start from this loadings.csv, with no warm-up")
    add("--tol", type=float, help="stationarity residual to reach (default 1e-6)")
    add("--max-rounds", type=int, metavar="N", help="most exchanges (default 10000)")
    add("--scale", action=BooleanOptionalAction, help="scale columns to unit variance (default)")
    add("--missing", choices=("mean", "drop", "error"), help="missing values (default mean)")
    add("--columns", action="append", metavar="LIST", help="names or positions, as age,sex,5-10")
    add("--exclude", action="append", metavar="LIST", help="columns to leave out")
    add("--common-columns", action="store_true", help="use the columns that all sites have")
    add = parser.add_argument_group("protection", argument_default=SUPPRESS).add_argument
    add("--secure-aggregation", action=BooleanOptionalAction, help="sums only (default)")
    add("--epsilon", type=float, help="differential privacy; needs --algorithm gram and --bounds")
    add("--delta", type=float, help="its slack (default 1e-6)")
    add("--bounds", type=Path, metavar="FILE", help="public ranges, as CSV: column,low,high")
    add("--colluders", type=int, metavar="N", help="sites the noise must withstand (default 1)")


def add_file_flags(parser: ArgumentParser) -> None:
    title = "file layout (worked out from the file unless given)"
    add = parser.add_argument_group(title, argument_default=SUPPRESS).add_argument
    add("--transpose", action="store_true", help="the file has one feature a row")
    add("--header", action=BooleanOptionalAction, help="whether the first row names the columns")
    add("--delimiter", metavar="CHAR", help="the character between cells, or 'tab'")
    add("--decimal", metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--skip-rows", type=int, metavar="N", help="rows to pass over at the top")
    add("--na", action="append", metavar="LIST", help="more spellings of missing, as --na=-9,x")


def add_run_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="folder for results and ledgers")
    again = parser.add_mutually_exclusive_group().add_argument
    again("--resume", action="store_true", help="go on with an interrupted run")
    again("--overwrite", action="store_true", help="delete an earlier run's files from --out")
    add("--timeout", type=_seconds, default=600.0, metavar="S", help="wait for a party (600)")
    add("--reconnect", type=_seconds, default=60.0, metavar="S", help="wait for a lost link (60)")


def add_site_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="this site's table")
    add("--certs", type=Path, required=True, metavar="DIR", help="with NAME.key, NAME.crt, ca.crt")
    add("--name", help="NAME, if the folder holds several sites' keys")
    add("--policy", type=Path, metavar="FILE", help="this site's rules, in TOML")
    add("--supervised", action="store_true", help=SUPPRESS)


def _seconds(text: str) -> float:
    if not 0 < float(text) < 1e9:
        raise argparse.ArgumentTypeError("must be a positive number of seconds")
    return float(text)


@dataclass(frozen=True)
class Settings:
    """Flags laid over the job file."""

    given: dict[str, Any]

    @classmethod
    def of(cls, arguments: Namespace) -> "Settings":
        flags = {name: value for name, value in vars(arguments).items() if name in _KEYS}
        stored = _read_job_file(arguments.job) if "job" in arguments else {}
        if flags.keys() & {"mu", "sparsity"}:
            stored = {k: v for k, v in stored.items() if k not in ("mu", "sparsity")}
        given = stored | flags
        for name in given.keys() & _LISTS:
            # A job file's list is taken as it stands, so its names may hold commas.
            if name in flags or isinstance(given[name], str):
                parts = given[name] if name in flags else [given[name]]
                given[name] = [item.strip() for part in parts for item in part.split(",")]
        if given.get("delimiter") in ("tab", "\\t"):
            given["delimiter"] = "\t"
        return cls(given)

    def for_algorithm(self, name: str, mu: float | None = None) -> "Settings":
        """The same settings as far as this algorithm can take them, with `mu` if it is given."""
        given = self.given | {"algorithm": name}
        if mu is not None:
            given |= {"mu": mu, "sparsity": None}
        return Settings(given)

    def reading(self) -> FileOptions:
        try:
            return FileOptions.model_validate(self._only(FileOptions.model_fields))
        except ValidationError as error:
            raise InputError(f"{explain(error, flags=True)}.") from None

    def start(self) -> Loadings | None:
        return Loadings.load(self.given["start"]) if "start" in self.given else None

    def job(self, sites: Sequence[str] | None = None) -> Job:
        fields = self._only(Job.model_fields)
        if sites is not None:
            fields["sites"] = sites
        if not isinstance(fields.get("sites"), list | tuple):
            raise InputError("The job names no sites. Pass --sites A,B,C.")
        if fields.setdefault("algorithm", "dssal1") not in ALGORITHM_NAMES:
            raise InputError(
                f"{fields['algorithm']!r} is no algorithm. Use {', '.join(ALGORITHM_NAMES)}."
            )
        if start := self.start():
            fields.setdefault("components", start.values.shape[1])
        others = len(fields["sites"]) - 1
        secure = fields.setdefault("secure_aggregation", others > 0)
        if privacy := self._only(_PRIVACY):
            fields["privacy"] = _privacy(privacy, fields["algorithm"], 1 if secure else others)
        try:
            return Job.model_validate(fields)
        except ValidationError as error:
            raise InputError(f"{explain(error, flags=True)}.") from None

    def _only(self, names: Any) -> dict[str, Any]:
        return {name: value for name, value in self.given.items() if name in names}


def _privacy(fields: dict[str, Any], algorithm: str, colluders: int) -> dict[str, Any]:
    if "epsilon" not in fields:
        raise InputError(f"--{next(iter(fields))} has no effect without --epsilon. Add it.")
    if algorithm != "gram":
        raise InputError(
            f"--epsilon cannot protect {algorithm}, which touches the data in every round. "
            "Pass --algorithm gram."
        )
    if "bounds" not in fields:
        raise InputError(
            "--epsilon needs --bounds FILE, with a row name,low,high for each column. Choose the "
            "ranges from public knowledge: ranges taken from the data would leak."
        )
    return {"colluders": colluders, **fields, "bounds": read_bounds(fields["bounds"])}


def _read_job_file(path: Path) -> dict[str, Any]:
    stored = read_toml(path)
    for name in list(stored):
        if name.startswith("no_") and isinstance(stored[name], bool):
            stored[name[3:]] = not stored.pop(name)
    if unknown := sorted(stored.keys() - _KEYS):
        raise InputError(f"{path}: {unknown[0]!r} is not a job option. Check its spelling.")
    for name in stored.keys() & _PATHS:
        stored[name] = path.parent / str(stored[name])
    return stored


def as_flags(reading: FileOptions) -> list[str]:
    """The reverse of `Settings.reading`, for a child process."""
    flags = []
    for name, value in reading.model_dump(exclude_defaults=True).items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            flags += [f"--{flag}={item}" for item in (value if name == "na" else [value])]
    return flags
