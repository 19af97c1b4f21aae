"""Sites and a server joined in one process, through the same apps that separate processes run."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from fedsparse.arrays import Array
from fedsparse.clients.app import resident_app
from fedsparse.clients.gate import Gate
from fedsparse.clients.peer import Peer
from fedsparse.clients.site import Site
from fedsparse.errors import FedsparseError, InputError, RefusedError
from fedsparse.extensions.code import Code
from fedsparse.identity.authority import Authority
from fedsparse.planning.reference.summary import Source
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER
from fedsparse.relay.peer import take_part
from fedsparse.results.conclude import Fit
from fedsparse.server.app import run_server
from fedsparse.server.coordinator import Server
from fedsparse.stored import result_file
from fedsparse.stored.loadings import Loadings
from fedsparse.tables.base import Values
from fedsparse.tables.columns import numbered
from fedsparse.tables.table import Table
from fedsparse.transport.channels import LocalChannel
from fedsparse.transport.grids import LocalGrid
from fedsparse.trusted.peer_gate import HaltedError
from fedsparse.trusted.policy import Policy


def sites_of_arrays(
    job: Job,
    arrays: Sequence[Values],
    columns: Sequence[str],
    authority: Authority,
    folder: Path | None = None,
    people: Sequence[Sequence[object]] = (),
    covariates: Sequence[Mapping[str, Sequence[object]]] = (),
) -> list[Site]:
    """One site for each array (samples x features), under a policy that admits the job.

    For a job with `person`, `people` holds that column of each array. With `adjust`,
    `covariates` holds those that are no columns of it."""
    person = job.person if people else None
    policy = Policy.matching(job).model_copy(update={"min_rows": 1, "person": person})
    labels = [{person: own} for own in people] if person else [{} for _ in arrays]
    for own, more in zip(labels, covariates, strict=False):
        own.update(more)
    return [
        Site(
            authority.issue(name),
            Table(name, list(columns), array, labels=own),
            policy,
            folder and folder / "sites" / name,
        )
        for name, array, own in zip(job.sites, arrays, labels, strict=True)
    ]


def fit_arrays(
    job: Job,
    arrays: Sequence[Values],
    *,
    names: Sequence[str] | None = None,
    start: Array | None = None,
    folder: Path | None = None,
    code: Code | None = None,
    people: Sequence[Sequence[object]] = (),
    covariates: Sequence[Mapping[str, Sequence[object]]] = (),
    reference: Source | None = None,
) -> Fit:
    """Run a job on arrays, with throw-away keys. Ledgers are kept only if there is a folder."""
    columns, authority = tuple(names or numbered(arrays[0].shape[1])), Authority.create()
    sites = sites_of_arrays(job, arrays, columns, authority, folder, people, covariates)
    given = None if start is None else Loadings(columns, start)
    return run_in_process(
        Server(authority.issue(SERVER), job, folder, given, code=code, reference=reference), sites
    )


def run_in_process(server: Server, sites: Sequence[Site]) -> Fit:
    """For a job of peers, `server` gives only the job, the start and the folder."""
    if server.job.peers:
        return _run_peers(server, sites)
    with ExitStack() as stack:
        gates = {
            site.name: stack.enter_context(closing(Gate(site, resume=server.resume)))
            for site in sites
        }
        grid = LocalGrid({name: resident_app(gate) for name, gate in gates.items()})
        try:
            return run_server(server, grid)
        except (InputError, RefusedError):
            # The server knows only the rule's name. Here the site's own reason is at hand.
            for name, gate in gates.items():
                if gate.failure:
                    raise _from_site(name, gate.failure) from None
            raise


def _run_peers(server: Server, sites: Sequence[Site]) -> Fit:
    channels = LocalChannel.joining(server.job.sites)
    # One peer's progress speaks for all.
    sites = [replace(sites[0], observer=server.observer), *sites[1:]]
    peers = [
        Peer(site, server.job, server.start, resume=server.resume, reference=server.reference)
        for site in sites
    ]
    with ThreadPoolExecutor(len(peers)) as pool:
        runs = {
            p.site.name: pool.submit(_take_part_and_leave, p, channels[p.site.name]) for p in peers
        }
        try:
            wait(runs.values(), return_when="FIRST_EXCEPTION")
            wait(runs.values(), timeout=2)
        finally:
            for channel in channels.values():
                channel.interrupt()
    for name, run in runs.items():
        if (error := run.exception()) and not isinstance(error, HaltedError | KeyboardInterrupt):
            raise _from_site(name, error)
    fit = Fit.of_peers([run.result() for run in runs.values()])
    if server.folder:
        result_file.save(server.folder, fit.result, fit.loadings, table=fit.table1)
    return fit


def _take_part_and_leave(peer: Peer, channel: LocalChannel) -> Fit:
    fit = take_part(peer, channel)
    channel.leave()
    return fit


def _from_site(name: str, error: BaseException) -> BaseException:
    if isinstance(error, FedsparseError):
        error.args = (f"Site {name!r}: {error}",)
    return error
