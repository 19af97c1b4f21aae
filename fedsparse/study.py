"""The study file. It is TOML, and its last two lines sign every byte before them."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Self

import tomli_w
from pydantic import AwareDatetime, Field, ValidationError

from fedsparse.errors import InputError, RefusedError
from fedsparse.identity.keys import Certificate, Identity
from fedsparse.protocol.job import STUDIES_SINCE, Job
from fedsparse.protocol.schema import ADDRESS, NEWEST, SERVER, Pem, Schema, explain
from fedsparse.protocol.session import Purpose, StudyName
from fedsparse.storage import SETTINGS_BYTES, parse_toml, read_bytes, require_known_version
from fedsparse.text import listing

AUTHORITY = "ca"
_EARLIEST, _LATEST = datetime(2000, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)
_SIGNING = b"study"
# Each line of a dictionary or of bounds is a table.
_MOST_TABLES = 10**6
_PREAMBLE = """\
# A fedsparse study. `fedsparse study review` writes a page on what it would mean for a site.
# It is signed, so it is refused if a single byte changes.

"""
# A comment, since earlier releases refuse a key that they do not know. It is signed like the rest.
_ROWS = "# The coordinator expects {} rows at all sites together.\n\n"
_STATED_ROWS = re.compile((re.escape(_PREAMBLE) + _ROWS.format("([1-9][0-9]{0,14})")).encode())
_SIGNATURE = '\n[signature]\ncoordinator = "{}"\n'
_SIGNED = re.compile(rb'(.*)\n\[signature\]\ncoordinator = "((?:[0-9a-f]{2})+)"\n', re.DOTALL)
COMPARE = (
    "Compare this fingerprint with every other site, by a route that the coordinator does not "
    "control. Once each has confirmed that it holds the same study with its own key in it, nobody "
    "can pose as another site, and no pins need be typed."
)


def study_version(release: int) -> int:
    """The format of a study that needs this release."""
    return max(release - STUDIES_SINCE, 0) + 1


class Terms(Schema):
    format_version: Annotated[int, Field(ge=1, le=study_version(NEWEST))] = 1
    purpose: Purpose
    server: Annotated[str, Field(pattern=f"^{ADDRESS}$", max_length=300)] | None = None
    """The address that the sites dial. A job of peers has none."""
    expires: Annotated[AwareDatetime, Field(gt=_EARLIEST, lt=_LATEST)]
    job: Job
    certificates: dict[str, Pem]
    """The coordinator's, under the name `server`, the authority's under `ca`, and every site's."""


def refusal(cause: str) -> RefusedError:
    return RefusedError("study", cause)


@dataclass(frozen=True)
class Study:
    terms: Terms
    content: bytes
    fingerprint: str
    authority: Certificate
    certificates: Mapping[str, Certificate]

    @classmethod
    def sign(cls, terms: Terms, coordinator: Identity, rows: int | None = None) -> Self:
        fields = terms.model_dump(mode="json", exclude_none=True) | {"expires": terms.expires}
        preamble = _PREAMBLE + (_ROWS.format(rows) if rows else "")
        body = (preamble + tomli_w.dumps(fields, multiline_strings=True)).encode()
        signature = _SIGNATURE.format(coordinator.sign(_SIGNING, body))
        return cls.parse(body + signature.encode(), "The new study")

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_bytes(path, SETTINGS_BYTES), str(path))

    @classmethod
    def parse(cls, content: bytes, source: str) -> Self:
        """Checks the file against itself. Only its fingerprint can show whose it is."""
        try:
            if not (match := _SIGNED.fullmatch(content)):
                raise ValueError
            fields = parse_toml(match[1].decode(), most_tables=_MOST_TABLES)
            signer = Certificate(fields["certificates"][SERVER])
            if not signer.signed(_SIGNING, match[1], match[2].decode()):
                raise ValueError
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise refusal(
                f"{source} does not match its signature: it was changed after the coordinator "
                "signed it, or is no study. Even other line ends count. Get it again, as an "
                "attachment."
            ) from None
        require_known_version(
            fields.get("format_version"), Path(source), newest=study_version(NEWEST)
        )
        try:
            terms = Terms.model_validate(fields)
            authority = Certificate(terms.certificates.get(AUTHORITY, ""))
            certificates = {
                n: Certificate(p) for n, p in terms.certificates.items() if n != AUTHORITY
            }
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise InputError(f"{source} is malformed ({cause}). Ask for a new study.") from None
        study = cls(terms, content, hashlib.sha256(match[1]).hexdigest(), authority, certificates)
        study._require_whole(source)
        return study

    def _require_whole(self, source: str) -> None:
        if self.job.capabilities.gossips != self.job.gossips:
            raise refusal(f"{source} has a job whose method does not fit its parties.")
        if odd := self.certificates.keys() ^ {SERVER, *self.job.sites}:
            raise refusal(f"{source} does not have both a place and a key for {listing(odd)}.")
        if len({own.fingerprint for own in self.certificates.values()}) < len(self.certificates):
            raise refusal(f"{source} gives two parties the same key. Each needs its own.")
        for name, own in self.certificates.items():
            if own.name != name or not own.issued_by(self.authority):
                raise refusal(f"{source} has a certificate for {name!r} that was not issued to it.")

    @property
    def job(self) -> Job:
        return self.terms.job

    @property
    def rows(self) -> int | None:
        """At all sites together, if the coordinator has said. Nothing holds a run to it."""
        stated = _STATED_ROWS.match(self.content)
        return int(stated[1]) if stated else None

    @property
    def name(self) -> StudyName:
        return StudyName(fingerprint=self.fingerprint, purpose=self.terms.purpose)

    @property
    def expiry(self) -> str:
        return f"{self.terms.expires.astimezone(UTC):%Y-%m-%d %H:%M} UTC"

    @property
    def pins(self) -> dict[str, str]:
        return {name: self.certificates[name].fingerprint for name in self.job.sites}

    def require_current(self) -> None:
        if datetime.now(UTC) > self.terms.expires:
            raise refusal(
                f"The study expired on {self.expiry}. The coordinator must write another."
            )

    def require_party(self, identity: Identity) -> None:
        self.require_current()
        if identity.authority.fingerprint != self.authority.fingerprint:
            raise refusal("The study is under another authority than ca.crt. Check --certs.")
        if identity.name not in self.certificates:
            raise refusal(f"The study does not list {identity.name!r}. Ask the coordinator why.")
        if self.certificates[identity.name].fingerprint != identity.certificate.fingerprint:
            raise refusal(
                f"The study holds another key for {identity.name!r} than this one. Unless --certs "
                "is wrong, someone could pose as this party: tell the other sites."
            )

    def require_proposed(self, job: Job, named: StudyName | None) -> None:
        if added := [name for name in job.sites if name not in self.job.sites]:
            fault = f"adds {listing(added)} to the study's sites"
        elif changed := job.differences(self.job):
            fault = f"differs from the study in {changed}"
        elif named is None:
            fault = "names no study"
        elif named != self.name:
            fault = (
                f"is under the study {named.fingerprint}, whose keys, purpose, address or expiry "
                "differ from this one's"
            )
        else:
            return
        raise refusal(f"The job that was proposed {fault}, so this site does not take part.")

    def require_keys(self, shown: Mapping[str, Certificate]) -> None:
        for name, certificate in shown.items():
            if certificate.fingerprint != self.certificates[name].fingerprint:
                raise refusal(
                    f"The key shown for {name!r} is not the one in the study, so that party was "
                    "swapped. If its key was renewed, a new study is needed."
                )
