"""fedsparse peer"""

from argparse import SUPPRESS, ArgumentParser, Namespace
from contextlib import closing

from fedsparse.cli import options
from fedsparse.cli.local_site import open_site, study_of
from fedsparse.cli.summary import summarise
from fedsparse.cli.terminal import Terminal
from fedsparse.clients.peer import Peer
from fedsparse.describing.disclosure import announce
from fedsparse.errors import InputError, LinkError, RefusedError
from fedsparse.launch.children import FOLLOWED
from fedsparse.launch.settings import Settings
from fedsparse.planning.reference.summary import require_given
from fedsparse.protocol.catalogue import (
    capabilities,
)
from fedsparse.protocol.job import Job
from fedsparse.reference import ReferenceFile
from fedsparse.relay.peer import take_part
from fedsparse.results.conclude import Fit
from fedsparse.stored import result_file
from fedsparse.text import listing
from fedsparse.transport.links import Links, Patience, Pins
from fedsparse.trusted.peer_gate import BACKLOG, HaltedError, is_halt


def configure(parser: ArgumentParser) -> None:
    options.add_site_flags(parser)
    add = parser.add_argument
    add("--sites", action="append", default=SUPPRESS, metavar="LIST", help="all peers, in order")
    add("--listen", default="127.0.0.1:9470", metavar="HOST:PORT", help="default %(default)s")
    add(
        "--neighbour",
        action="append",
        default=[],
        metavar="NAME=HOST:PORT",
        help="needed for each neighbour that comes earlier in --sites; later ones dial in",
    )
    options.add_run_flags(parser)
    options.add_job_flags(parser)
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> int:
    settings = Settings.of(arguments)
    study = study_of(arguments)
    if not study and capabilities(settings.algorithm).relayed:
        settings = Settings({"topology": "ring"} | settings.given)
    job, supervised = settings.job_under(study), arguments.supervised
    if job.peers is None:
        raise InputError(f"{job.algorithm} needs a server. Use `fedsparse client`.")
    try:
        with Terminal(supervised=supervised) as terminal:
            site = open_site(arguments, terminal, study, job)
            if not supervised:
                announce(job, terminal)
            public = None
            if site.name == job.sites[0]:
                public = ReferenceFile.read(settings.reference, job, site.reading)
                require_given(job, public)
            peer = Peer(site, job, settings.start(), arguments.timeout, arguments.resume, public)
            fit = _run(peer, arguments)
    except (HaltedError, LinkError, KeyboardInterrupt):
        # Under `run`, the parent says why the run ended.
        if supervised:
            return FOLLOWED
        raise
    return 0 if supervised else summarise(fit, arguments.out)


def _run(peer: Peer, arguments: Namespace) -> Fit:
    site, patience = peer.site, Patience(arguments.timeout, arguments.reconnect)
    dialled, callers = _roles(peer, dict(text.partition("=")[::2] for text in arguments.neighbour))
    # Having got as far as its result, it has no reason to wait long for neighbours.
    rejoining = (arguments.out / result_file.FILE).exists()
    proxy = options.proxy_of(arguments)
    pins = Pins((site.study.pins if site.study else {}) | site.policy.pins, harmless=is_halt)
    with closing(
        Links(site.identity, patience, site.observer, backlog=BACKLOG, pins=pins, proxy=proxy)
    ) as links:
        if callers:
            links.listen(arguments.listen, callers)
        for name, address in dialled.items():
            links.dial(name, address, rejoining=rejoining)
        try:
            fit = take_part(peer, links)
            if rejoining and peer.job.relayed:
                links.await_joins()
            return fit
        except (InputError, RefusedError, HaltedError):
            # Neighbours that have yet to connect must still hear of it.
            links.await_joins()
            raise


def _roles(peer: Peer, addresses: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """Of two neighbours, the later in the job's order dials the earlier."""
    job: Job = peer.job
    if peer.site.name not in job.sites:
        raise InputError(f"--sites does not list this site, {peer.site.name!r}. Add it.")
    earlier = [
        name for name in peer.neighbours if name in job.sites[: job.sites.index(peer.site.name)]
    ]
    if unknown := [name for name in earlier if not addresses.get(name)]:
        raise InputError(f"Give the address of {listing(unknown)} as --neighbour NAME=HOST:PORT.")
    callers = [name for name in peer.neighbours if name not in earlier]
    return {name: addresses[name] for name in earlier}, callers
