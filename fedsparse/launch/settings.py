"""From flags and a job file to a job, and back again for child processes."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from fedsparse import reference
from fedsparse.algorithms.peers.graph import Graph
from fedsparse.algorithms.registry import require_penalty_taken
from fedsparse.data.bounds import as_range
from fedsparse.data.bounds_file import read_bounds
from fedsparse.data.dictionary_file import as_rows, read_dictionary
from fedsparse.data.name_lists import read_names
from fedsparse.errors import InputError
from fedsparse.extensions.algorithm import with_fixed_mu
from fedsparse.extensions.code import names_code
from fedsparse.formats.options import FileOptions
from fedsparse.launch.topology import build_graph, is_named
from fedsparse.protocol import limits
from fedsparse.protocol.catalogue import (
    ALGORITHMS,
    BUILT_IN,
    CUSTOM,
    DEFAULT,
    PRIVATE,
    RECOMMENDED,
    capabilities,
    names_of,
)
from fedsparse.protocol.dictionary import Variable
from fedsparse.protocol.guarantee import Bound, ReleasePlan
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import explain
from fedsparse.storage import read_toml, save_csv, write_whole
from fedsparse.stored.loadings import Loadings
from fedsparse.study import Study
from fedsparse.tables.columns import keys
from fedsparse.tables.table import span
from fedsparse.text import list_items, listing

_PRIVACY = ("epsilon", "delta", "colluders", "bounds")
_NAME_FILES = {"columns_file": "columns", "exclude_file": "exclude"}
_PATHS = ("start", "reference", "bounds", "dictionary", "alleles_from", *_NAME_FILES)
_LISTS: tuple[str, ...] = ("sites", "columns", "exclude", "na", "nonzeros", "leave_out", "recode")
_LISTS += ("adjust", "samples", "long")
_PENALTY = {"mu", "sparsity", "nonzeros"}
_PEERS = ("topology", "step", "schedule", "decay", "consensus_steps", "batch")
_KEYS = {*Job.model_fields, *FileOptions.model_fields, *_PRIVACY, *_PATHS, *_PEERS}
_KEYS -= {"privacy", "peers"}

_INEXACT_ROUNDS = 2000


@dataclass(frozen=True)
class Settings:
    """Flags laid over the job file."""

    given: dict[str, Any]

    @classmethod
    def of(cls, arguments: Namespace) -> "Settings":
        flags = {name: value for name, value in vars(arguments).items() if name in _KEYS}
        stored = _read_job_file(arguments.job) if "job" in arguments else {}
        if flags.keys() & _PENALTY:
            stored = {k: v for k, v in stored.items() if k not in _PENALTY}
        if names_code(flags.get("algorithm")):
            flags["algorithm"] = CUSTOM
        for name in flags.keys() & _LISTS:
            flags[name] = ",".join(flags[name])
        return cls.of_mapping(stored | flags)

    @classmethod
    def of_mapping(cls, fields: Mapping[str, Any]) -> "Settings":
        given = {name.replace("-", "_"): value for name, value in fields.items()}
        for name in given.keys() & _LISTS:
            # A job file's list is taken as it stands, so its names may hold commas.
            if isinstance(given[name], str):
                given[name] = list_items(given[name])
        _add_named(given)
        if isinstance(given.get("nonzeros"), int):
            given["nonzeros"] = [given["nonzeros"]]
        if given.get("delimiter") in ("tab", "\\t"):
            given["delimiter"] = "\t"
        return cls(given)

    def for_algorithm(self, name: str, mu: float | None = None) -> "Settings":
        """The same settings as far as this algorithm can take them, with `mu` if it is given."""
        given = self.given | {"algorithm": name}
        if mu is not None:
            given |= {"mu": mu, "sparsity": None}
        if not capabilities(name).takes_penalty:
            given |= {"mu": 0, "sparsity": None}
        unsuited = ("secure_aggregation",) if capabilities(name).gossips else _PEERS
        return Settings({key: value for key, value in given.items() if key not in unsuited})

    @property
    def algorithm(self) -> Any:
        usual = RECOMMENDED if self.given.get("nonzeros") else DEFAULT
        return self.given.get("algorithm", PRIVATE if "epsilon" in self.given else usual)

    def reading(self) -> FileOptions:
        fields = self._only(FileOptions.model_fields)
        if "alleles_from" in fields:
            # A resumed run, or an audit, may start in another folder.
            fields["alleles_from"] = str(Path(fields["alleles_from"]).absolute())
        # Whoever gives both holds the file, and may mean the file's own columns.
        if fields.get("transpose") and isinstance(exclude := self.given.get("exclude"), list):
            fields["leave_out"] = [*fields.get("leave_out", ()), *exclude]
        try:
            return FileOptions.model_validate(fields)
        except ValidationError as error:
            raise InputError(f"{explain(error, flags=True)}.") from None

    def readings_for(
        self, entries: Sequence[str], files: Mapping[str, Path]
    ) -> dict[str, FileOptions]:
        """By site, for those that an entry SITE:OPTION or SITE:OPTION=VALUE of --for names."""
        spellings = {str(path): site for site, path in files.items()} | {
            site: site for site in files
        }
        own: dict[str, dict[str, Any]] = {}
        for entry in entries:
            named = max(
                (each for each in spellings if entry.startswith(f"{each}:")), key=len, default=""
            )
            option, has_value, value = entry[len(named) + 1 :].lstrip("-").partition("=")
            name = option.replace("-", "_")
            setting: object = value if has_value else not name.startswith("no_")
            name = name.removeprefix("no_")
            if not named or name not in FileOptions.model_fields:
                raise InputError(
                    f"--for {entry!r} must be SITE:OPTION or SITE:OPTION=VALUE, as in "
                    f"{next(iter(files))}:delimiter=tab. The sites are {listing(files)}, and the "
                    "options are those of a file's layout."
                )
            given = own.setdefault(spellings[named], {})
            given[name] = (
                f"{given[name]},{setting}" if name in given and name in _LISTS else setting
            )
        return {site: self._with_layout(given).reading() for site, given in own.items()}

    def _with_layout(self, fields: Mapping[str, Any]) -> "Settings":
        own, shared = Settings.of_mapping(fields).given, dict(self.given)
        if own.keys() & {"layer", "raw"}:
            shared = {name: value for name, value in shared.items() if name not in ("layer", "raw")}
        lists = {
            n: [*shared.get(n, ()), *own[n]]
            for n in own.keys() & _LISTS
            if isinstance(own[n], list)
        }
        return Settings(shared | own | lists)

    def start(self) -> Loadings | None:
        return Loadings.load(self.given["start"]) if "start" in self.given else None

    @property
    def reference(self) -> Path | None:
        return Path(self.given["reference"]) if "reference" in self.given else None

    def job_under(self, study: Study | None) -> Job:
        """A study's job, which no flag may alter, or else the one that the flags give."""
        if study is None:
            return self.job()
        # A study names its reference by a digest, so the server must be given the file.
        allowed = {*FileOptions.model_fields, "reference"}
        # No study names code, so the server's own command must.
        if study.job.capabilities.users_own and capabilities(self.algorithm).users_own:
            allowed.add("algorithm")
        if given := sorted(self.given.keys() - allowed):
            flag = given[0].replace("_", "-")
            raise InputError(f"The study fixes the job. Drop --{flag}, or write a new study.")
        return study.job

    def job(self, sites: Sequence[str] | None = None) -> Job:
        fields = self._only(Job.model_fields)
        if sites is not None:
            fields["sites"] = sites
        if not isinstance(fields.get("sites"), list | tuple):
            raise InputError("The job names no sites. Pass --sites A,B,C.")
        if "dictionary" in fields:
            fields["dictionary"] = read_dictionary(Path(fields["dictionary"]))
        if self.reference:
            fields["reference"] = reference.named(self.reference)
        counts = fields.get("nonzeros")
        if isinstance(counts, list) and len(counts) > 1:
            fields.setdefault("components", len(counts))
        if str(fields.setdefault("algorithm", self.algorithm)) not in ALGORITHMS:
            raise InputError(
                f"{fields['algorithm']!r} is no algorithm. Use {', '.join(BUILT_IN)}, or "
                "FILE.py:NAME for your own."
            )
        if start := self.start():
            fields.setdefault("components", start.values.shape[1])
        others = len(fields["sites"]) - 1
        algorithm = capabilities(fields["algorithm"])
        if algorithm.users_own:
            # A loop without end is noticed only at this limit.
            fields = {"max_rounds": _INEXACT_ROUNDS} | with_fixed_mu(fields)
        if algorithm.gossips:
            fields |= self._peer_fields(fields)
        elif algorithm.relayed and self._only(_PEERS).keys() == {"topology"}:
            fields["peers"] = {"edges": self._graph(fields).edges}
        elif misplaced := self._only(_PEERS):
            flag = max(misplaced, key=lambda name: name != "topology").replace("_", "-")
            known = names_of(relayed=True) if flag == "topology" else []
            known += names_of(gossips=True)
            raise InputError(
                f"--{flag} is for peers. Pass --algorithm {' or '.join(known)}, or drop --{flag}."
            )
        secure = fields.setdefault("secure_aggregation", others > 0 and not algorithm.gossips)
        if privacy := self._only(_PRIVACY):
            fields["privacy"] = _privacy(privacy, fields["algorithm"], 1 if secure else others)
            # A transform changes the values, so that the dictionary's ranges no longer hold.
            if "bounds" not in privacy and "dictionary" in fields and not fields.get("transform"):
                fields["privacy"]["bounds"] = _bounds_in(
                    fields["dictionary"], self.given.get("adjust", ())
                )
        return _validated(fields)

    def revising(self, job: Job) -> Job:
        """A run's job, with these flags for its lists in place of its own."""
        fields, counts = dict(job), self.given.get("nonzeros", ())
        if self.given.keys() & _PENALTY:
            fields |= {"mu": None, "sparsity": None, "nonzeros": ()}
        elif len(job.nonzeros) > 1:
            wanted = self.given.get("components", job.components)
            if wanted > job.components:
                raise InputError(
                    f"The run's --nonzeros has counts for only {job.components} components. Give "
                    "--nonzeros too."
                )
            fields["nonzeros"] = job.nonzeros[:wanted]
        if counts:
            fields["penalty"] = "l1"
        if len(counts) > 1:
            fields["components"] = len(counts)
        return _validated(fields | self.given)

    def _graph(self, fields: dict[str, Any]) -> Graph:
        seed = seed if isinstance(seed := fields.get("seed"), int) else 0
        return build_graph(str(self.given.get("topology", "ring")), fields["sites"], seed)

    def _peer_fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        peers, algorithm = self._only(_PEERS), fields["algorithm"]
        graph = self._graph(fields)
        peers.pop("topology", None)
        require_penalty_taken(algorithm, penalised=any(map(fields.get, ("mu", "sparsity"))))
        plain = {} if capabilities(algorithm).takes_penalty else {"mu": 0, "sparsity": None}
        # These never reach the default tolerance, so they would always use up the rounds.
        limit = {} if capabilities(algorithm).converges else {"max_rounds": _INEXACT_ROUNDS}
        return {**limit, **fields, **plain, "peers": {**peers, "edges": graph.edges}}

    def _only(self, names: Any) -> dict[str, Any]:
        return {name: value for name, value in self.given.items() if name in names}


def _validated(fields: dict[str, Any]) -> Job:
    try:
        return Job.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"{explain(error, flags=True)}.") from None


def _add_named(given: dict[str, Any]) -> None:
    """Put the names from --columns-file and --exclude-file into the lists that they extend."""
    inline = [name for key in _NAME_FILES.values() for name in given.get(key, ())]
    for file_key, key in _NAME_FILES.items():
        if file_key in given:
            names = read_names(Path(given.pop(file_key)), may_be_empty=key == "exclude")
            given[key] = [*given.get(key, ()), *names]
            # Entrez genes are numbers, and one that a site lacks must not be taken for a position.
            if any(map(_is_position, names)):
                given["names_only"] = True
                if any(map(_is_position, inline)):
                    raise InputError(
                        f"--{key}-file has names that are numbers, so --columns and --exclude "
                        "cannot take positions. Put those columns' names into the file."
                    )


def _is_position(name: object) -> bool:
    return bool(span(str(name), limits.FEATURES))


def _bounds_in(dictionary: Sequence[Variable], adjust: Sequence[str]) -> list[Bound]:
    """Unless every column has its range, all ranges are found privately."""
    bounds, covariates = [], keys(map(str, adjust))
    for each in dictionary:
        if keys([each.name]) <= covariates:
            continue
        low, high = (0, 1) if each.levels else (each.low, each.high)
        if low is None or high is None:
            return []
        bounds += [Bound(column=name, low=low, high=high) for name in each.features]
    return bounds


def _privacy(fields: dict[str, Any], algorithm: str, colluders: int) -> dict[str, Any]:
    if "epsilon" not in fields:
        raise InputError(f"--{next(iter(fields))} has no effect without --epsilon. Add it.")
    privacy = {"colluders": colluders, **fields}
    if capabilities(algorithm).noise == "schedule":
        privacy["releases"] = ReleasePlan()
    if "bounds" not in fields:
        return privacy
    if common := as_range(privacy.pop("bounds")):
        return privacy | {"common": common}
    return privacy | {"bounds": read_bounds(fields["bounds"])}


def _read_job_file(path: Path) -> dict[str, Any]:
    stored = read_toml(path)
    for name in list(stored):
        if name.startswith("no_") and isinstance(stored[name], bool):
            if name[3:] in stored:
                raise InputError(f"{path} sets both {name[3:]!r} and {name!r}. Delete one of them.")
            stored[name[3:]] = not stored.pop(name)
    if "center" in stored and "centre" not in stored:
        stored["centre"] = stored.pop("center")
    if unknown := sorted(stored.keys() - _KEYS):
        raise InputError(f"{path}: {unknown[0]!r} is not a job option. Check its spelling.")
    if names_code(stored.get("algorithm")):
        raise InputError(
            f'{path} names code, which a job file may not. Write algorithm = "{CUSTOM}" there, and '
            "pass --algorithm FILE.py:NAME to the command that runs the server."
        )
    for name in stored.keys() & _PATHS:
        if not (name == "bounds" and as_range(stored[name])):
            stored[name] = path.parent / str(stored[name])
    if not is_named(topology := str(stored.get("topology", "ring"))):
        stored["topology"] = str(path.parent / topology)
    return stored


def write_job_file(
    path: Path, job: Job, start: Loadings | None, public: Path | None = None
) -> None:
    """The reverse of `Settings.job`, with the files that it refers to beside it."""
    fields = job.model_dump(mode="json", exclude_none=True)
    fields |= {**fields.pop("peers", {}), **fields.pop("privacy", {}), "format_version": 1}
    if job.relayed:
        fields = {name: value for name, value in fields.items() if name not in _PEERS}
    if job.peers:
        fields["topology"] = "edges.csv"
        lines = (f"{job.sites[a]},{job.sites[b]}\n" for a, b in fields.pop("edges"))
        write_whole(path.with_name("edges.csv"), "".join(lines).encode())
    for name in ("releases", "common", "bounds"):
        fields.pop(name, None)
    if job.privacy and job.privacy.common:
        fields["bounds"] = f"{job.privacy.common.low!r}:{job.privacy.common.high!r}"
    elif job.privacy and job.privacy.bounds:
        fields["bounds"] = "bounds.csv"
        rows = [(bound.column, bound.low, bound.high) for bound in job.privacy.bounds]
        save_csv(path.with_name("bounds.csv"), [("column", "low", "high"), *rows])
    if job.dictionary:
        fields["dictionary"] = "dictionary.csv"
        save_csv(path.with_name("dictionary.csv"), as_rows(job.dictionary))
    if public and job.reference:
        fields["reference"] = str(public.absolute())
    if start:
        fields["start"] = "start.csv"
        start.save(path.with_name("start.csv"))
    write_whole(path, tomli_w.dumps(fields).encode())
