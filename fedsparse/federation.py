"""Sites and a server joined in one process, through the same apps that separate processes run."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from fedsparse.arrays import Array
from fedsparse.clients.app import resident_app
from fedsparse.clients.gate import Gate
from fedsparse.clients.policy import Policy
from fedsparse.clients.site import Site
from fedsparse.data.layout import numbered
from fedsparse.data.loadings import Loadings
from fedsparse.data.table import Table
from fedsparse.errors import InputError, RefusedError
from fedsparse.privacy.authority import Authority
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER
from fedsparse.runs.conclude import Fit
from fedsparse.server.app import run_server
from fedsparse.server.coordinator import Server
from fedsparse.transport.grids import LocalGrid


def sites_of_arrays(
    job: Job,
    arrays: Sequence[Array],
    columns: Sequence[str],
    authority: Authority,
    folder: Path | None = None,
) -> list[Site]:
    """One site for each array (samples x features), under a policy that admits the job."""
    policy = Policy.matching(job).model_copy(update={"min_rows": 1})
    return [
        Site(
            authority.issue(name),
            Table(name, list(columns), array),
            policy,
            folder and folder / "sites" / name,
        )
        for name, array in zip(job.sites, arrays, strict=True)
    ]


def fit_arrays(
    job: Job,
    arrays: Sequence[Array],
    *,
    names: Sequence[str] | None = None,
    start: Array | None = None,
    folder: Path | None = None,
) -> Fit:
    """Run a job on arrays, with throw-away keys. Ledgers are kept only if there is a folder."""
    columns, authority = tuple(names or numbered(arrays[0].shape[1])), Authority.create()
    sites = sites_of_arrays(job, arrays, columns, authority, folder)
    given = None if start is None else Loadings(columns, start)
    return run_in_process(Server(authority.issue(SERVER), job, folder, given), sites)


def run_in_process(server: Server, sites: Sequence[Site]) -> Fit:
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
                    gate.failure.args = (f"Site {name!r}: {gate.failure}",)
                    raise gate.failure from None
            raise
