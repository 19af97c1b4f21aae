"""fedsparse server"""

from argparse import SUPPRESS, ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path

from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, summarise
from fedsparse.errors import InputError
from fedsparse.launch.settings import Settings
from fedsparse.privacy.identity import Identity
from fedsparse.protocol.schema import SERVER
from fedsparse.runs import folders
from fedsparse.runs.disclosure import announce
from fedsparse.server.app import run_server
from fedsparse.server.coordinator import Server
from fedsparse.transport.grids import StreamGrid
from fedsparse.transport.links import Links, Patience


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--sites", action="append", default=SUPPRESS, metavar="LIST", help="who may take part")
    add("--certs", type=Path, required=True, metavar="DIR", help="with server.key, .crt, ca.crt")
    add("--listen", default="127.0.0.1:9470", metavar="HOST:PORT", help="default %(default)s")
    options.add_run_flags(parser)
    options.add_job_flags(parser)


def execute(arguments: Namespace) -> int:
    settings = Settings.of(arguments)
    job, start, identity = settings.job(), settings.start(), Identity.load(arguments.certs, SERVER)
    if job.peers:
        raise InputError(f"{job.algorithm} has no server. Run `fedsparse peer` at each site.")
    patience = Patience(arguments.timeout, arguments.reconnect)
    with Terminal() as terminal, closing(Links(identity, patience, terminal, backlog=1)) as links:
        announce(job, terminal)
        folders.prepare(
            arguments.out, resume=arguments.resume, overwrite=arguments.overwrite, one_party=True
        )
        terminal.notice(f"listening on {links.listen(arguments.listen, job.sites)}")
        server = Server(
            identity, job, arguments.out, start, patience.timeout, arguments.resume, terminal
        )
        fit = run_server(server, StreamGrid(links, job.sites))
    return summarise(fit, arguments.out)
