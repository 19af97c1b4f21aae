"""fedsparse client"""

from argparse import ArgumentParser, Namespace

from fedsparse.cli import options
from fedsparse.cli.local_site import open_site, study_of
from fedsparse.cli.terminal import Terminal, say
from fedsparse.clients.app import run_client
from fedsparse.errors import InputError, LinkError
from fedsparse.launch.children import FOLLOWED
from fedsparse.transport.links import Patience
from fedsparse.transport.tls import check_address


def configure(parser: ArgumentParser) -> None:
    options.add_site_flags(parser)
    parser.add_argument("--server", metavar="HOST:PORT", help="its address, if not the study's")
    options.add_run_flags(parser)
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> int:
    study = study_of(arguments)
    if study and study.job.peers:
        raise InputError("This study has no server. Use `fedsparse peer`.")
    if not (address := arguments.server or (study and study.terms.server)):
        raise InputError("Give the --study to take part in, or the address as --server HOST:PORT.")
    check_address(address)
    patience, proxy = Patience(arguments.timeout, arguments.reconnect), options.proxy_of(arguments)
    try:
        with Terminal(supervised=arguments.supervised) as terminal:
            site, quiet = open_site(arguments, terminal, study), arguments.supervised
            run_client(site, address, patience, resume=arguments.resume, quiet=quiet, proxy=proxy)
    except (LinkError, KeyboardInterrupt):
        # Under `run`, the parent says why the run ended.
        if arguments.supervised:
            return FOLLOWED
        raise
    say(f"The run has finished. The loadings and this site's ledger are in {arguments.out}")
    return 0
