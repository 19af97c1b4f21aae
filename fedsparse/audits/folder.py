"""Joins a run's folder, its data files and live sites to the attacks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fedsparse.attacks.audit import Audit
from fedsparse.attacks.covariates import allow_for_covariates
from fedsparse.attacks.methods import records
from fedsparse.attacks.methods.active import Send
from fedsparse.attacks.peer_runs import audit_peer_run
from fedsparse.attacks.scoring.truth import ANY_SITE, Truth, every, sample_size
from fedsparse.attacks.server_runs import audit_server_run
from fedsparse.attacks.tree_runs import audit_relays
from fedsparse.attacks.views.peers import PeerTranscript
from fedsparse.attacks.views.server import Transcript
from fedsparse.attacks.views.tree import TreeTranscript
from fedsparse.attacks.views.view import Public
from fedsparse.clients.gate import Gate
from fedsparse.data import odd_rows
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions, as_flags
from fedsparse.identity.authority import Authority
from fedsparse.in_process import sites_of_arrays
from fedsparse.observer import Observer
from fedsparse.preparation import adjusting, steps
from fedsparse.preparation.offer import Offer
from fedsparse.protocol import wire
from fedsparse.protocol.message import Message
from fedsparse.protocol.session import Invite
from fedsparse.stored import checkpoint
from fedsparse.stored.checkpoint import Checkpoint
from fedsparse.stored.folders import name_sites
from fedsparse.tables.base import Values, dense, is_large
from fedsparse.tables.table import Table
from fedsparse.text import listing
from fedsparse.verification.verify import Record, verify

Source: TypeAlias = "Path | Values"
"""A file, or rows that hold the run's columns in order."""


@dataclass(frozen=True)
class Evidence:
    """What an audit may be given besides the ledgers."""

    data: Sequence[Path] | Mapping[str, Source] = ()
    holdout: Sequence[Source] = ()
    """Tied to sites by their names, as SITE=FILE, or by being one for each of `data`, in order."""
    versus: Path | None = None
    helpers: Sequence[str] = ()
    reading: Mapping[str, object] = field(default_factory=dict)
    """File options that override those on record."""
    unsealed: bool = False
    record_seconds: float = records.SECONDS


def audit_folder(folder: Path, evidence: Evidence, observer: Observer) -> Audit:
    observer.progress("verifying the ledgers")
    record = verify(folder, unsealed=evidence.unsealed)
    transcript = transcript_of(record)
    public, sites = transcript.public, record.job.sites
    if evidence.helpers and not set(evidence.helpers) < set(sites):
        raise InputError(f"--collude takes some, but not all, of {listing(sites)}.")
    sources = _match(evidence.data, record)
    tables, designs = {}, {}
    for site, source in sources.items():
        if isinstance(source, Path):
            observer.progress(f"reading the data of {site!r}")
        offer = _read(source, site, record, evidence, public, observer)
        tables[site] = _rows(offer, public)
        if public.rule and (stated := public.rule.adjustment):
            designs[site] = adjusting.design_of(offer, public.columns, stated.terms)
    if not is_large(*tables.values()):
        tables = {site: dense(table) for site, table in tables.items()}
    first = next(iter(sources), sites[0])
    reading = _reading(first, record, evidence)
    held = _match_holdouts(evidence.holdout, list(sources), sites)
    holdout = [
        _rows(_read(rows, site or first, record, evidence, public, observer), public)
        for site, rows in held
    ]
    truth = truth_of(public, tables, holdout, [site for site, _ in held])
    audit = Audit(record, truth, observer, evidence.record_seconds)
    if truth.has(sites) and all(isinstance(source, Path) for source in sources.values()):
        audit.arguments = [*(str(sources[site]) for site in sites), *as_flags(reading)]
    other = transcript_of(verify(evidence.versus)) if evidence.versus else None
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
    if isinstance(transcript, TreeTranscript):
        audit_relays(audit, transcript)
    allow_for_covariates(audit, record.job, designs)
    return audit


def truth_of(
    public: Public,
    tables: Mapping[str, Values],
    holdout: Sequence[Values],
    holdout_sites: Sequence[str] = (),
) -> Truth:
    """Each table as it would enter the sums. After --centre site, a test of membership is thus
    granted the means of the candidate's site. `holdout_sites` has a site for each holdout."""
    job = public.job
    summed = {site: steps.as_summed(table, job) for site, table in tables.items()}
    outside = [steps.as_summed(table, job) for table in holdout]
    step = 1
    if is_large(*outside):
        step = math.ceil(sum(map(len, outside)) / sample_size(len(public.columns)))
    if not is_large(*summed.values()):
        summed = {site: dense(table) for site, table in summed.items()}
    held = [every(step, table) for table in outside]
    truth = Truth(public, summed, np.vstack(held) if held else None)
    truth.holdout_sites = [s for s, rows in zip(holdout_sites, held, strict=False) for _ in rows]
    truth.thinned = truth.large or step > 1
    if job.within_sites:
        truth.with_odd_decimals = {s for s, t in tables.items() if odd_rows.by_decimals(t).rows}
    return truth


def transcript_of(record: Record) -> Transcript | PeerTranscript:
    if record.job.gossips:
        return PeerTranscript(record)
    return TreeTranscript(record) if record.job.relayed else Transcript(record)


def _match(files: Sequence[Path] | Mapping[str, Source], record: Record) -> Mapping[str, Source]:
    """By the name that `run` would give each file, or as SITE=FILE."""
    sites, named, bare = record.job.sites, {}, []
    if isinstance(files, Mapping):
        if unknown := [name for name in files if name not in sites]:
            raise InputError(f"The run has no site {listing(unknown)}. Use {listing(sites)}.")
        return files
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
    in_order = iter(found)
    order = [next(in_order) if file in bare else str(file).partition("=")[0] for file in files]
    return {site: (named | found)[site] for site in order}


def _match_holdouts(
    holdouts: Sequence[Source], with_data: Sequence[str], sites: Sequence[str]
) -> list[tuple[str, Source]]:
    """Each with its site. Where none names a site and each site has one, the order decides."""
    matched = [_named_site(source, sites) for source in holdouts]
    if len(holdouts) == len(with_data) and all(site == ANY_SITE for site, _ in matched):
        return list(zip(with_data, holdouts, strict=True))
    return matched


def _named_site(source: Source, sites: Sequence[str]) -> tuple[str, Source]:
    if not isinstance(source, Path):
        return ANY_SITE, source
    site, _, path = str(source).partition("=")
    if site in sites and path:
        return site, Path(path)
    if path and not source.exists() and Path(path).exists():
        raise InputError(f"--holdout: the run has no site {site!r}. Use {listing(sites)}.")
    (name,) = name_sites([source])
    return name if name in sites else ANY_SITE, source


def _checkpoint(site: str, record: Record) -> Checkpoint | None:
    if site in record.ledgers and (record.ledgers[site].folder / checkpoint.FILE).exists():
        return Checkpoint.load(record.ledgers[site].folder)
    return None


def _reading(site: str, record: Record, evidence: Evidence) -> FileOptions:
    """As the run read the file, where the site's checkpoint is at hand to say how."""
    own = _checkpoint(site, record)
    return (own.reading if own else FileOptions()).model_copy(update=evidence.reading)


def _read(
    source: Source,
    site: str,
    record: Record,
    evidence: Evidence,
    public: Public,
    observer: Observer,
) -> Offer:
    """As this site read its own."""
    own, reading = _checkpoint(site, record), _reading(site, record, evidence)
    if isinstance(source, Path):
        table = read_table(source, reading)
        table = steps.renamed(table, public.job, Observer(), partly=True)
    elif len(source.shape) == 2 and source.shape[1] == len(public.columns):
        table = Table("The array", list(public.columns), source)
    else:
        raise InputError(
            f"An array has shape {source.shape}. Give the run's {len(public.columns)} columns."
        )
    memories = [own] if own and isinstance(source, Path) else []
    return steps.repeat(table, public.columns, public.job, memories, observer)


def _rows(offer: Offer, public: Public) -> Values:
    values = adjusting.as_adjusted(offer, public.columns, public.job, public.rule)
    if not len(values):
        raise InputError(
            f"{offer.table.source} has no complete row. Give the file that the run used."
        )
    return values


def _live_sites(public: Public, tables: Mapping[str, Values]) -> Send:
    """The real client code on the given data, under a policy that admits this job."""
    job = public.job
    arrays = [tables[site] for site in job.sites]
    sites = {s.name: s for s in sites_of_arrays(job, arrays, public.columns, Authority.create())}
    gates: dict[str, Gate] = {}
    rounds: dict[str, int] = {}

    def send(site: str, request: Message) -> Message:
        if isinstance(request, Invite):
            gates[site], rounds[site] = Gate(sites[site]), 0
            request = request.model_copy(update={"job": steps.on_prepared_tables(request.job)})
        rounds[site] += 1
        return wire.decode(gates[site].handle(wire.encode(rounds[site], request)))[1]

    return send
