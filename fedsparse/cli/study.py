"""fedsparse study"""

from argparse import ArgumentParser, Namespace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path

from pydantic import ValidationError

from fedsparse.cli import options
from fedsparse.cli.local_site import only_name
from fedsparse.cli.terminal import Terminal, say, say_table
from fedsparse.clients.data_file import DataFile
from fedsparse.describing.disclosure import announce, describe
from fedsparse.errors import InputError, RefusedError
from fedsparse.identity.keys import Identity
from fedsparse.launch.drafting import DEFAULTS, draft
from fedsparse.launch.settings import Settings
from fedsparse.planning import choosing_epsilon
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER, explain
from fedsparse.storage import write_whole
from fedsparse.stored import approval
from fedsparse.study import COMPARE, Study
from fedsparse.text import listing
from fedsparse.trusted.policy import Policy


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    summary = f"write and sign a study. Here the defaults are {DEFAULTS}"
    new = actions.add_parser("new", help=summary, description=summary, allow_abbrev=False)
    add = new.add_argument
    add("study", type=Path, metavar="STUDY", help="a new file")
    add("--certs", type=Path, required=True, metavar="DIR", help="with server.key, .crt, ca.crt")
    add(
        "--roster",
        type=Path,
        nargs="+",
        required=True,
        metavar="CRT",
        help="the sites' certificates",
    )
    add("--server", metavar="HOST:PORT", help="the address that the sites will dial")
    add("--purpose", required=True, metavar="TEXT", help="for the sites' boards")
    until = new.add_mutually_exclusive_group().add_argument
    until("--days", type=float, default=90, help="until it expires (default %(default)s)")
    until("--expires", type=date.fromisoformat, metavar="YYYY-MM-DD", help="its last day, in UTC")
    add("--rows", type=options.count, metavar="N", help="the rows at all sites, for the reviews")
    options.add_job_flags(new)
    new.set_defaults(action=_new)
    summary = "at a site, offline: rehearse a study and write a page for the board"
    review = actions.add_parser("review", help=summary, description=summary, allow_abbrev=False)
    add = review.add_argument
    add("study", type=Path, metavar="STUDY", help="the coordinator's file")
    add("file", type=Path, metavar="FILE", help="this site's table")
    add("--out", type=Path, required=True, metavar="DIR", help="gets review.html")
    add("--policy", type=Path, metavar="FILE", help="this site's rules, if not the default")
    add("--name", help="which of the study's sites this is")
    add("--rows", type=options.count, metavar="N", help="the rows at all sites, if not the study's")
    add("--since", type=Path, metavar="OLD", help="also show what changed since this study")
    options.add_file_flags(review)
    review.set_defaults(action=_review)
    summary = "at a site: record the board's approval beside the site's keys"
    approve = actions.add_parser("approve", help=summary, description=summary, allow_abbrev=False)
    add = approve.add_argument
    add("study", type=Path, metavar="STUDY", help="the file that the board reviewed")
    add("--certs", type=Path, required=True, metavar="DIR", help="with NAME.key, .crt, ca.crt")
    add("--name", metavar="SITE", help="this site, if DIR holds several sites' keys")
    add("--reference", required=True, metavar="TEXT", help="what the board calls its decision")
    add("--conditions", default="", metavar="TEXT", help="the board's, for people to keep to")
    approve.set_defaults(action=_approve)


def execute(arguments: Namespace) -> None:
    arguments.action(arguments)


def _new(arguments: Namespace) -> None:
    if arguments.study.exists():
        raise InputError(f"{arguments.study} exists, and sites may have approved it. Name another.")
    if not 0 < arguments.days <= 3650:
        raise InputError("--days must be above 0, and at most 3650.")
    expires = datetime.now(UTC) + timedelta(days=arguments.days)
    study = draft(
        Settings.of(arguments),
        Identity.load(arguments.certs, SERVER),
        arguments.roster,
        purpose=arguments.purpose,
        server=arguments.server,
        expires=datetime.combine(arguments.expires, time.max, UTC)
        if arguments.expires
        else expires,
        rows=arguments.rows,
    )
    write_whole(arguments.study, study.content)
    announce(study.job, Terminal())
    say(describe(study.job))
    if not study.job.privacy:
        _say_what_boards_will_see(study.job, arguments.rows)
    say(f"Wrote {arguments.study}, which expires on {study.expiry}. Send it to every site.")
    say("The sites should compare its fingerprint among themselves, which replaces typing pins.")
    say(f"Fingerprint: {study.fingerprint}")


def _say_what_boards_will_see(job: Job, rows: int | None) -> None:
    say(
        'This study has no --epsilon, so the page for each board will say "No limit": approve only '
        "if the coordinator may see the data. Where the rehearsal at a site gives someone away, as "
        'it will with fewer people than columns, it will say "People were exposed in this test". '
        'With --epsilon 3 it would say "A proved limit", and you could expect this:'
    )
    # A position may stand for a range of columns.
    named = all(not name[:1].isdigit() for name in job.columns)
    columns = len(job.columns) * named or len(job.labels)
    for line in choosing_epsilon.if_it_were_private(job, rows, columns):
        say(f"  {line}")


def _review(arguments: Namespace) -> None:
    from fedsparse.audits import review
    from fedsparse.audits.rehearsal import Setting

    study, policy = Study.load(arguments.study), Policy.load(arguments.policy)
    sites = study.job.sites
    if arguments.name not in (None, *sites):
        raise InputError(f"The study has no site {arguments.name!r}. Use {listing(sites)}.")
    name = arguments.name or (arguments.file.stem if arguments.file.stem in sites else None)
    unpinned = [site for site in sites if site not in policy.pins]
    name = name or (unpinned[0] if len(unpinned) == 1 else None)
    setting = Setting(arguments.out, name or sites[0], arguments.rows, named=name is not None)
    data = DataFile(arguments.file, Settings.of(arguments).reading())
    earlier = Study.load(arguments.since) if arguments.since else None
    with Terminal() as terminal:
        found = review.review(study, data, policy, setting, terminal, earlier)
    if earlier:
        say(f"Changed since {earlier.fingerprint}:")
        for change in [*map(str, found.changes)] or ["nothing"]:
            say(f"  {change}")
    for line in filter(None, [*found.findings, *found.sizes, found.refusal, *found.alarms]):
        say(line)
    if found.epsilons:
        say_table([choosing_epsilon.HEADINGS, *found.epsilons])
        say(choosing_epsilon.KEY)
    say(f"Fingerprint: {study.fingerprint}")
    say(COMPARE)
    say(f"Nothing has been sent. The page for the board is {arguments.out / review.FILE}")
    if found.refusal:
        raise RefusedError("policy", found.refusal)
    say("If the board approves, record that with `fedsparse study approve`.")


def _approve(arguments: Namespace) -> None:
    study, certs = Study.load(arguments.study), arguments.certs
    name = arguments.name or only_name(certs)
    if name not in study.job.sites:
        raise InputError(f"The study has no site {name!r}. Use {listing(study.job.sites)}.")
    study.require_party(site := Identity.load(certs, name))
    try:
        signed = approval.Approval.sign(study, site, arguments.reference, arguments.conditions)
    except ValidationError as error:
        raise InputError(f"{explain(error, flags=True)}.") from None
    recorded = approval.record(certs, site, study, signed).resolution
    say(f"{name!r} has approved this study as {recorded.reference!r}: {study.terms.purpose}")
    say(f"Fingerprint: {study.fingerprint}")
    say("Check that the page from which the board decided shows the same fingerprint.")
    say(f"Nothing has been sent. The approval is {approval.path_of(certs, site, study)}")
