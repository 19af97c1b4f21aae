"""Sites and a server joined in one process, through the same apps that separate processes run."""

from collections.abc import Sequence
from contextlib import ExitStack, closing

from fedsparse.clients.app import resident_app
from fedsparse.clients.gate import Gate
from fedsparse.clients.site import Site
from fedsparse.errors import InputError, RefusedError
from fedsparse.runs.conclude import Fit
from fedsparse.server.app import run_server
from fedsparse.server.coordinator import Server
from fedsparse.transport.grids import LocalGrid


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
