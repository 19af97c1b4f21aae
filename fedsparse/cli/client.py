"""fedsparse client"""

from argparse import ArgumentParser, Namespace

from fedsparse.cli import options
from fedsparse.cli.local_site import open_site
from fedsparse.cli.terminal import Terminal, say
from fedsparse.clients.app import run_client
from fedsparse.errors import LinkError
from fedsparse.launch.children import FOLLOWED
from fedsparse.transport.links import Patience
from fedsparse.transport.tls import check_address


def configure(parser: ArgumentParser) -> None:
    options.add_site_flags(parser)
    parser.add_argument("--server", required=True, metavar="HOST:PORT", help="the server's address")
    options.add_run_flags(parser)
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> int:
    address = check_address(arguments.server)
    patience = Patience(arguments.timeout, arguments.reconnect)
    try:
        with Terminal(supervised=arguments.supervised) as terminal:
            run_client(open_site(arguments, terminal), address, patience, resume=arguments.resume)
    except (LinkError, KeyboardInterrupt):
        # Under `run`, the parent says why the run ended.
        if arguments.supervised:
            return FOLLOWED
        raise
    say(f"The run has finished. The loadings and this site's ledger are in {arguments.out}")
    return 0
