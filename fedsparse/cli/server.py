"""fedsparse server"""

from argparse import SUPPRESS, ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path

from fedsparse.cli import options
from fedsparse.cli.local_site import study_of
from fedsparse.cli.summary import summarise
from fedsparse.cli.terminal import Terminal
from fedsparse.describing.disclosure import announce
from fedsparse.errors import InputError
from fedsparse.identity.keys import Identity
from fedsparse.launch.settings import Settings
from fedsparse.planning.reference.summary import require_given
from fedsparse.protocol.schema import SERVER
from fedsparse.reference import ReferenceFile
from fedsparse.server.app import run_server
from fedsparse.server.coordinator import Server
from fedsparse.server.custom import require_code
from fedsparse.stored import folders
from fedsparse.transport.grids import StreamGrid
from fedsparse.transport.links import Links, Patience

_LOOPBACK = "127.0.0.1:9470"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--sites", action="append", default=SUPPRESS, metavar="LIST", help="who may take part")
    add("--certs", type=Path, required=True, metavar="DIR", help="with server.key, .crt, ca.crt")
    add("--listen", metavar="HOST:PORT", help=f"default: the study's address, or {_LOOPBACK}")
    options.add_study_flag(parser, "run this study, in place of --sites and the job's flags")
    options.add_run_flags(parser)
    options.add_code_flag(parser)
    options.add_job_flags(parser)


def execute(arguments: Namespace) -> int:
    settings, study = Settings.of(arguments), study_of(arguments)
    job, start = settings.job_under(study), settings.start()
    identity = Identity.load(arguments.certs, SERVER)
    if study:
        study.require_party(identity)
    address = arguments.listen or (study and study.terms.server) or _LOOPBACK
    if job.peers:
        raise InputError("This job has no server. Run `fedsparse peer` at each site.")
    code = options.own_algorithm(arguments)
    require_code(job, code)
    public = ReferenceFile.read(settings.reference, job, settings.reading())
    require_given(job, public)
    patience = Patience(arguments.timeout, arguments.reconnect)
    with Terminal() as terminal, closing(Links(identity, patience, terminal, backlog=1)) as links:
        if study:
            terminal.notice(f"Study {study.fingerprint}: {study.terms.purpose}")
        announce(job, terminal)
        folders.prepare(
            arguments.out, resume=arguments.resume, overwrite=arguments.overwrite, one_party=True
        )
        terminal.notice(f"listening on {links.listen(address, job.sites)}")
        server = Server(
            identity,
            job,
            arguments.out,
            start,
            patience.timeout,
            arguments.resume,
            terminal,
            study,
            code,
            public,
        )
        try:
            fit = run_server(server, StreamGrid(links, job.sites))
        except BaseException as error:
            links.explain(error)
            raise
    return summarise(fit, arguments.out)
