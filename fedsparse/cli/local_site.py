"""The site that a `client` or `peer` command describes."""

from argparse import Namespace
from pathlib import Path

from fedsparse.clients.data_file import DataFile
from fedsparse.clients.site import Site
from fedsparse.errors import InputError
from fedsparse.identity.keys import Identity
from fedsparse.launch.children import follow_parent
from fedsparse.launch.settings import Settings
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER
from fedsparse.stored import approval, checkpoint, folders
from fedsparse.study import COMPARE, Study
from fedsparse.text import listing
from fedsparse.trusted.policy import Policy


def study_of(arguments: Namespace) -> Study | None:
    return Study.load(arguments.study) if arguments.study else None


def open_site(
    arguments: Namespace, observer: Observer, study: Study | None, job: Job | None = None
) -> Site:
    """A peer knows its `job`. A client learns it from its study, or else from the server."""
    if arguments.supervised:
        follow_parent()
    identity = Identity.load(arguments.certs, arguments.name or only_name(arguments.certs))
    policy, reading = Policy.load(arguments.policy), Settings.of(arguments).reading()
    policy = policy.for_own(job) if job and not study else policy
    if study:
        study.require_party(identity)
        observer.notice(f"Study {study.fingerprint}: {study.terms.purpose}")
        observer.notice(COMPARE)
    data = DataFile(arguments.file, reading)
    approved = approval.on_file(arguments.certs, identity, study, observer)
    site = Site(identity, data, policy, arguments.out, observer, study, approved)
    _tell_of_approval(site)
    # An interrupted run goes on with the table that it kept, which may be read otherwise today.
    if not (arguments.resume and (arguments.out / checkpoint.FILE).exists()):
        site.read_ahead(job)
    folders.prepare(
        arguments.out, resume=arguments.resume, overwrite=arguments.overwrite, one_party=True
    )
    return site


def _tell_of_approval(site: Site) -> None:
    if lack := site.party.lack_of_approval(site.study.job if site.study else None):
        if site.policy.require_approval:
            site.observer.warning(f"this site will refuse the run: {lack}")
        elif site.approval:
            site.observer.warning(f"{lack} The ledger will show that it went ahead without.")
    elif site.approval:
        own = site.approval.resolution
        site.observer.notice(
            f"Approved as {own.reference!r}. Conditions: {own.conditions or 'none'}"
        )


def only_name(folder: Path) -> str:
    names = sorted({path.stem for path in folder.glob("*.key")} - {"ca", SERVER})
    if not names:
        raise InputError(f"{folder} holds no site's key. Make one with `fedsparse certs request`.")
    if len(names) > 1:
        raise InputError(f"{folder} holds keys for {listing(names)}. Pick one with --name.")
    return names[0]
