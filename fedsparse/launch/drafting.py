"""Writing a study, with the careful defaults."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from pydantic import ValidationError

from fedsparse.errors import InputError
from fedsparse.identity.keys import Certificate, Identity, how_to_renew
from fedsparse.launch.settings import Settings
from fedsparse.protocol.catalogue import (
    PRIVATE,
    RECOMMENDED,
    capabilities,
)
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import SERVER, explain
from fedsparse.study import AUTHORITY, Study, Terms, study_version
from fedsparse.transport.tls import check_address

DEFAULTS = f"{RECOMMENDED}, --screen and few rounds"
# One sum, one round that is kept for evaluating the loadings, and one that hands them out.
_LEAST_AFTER_THE_SET_UP = 3


def draft(
    settings: Settings,
    coordinator: Identity,
    roster: Sequence[Path],
    *,
    purpose: str,
    server: str | None,
    expires: datetime,
    rows: int | None = None,
) -> Study:
    sites = [_checked(path, coordinator) for path in roster]
    job = _careful_job(settings, [site.name for site in sites])
    if server is None and not job.peers:
        raise InputError("Give the address that the sites will dial, as --server HOST:PORT.")
    if expires <= datetime.now(UTC):
        raise InputError("The study would have expired already. Give a later --expires or --days.")
    parties = {SERVER: coordinator.certificate, **{site.name: site for site in sites}}
    certificates = {n: c.pem for n, c in {AUTHORITY: coordinator.authority, **parties}.items()}
    try:
        terms = Terms(
            format_version=study_version(job.since),
            purpose=" ".join(purpose.split()),
            server=server and check_address(server),
            expires=expires.replace(microsecond=0),
            job=job,
            certificates=certificates,
        )
    except ValidationError as error:
        raise InputError(f"{explain(error, flags=True)}.") from None
    return Study.sign(terms, coordinator, rows)


def _checked(path: Path, coordinator: Identity) -> Certificate:
    site = Certificate.load(path)
    if site.name == SERVER or site.fingerprint == coordinator.authority.fingerprint:
        raise InputError(f"{path} is no site's certificate. Give --roster the sites' alone.")
    fault = site.unfit() if site.issued_by(coordinator.authority) else "is from another authority"
    if fault:
        raise InputError(f"{path} {fault}. {how_to_renew(site.name)}")
    return site


def _careful_job(settings: Settings, sites: Sequence[str]) -> Job:
    given = settings.given
    if "start" in given:
        raise InputError("A study cannot hold a --start. Drop it.")
    private = "epsilon" in given
    algorithm = given.get("algorithm", PRIVATE if private else RECOMMENDED)
    careful = {"algorithm": algorithm, "screen": not private}
    if rounds := capabilities(algorithm).study_rounds:
        set_up = Settings(careful | given).job(sites).set_up_rounds
        careful["max_rounds"] = max(rounds, set_up + _LEAST_AFTER_THE_SET_UP)
    return Settings(careful | given).job(sites)
