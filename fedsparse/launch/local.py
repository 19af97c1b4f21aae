"""A whole job on one machine, as processes on loopback or within this one."""

import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from shlex import quote

import tomli_w
from threadpoolctl import threadpool_limits

from fedsparse.admission import choosing, covariates, persons
from fedsparse.clients import advice
from fedsparse.clients.data_file import DataFile
from fedsparse.clients.site import Site
from fedsparse.data import long_doubts, overlap
from fedsparse.errors import InputError, RefusedError
from fedsparse.extensions.code import Code
from fedsparse.formats.options import FileOptions, as_flags
from fedsparse.identity.authority import Authority
from fedsparse.identity.keys import Identity
from fedsparse.in_process import run_in_process
from fedsparse.launch.children import Children, free_addresses, thread_share
from fedsparse.launch.forks import Entry
from fedsparse.launch.settings import write_job_file
from fedsparse.ledger.reader import ENTRIES
from fedsparse.observer import Labelled, Observer
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER
from fedsparse.reference import ReferenceFile
from fedsparse.results.conclude import Fit
from fedsparse.server.app import run_server
from fedsparse.server.coordinator import Server
from fedsparse.server.custom import require_code
from fedsparse.storage import write_whole
from fedsparse.stored import checkpoint, folders, result_file, table1
from fedsparse.stored.checkpoint import Checkpoint, OwnScores
from fedsparse.stored.loadings import Loadings
from fedsparse.tables.table import Table
from fedsparse.text import listing
from fedsparse.transport.grids import StreamGrid
from fedsparse.transport.links import Links, Patience
from fedsparse.trusted import ranges
from fedsparse.trusted.policy import Policy

_LARGEST_CHECKED_BYTES = 2**22


@dataclass(frozen=True)
class Plan:
    job: Job
    files: dict[str, Path]
    folder: Path
    reading: FileOptions = field(default_factory=FileOptions)
    start: Loadings | None = None
    policy: Path | None = None
    patience: Patience = field(default_factory=Patience)
    in_process: bool = False
    resume: bool = False
    entry: Entry | None = None
    """Runs a command in this process. Given only where that has not yet used gRPC."""
    own_readings: Mapping[str, FileOptions] = field(default_factory=dict)
    """For the sites whose files are laid out otherwise than `reading` says."""
    code: Code | None = None
    """The user's own algorithm. Only the server runs it."""
    reference: Path | None = None

    def __post_init__(self) -> None:
        require_code(self.job, self.code)

    def reading_of(self, site: str) -> FileOptions:
        return self.own_readings.get(site, self.reading)

    @property
    def keys(self) -> Path:
        return self.folder / folders.KEYS

    def site_folder(self, name: str) -> Path:
        return self.folder / "sites" / name


def launch(plan: Plan, observer: Observer) -> Fit:
    if plan.resume and not plan.keys.exists() and (plan.folder / result_file.FILE).exists():
        fit = Fit(*result_file.load(plan.folder))
        fit.result.job.require_same(plan.job)
        observer.notice("this run had already finished")
        return fit
    if (privacy := plan.job.privacy) and not (
        privacy.bounds or privacy.common or plan.job.may_adapt
    ):
        for path in plan.files.values():
            if path.suffix != ".bed":
                raise ranges.lacking(file=quote(str(path)))
    if plan.job.privacy and not (plan.resume or plan.job.dictionary):
        _refuse_text_columns(plan)
    apart = _as_peers if plan.job.peers else _as_processes
    fit = (_in_process if plan.in_process else apart)(plan, observer)
    shutil.rmtree(plan.keys)
    return fit


def _refuse_text_columns(plan: Plan) -> None:
    """A site cannot stop for its cells once it has a private job. Here no site has one yet, and all
    files are the user's own."""
    for name, path in plan.files.items():
        file, found = DataFile(path, plan.reading_of(name)), []
        # The site itself will report these, and a pipe can be read only once.
        with suppress(InputError, RefusedError):
            if path.is_file() and path.stat().st_size <= _LARGEST_CHECKED_BYTES:
                table, quiet = persons.identify(file.read(private=True), plan.job), Observer()
                table = covariates.set_apart(table, plan.job)
                table = choosing.allowed_part(table, plan.job, _policy(plan), quiet)
                found = advice.text_columns(table, choosing.offered(table, plan.job, quiet))
        if found and not plan.job.long and (hint := long_doubts.advice(table, table.choose())):
            raise InputError(f"{path}: {listing(found)} hold text, and {hint}")
        if found:
            raise InputError(
                f"{path}: {listing(found)} hold text, not numbers. With --epsilon no column is "
                "left out for what it holds. Leave them out with --exclude, or give their levels "
                "in a --dictionary."
            )


def shared_people(plan: Plan) -> Iterator[str]:
    private = plan.job.privacy is not None

    def read(site: str) -> Table:
        return DataFile(plan.files[site], plan.reading_of(site)).read(private=private)

    return overlap.about(plan.files, read, private=private)


def own_scores(plan: Plan) -> dict[str, OwnScores]:
    """What each site has noted of its scores, or nothing if they cannot be compared.

    Those figures are exact, so a private run has none."""
    if len(plan.job.sites) < 2 or plan.job.centre == "site" or plan.job.privacy:
        return {}
    places = {name: plan.site_folder(name) for name in plan.job.sites}
    noted = {n: Checkpoint.load(f).own for n, f in places.items() if (f / checkpoint.FILE).exists()}
    sites = {name: own for name, own in noted.items() if own}
    return sites if len(sites) == len(places) else {}


def _policy(plan: Plan) -> Policy:
    """These sites are the user's own, so what a policy file leaves open follows the job."""
    chosen = Policy.load(plan.policy) if plan.policy else Policy(budget_folder=plan.keys.absolute())
    matched = Policy.matching(plan.job)
    unset = matched.model_fields_set - chosen.model_fields_set
    if plan.policy:
        unset -= {"epsilon_budget", "delta_budget"}
    return chosen.model_copy(update={name: getattr(matched, name) for name in unset})


def _make_keys(plan: Plan, policy: Policy) -> None:
    """Throw-away keys, kept only as long as the run may have to be resumed."""
    if not (plan.keys / "policy.toml").exists():
        if plan.resume and any(plan.folder.glob("sites/*/*")):
            raise InputError(f"The keys in {plan.keys} are gone. Start afresh with another --out.")
        plan.folder.mkdir(parents=True, exist_ok=True)
        plan.keys.mkdir(mode=0o700, exist_ok=True)
        authority = Authority.create()
        for name in (SERVER, *plan.job.sites):
            authority.issue(name).save(plan.keys)
    elif not all((plan.keys / f"{name}.key").exists() for name in plan.job.sites):
        raise InputError("The interrupted run had other sites. Give the same files.")
    rules = tomli_w.dumps(policy.model_dump(mode="json", exclude_none=True))
    write_whole(plan.keys / "policy.toml", rules.encode())


def _server(plan: Plan, observer: Observer) -> Server:
    identity = Identity.load(plan.keys, SERVER)
    timeout = plan.patience.timeout
    public = ReferenceFile.read(
        plan.reference if plan.job.reference else None, plan.job, plan.reading
    )
    return Server(
        identity,
        plan.job,
        plan.folder,
        plan.start,
        timeout,
        plan.resume,
        observer,
        code=plan.code,
        reference=public,
    )


def _in_process(plan: Plan, observer: Observer) -> Fit:
    files = {name: DataFile(path, plan.reading_of(name)) for name, path in plan.files.items()}
    # An interrupted run goes on with the tables that it kept, which may be read otherwise today.
    for file in () if plan.resume else files.values():
        file.read(private=plan.job.privacy is not None)
    policy = _policy(plan)
    _make_keys(plan, policy)
    sites = [
        Site(
            Identity.load(plan.keys, name),
            file,
            policy,
            plan.site_folder(name),
            Labelled(observer, name),
        )
        for name, file in files.items()
    ]
    return run_in_process(_server(plan, observer), sites)


def _as_processes(plan: Plan, observer: Observer) -> Fit:
    _make_keys(plan, _policy(plan))
    server, names = _server(plan, observer), plan.job.sites
    # A child's death is seen directly, so a broken link can be given the full timeout.
    patience = Patience(plan.patience.timeout, plan.patience.timeout)
    (address,) = free_addresses(1)
    commands = {name: ["client", f"--server={address}", *_site_flags(plan, name)] for name in names}
    with (
        closing(Children(commands, observer, plan.entry)) as children,
        closing(Links(server.identity, patience, observer, backlog=1)) as links,
        threadpool_limits(thread_share(len(names))),
    ):
        links.listen(address, names)
        links.watch = children.require_alive
        try:
            fit = run_server(server, StreamGrid(links, names))
        except (InputError, RefusedError):
            links.close()
            children.let_finish()
            raise
        links.close()
        children.let_finish()
        return fit


def _as_peers(plan: Plan, observer: Observer) -> Fit:
    _make_keys(plan, _policy(plan))
    names = plan.job.sites
    write_job_file(plan.keys / "job.toml", plan.job, plan.start, plan.reference)
    addresses = dict(zip(names, free_addresses(len(names)), strict=True))
    common = [
        f"--job={plan.keys / 'job.toml'}",
        *(f"--neighbour={n}={a}" for n, a in addresses.items()),
    ]
    commands = {
        name: ["peer", f"--listen={address}", *common, *_site_flags(plan, name)]
        for name, address in addresses.items()
    }
    with closing(Children(commands, observer, plan.entry)) as children:
        ledger = plan.site_folder(names[0]) / ENTRIES
        children.wait_for_all(lambda: observer.progress(f"round {_last_round(ledger)}"))
    fit = Fit.of_peers([Fit(*result_file.load(plan.site_folder(name))) for name in names])
    table1.copy(plan.site_folder(names[0]), plan.folder)
    result_file.save(plan.folder, fit.result, fit.loadings)
    return fit


def _last_round(ledger: Path) -> int:
    """A glance at a ledger that is still being written, for the progress line."""
    if not ledger.exists():
        return 0
    with ledger.open("rb") as file:
        file.seek(max(0, ledger.stat().st_size - 4096))
        return max(map(int, re.findall(rb'"round":(\d+),', file.read())), default=0)


def _site_flags(plan: Plan, name: str) -> list[str]:
    return [
        f"--name={name}",
        f"--certs={plan.keys}",
        f"--policy={plan.keys / 'policy.toml'}",
        f"--out={plan.site_folder(name)}",
        f"--timeout={plan.patience.timeout}",
        f"--reconnect={plan.patience.reconnect}",
        *(["--resume"] if plan.resume else []),
        *as_flags(plan.reading_of(name)),
        "--",
        str(plan.files[name]),
    ]
