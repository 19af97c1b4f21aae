"""A board's approval of one study: TOML beside the site's keys, which the site has signed.

It goes into the site's own ledger, and is never sent.
"""

import re
import tomllib
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Self

import tomli_w
from pydantic import AwareDatetime, Field

from fedsparse.errors import InputError
from fedsparse.identity.keys import Certificate, Identity
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import NEWEST, FormatVersion, Schema
from fedsparse.protocol.session import StudyName
from fedsparse.storage import read_bytes, require_known_version, write_whole
from fedsparse.study import Study

_SINCE = 4
_SIGNING = b"approval"
_PREAMBLE = "# A board's approval of a fedsparse study. Deleting this file withdraws it.\n\n"
_SIGNATURE = '\n[signature]\nsite = "{}"\n'
_SIGNED = re.compile(rb'(.*)\n\[signature\]\nsite = "([0-9a-f]+)"\n', re.DOTALL)


class Resolution(Schema):
    format_version: FormatVersion
    reference: Annotated[str, Field(min_length=1, max_length=200)]
    """What the board calls its decision."""
    conditions: Annotated[str, Field(max_length=2000)]
    recorded: AwareDatetime
    study: StudyName
    job: Job
    """So that a ledger alone shows how a run differed from what was approved."""


@dataclass(frozen=True)
class Approval:
    resolution: Resolution
    content: bytes

    @classmethod
    def sign(cls, study: Study, site: Identity, reference: str, conditions: str) -> Self:
        resolution = Resolution(
            format_version=max(_SINCE, study.job.since),
            reference=" ".join(reference.split()),
            conditions=" ".join(conditions.split()),
            recorded=datetime.now(UTC),
            study=study.name,
            job=study.job,
        )
        fields = resolution.model_dump(mode="json", exclude_none=True)
        body = (_PREAMBLE + tomli_w.dumps(fields)).encode()
        return cls(resolution, body + _SIGNATURE.format(site.sign(_SIGNING, body)).encode())

    @classmethod
    def parse(cls, content: bytes, site: Certificate, source: Path) -> Self:
        try:
            if (match := _SIGNED.fullmatch(content)) and site.signed(
                _SIGNING, match[1], match[2].decode()
            ):
                fields = tomllib.loads(match[1].decode())
                require_known_version(fields.get("format_version"), source, NEWEST)
                return cls(Resolution.model_validate(fields), content)
        except (ValueError, RecursionError):
            pass
        raise InputError(
            f"The approval in {source} was changed, or was not signed with the key of "
            f"{site.name!r}. Restore it, or move it away and run `fedsparse study approve` again."
        )

    def covers(self, study: StudyName | None, job: Job) -> bool:
        return (self.resolution.study, self.resolution.job) == (study, job)

    def __str__(self) -> str:
        own = self.resolution
        return f"{own.reference!r}, recorded on {own.recorded:%Y-%m-%d} for {own.study.fingerprint}"


def _folder(certs: Path, site: Identity) -> Path:
    return certs / "approvals" / site.name


def path_of(certs: Path, site: Identity, study: Study) -> Path:
    return _folder(certs, site) / f"{study.fingerprint}.toml"


def _load(path: Path, site: Identity) -> Approval:
    return Approval.parse(read_bytes(path), site.certificate, path)


def record(certs: Path, site: Identity, study: Study, new: Approval) -> Approval:
    """An earlier decision on the same study is never replaced."""
    if not (path := path_of(certs, site, study)).exists():
        write_whole(path, new.content)
    old = _load(path, site)
    if old.resolution.model_copy(update={"recorded": new.resolution.recorded}) != new.resolution:
        raise InputError(
            f"This study already has the approval {old.resolution.reference!r}, in other words. "
            f"To replace it, move {path} away first."
        )
    return old


def on_file(
    certs: Path, site: Identity, study: Study | None, observer: Observer
) -> Approval | None:
    """This study's. Failing that the latest, so that the ledger shows what the run departs from."""
    if study and (path := path_of(certs, site, study)).exists():
        return _load(path, site)
    others = []
    for path in _folder(certs, site).glob("*.toml"):
        try:
            others.append(_load(path, site))
        except InputError as error:
            observer.warning(str(error))
    return max(others, key=lambda each: each.resolution.recorded, default=None)
