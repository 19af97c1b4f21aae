"""Joins a run's folder, its data files and live sites to the attacks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.methods.active import Send
from fedsparse.attacks.peer_runs import audit_peer_run
from fedsparse.attacks.scoring.truth import Truth
from fedsparse.attacks.server_runs import audit_server_run
from fedsparse.attacks.views.peers import PeerTranscript
from fedsparse.attacks.views.server import Transcript
from fedsparse.attacks.views.view import Public
from fedsparse.clients.gate import Gate
from fedsparse.data.options import FileOptions
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.federation import sites_of_arrays
from fedsparse.ledger.verify import Record, verify
from fedsparse.observer import Observer
from fedsparse.privacy.authority import Authority
from fedsparse.protocol import wire
from fedsparse.protocol.message import Message
from fedsparse.protocol.session import Invite
from fedsparse.runs import checkpoint
from fedsparse.runs.checkpoint import Checkpoint
from fedsparse.runs.folders import name_sites
from fedsparse.text import listing


@dataclass(frozen=True)
class Evidence:
    """What an audit may be given besides the ledgers."""

    data: Sequence[Path] = ()
    holdout: Sequence[Path] = ()
    versus: Path | None = None
    helpers: Sequence[str] = ()
    reading: Mapping[str, object] = field(default_factory=dict)
    """File options that override those on record."""
    unsealed: bool = False


def audit_folder(folder: Path, evidence: Evidence, observer: Observer) -> Audit:
    observer.progress("verifying the ledgers")
    record = verify(folder, unsealed=evidence.unsealed)
    transcript = _transcript(record)
    public, sites = transcript.public, record.job.sites
    if evidence.helpers and not set(evidence.helpers) < set(sites):
        raise InputError(f"--collude takes some, but not all, of {listing(sites)}.")
    tables = {
        site: _read(path, site, record, public, evidence)
        for site, path in _match(evidence.data, record).items()
    }
    holdout = [_read(path, sites[0], record, public, evidence) for path in evidence.holdout]
    audit = Audit(record, Truth(public, tables, np.vstack(holdout) if holdout else None), observer)
    other = _transcript(verify(evidence.versus)) if evidence.versus else None
    if isinstance(transcript, PeerTranscript):
        audit_peer_run(audit, transcript, other.public if other else None)
        return audit
    if isinstance(other, PeerTranscript):
        raise InputError("--versus is a run of peers, and DIR is not. Swap the two.")
    audit_server_run(
        audit,
        transcript,
        other=other,
        helpers=evidence.helpers,
        send=_live_sites(public, tables) if audit.truth.has(sites) else None,
    )
    return audit


def _transcript(record: Record) -> Transcript | PeerTranscript:
    return PeerTranscript(record) if record.job.peers else Transcript(record)


def _match(files: Sequence[Path], record: Record) -> dict[str, Path]:
    """By the name that `run` would give each file, or as SITE=FILE."""
    sites, named, bare = record.job.sites, {}, []
    for file in files:
        site, _, path = str(file).partition("=")
        if site in sites and path:
            named[site] = Path(path)
        else:
            bare.append(file)
    found = name_sites(bare)
    own = next(iter(record.ledgers))
    if len(files) == len(bare) == len(record.ledgers) == 1 and own in sites:
        return {own: bare[0]}
    if strangers := [path for name, path in found.items() if name not in sites]:
        raise InputError(
            f"{strangers[0]} is not named after any of the run's sites, {listing(sites)}. "
            "Write it as SITE=FILE."
        )
    return named | found


def _read(path: Path, site: str, record: Record, public: Public, evidence: Evidence) -> Array:
    """As the run read it, where the site's checkpoint is at hand to say how."""
    reading = FileOptions()
    if site in record.ledgers and (record.ledgers[site].folder / checkpoint.FILE).exists():
        reading = Checkpoint.load(record.ledgers[site].folder).reading
    table = read_table(path, reading.model_copy(update=evidence.reading))
    values = table.matrix(table.named(public.columns), public.job.missing)
    if not len(values):
        raise InputError(f"{path} has no complete row. Give the file that the run used.")
    return values


def _live_sites(public: Public, tables: Mapping[str, Array]) -> Send:
    """The real client code on the given data, under a policy that admits this job."""
    job = public.job
    arrays = [tables[site] for site in job.sites]
    sites = {s.name: s for s in sites_of_arrays(job, arrays, public.columns, Authority.create())}
    gates: dict[str, Gate] = {}
    rounds: dict[str, int] = {}

    def send(site: str, request: Message) -> Message:
        if isinstance(request, Invite):
            gates[site], rounds[site] = Gate(sites[site]), 0
            # The tables hold just the run's columns already.
            chosen = request.job.model_copy(update={"columns": (), "exclude": ()})
            request = request.model_copy(update={"job": chosen})
        rounds[site] += 1
        return wire.decode(gates[site].handle(wire.encode(rounds[site], request)))[1]

    return send
