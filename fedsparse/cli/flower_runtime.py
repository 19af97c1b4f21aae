"""The ServerApp and ClientApp as a stock SuperLink and SuperNode load them."""

import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp
from flwr.clientapp.typing import ClientAppCallable
from flwr.serverapp import Grid, ServerApp

from fedsparse.cli.local_site import only_name
from fedsparse.cli.summary import summarise
from fedsparse.cli.terminal import Terminal
from fedsparse.clients.app import client_app
from fedsparse.clients.data_file import DataFile
from fedsparse.clients.gate import Gate
from fedsparse.clients.site import Site
from fedsparse.errors import FedsparseError, InputError, LinkError
from fedsparse.formats.options import FileOptions
from fedsparse.identity.keys import Identity
from fedsparse.launch.settings import Settings
from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import NEWEST, SERVER, FormatVersion, Schema, added
from fedsparse.protocol.wire import Payload
from fedsparse.reference import ReferenceFile
from fedsparse.server.app import server_app
from fedsparse.server.coordinator import Server
from fedsparse.storage import read_json
from fedsparse.stored import approval
from fedsparse.stored.loadings import Loadings
from fedsparse.study import Study
from fedsparse.trusted.policy import Policy

BUNDLE = "job.json"


class Bundle(Schema):
    """The job as it travels inside the Flower app."""

    format_version: FormatVersion = 1
    job: Job
    start: dict[str, tuple[float, ...]] | None
    study: str | None = added(None, since=2)
    """The study file, for the server. A node goes by its own copy."""


class _WarningsOnly(Terminal):
    """Every message reads the file again, which need be described only once."""

    def notice(self, text: str) -> None:
        pass


def server_app_for(module: str) -> ServerApp:
    """`module` is the path of the app's one source file."""
    folders = []

    def server_for(grid: Grid, context: Context) -> Server:
        server = _server(
            read_json(Path(module).with_name(BUNDLE), Bundle, newest=NEWEST), grid, context
        )
        folders.append(server.folder)
        return server

    return server_app(server_for, lambda fit: summarise(fit, folders[-1]))


def site_app() -> ClientApp:
    return client_app(_gate, mods=[_keep_errors_here])


def _path(config: Mapping[str, object], name: str) -> Path:
    if name not in config:
        raise InputError(f"The configuration lacks {name!r}. Add it to --node-config.")
    return Path(str(config[name]))


def _run_folder(config: Mapping[str, object], context: Context) -> Path:
    """A SuperNode outlives many runs, so each has a folder of its own."""
    return _path(config, "out") / f"run-{int(context.run_id)}"


def _server(bundle: Bundle, grid: Grid, context: Context) -> Server:
    config, terminal = context.run_config, Terminal()
    identity, timeout = Identity.load(_path(config, "certs"), SERVER), float(config["timeout"])
    study = Study.parse(bundle.study.encode(), "The app's study") if bundle.study else None
    if study:
        study.require_party(identity)
    deadline = time.monotonic() + timeout
    while (online := len(list(grid.get_node_ids()))) < len(bundle.job.sites):
        if time.monotonic() > deadline:
            raise LinkError(f"Only {online} SuperNode(s) came online. Start the others.")
        terminal.progress(f"waiting for SuperNodes: {online} of {len(bundle.job.sites)}")
        time.sleep(1)
    rows = bundle.start
    start = Loadings(tuple(rows), np.array(list(rows.values()))) if rows else None
    folder = _run_folder(config, context)
    job = bundle.job
    public = ReferenceFile.read(
        _path(config, "reference") if job.reference else None, job, FileOptions()
    )
    return Server(
        identity, job, folder, start, timeout, observer=terminal, study=study, reference=public
    )


@contextmanager
def _gate(payload: Payload, context: Context) -> Iterator[Gate]:
    """Each message gets a new process, which resumes from the ledger. Nothing that a site is or
    allows comes from the run's configuration, and nothing is left in Flower's context."""
    config = context.node_config
    certs = _path(config, "certs")
    identity = Identity.load(certs, str(config.get("name") or only_name(certs)))
    reading = Settings.of_mapping(config).reading()
    study = Study.load(_path(config, "study")) if "study" in config else None
    if study:
        study.require_party(identity)
    file, folder = _path(config, "data"), _run_folder(config, context) / "sites" / identity.name
    site = Site(
        identity,
        DataFile(file, reading),
        Policy.load(_path(config, "policy") if "policy" in config else None),
        folder,
        Terminal() if payload.round == 1 else _WarningsOnly(),
        study,
        approval.on_file(certs, identity, study, Terminal()),
    )
    with closing(Gate(site, resume=True)) as gate:
        yield gate
        if payload.round == 1:
            gate.introduce(site.observer)
        if gate.failure:
            Terminal().warning(str(gate.failure))


def _keep_errors_here(message: Message, context: Context, call: ClientAppCallable) -> Message:
    """Flower would send an exception's text to the server, and that text may quote the data."""
    try:
        return call(message, context)
    except FedsparseError as error:
        Terminal().warning(str(error))
    except Exception:
        traceback.print_exc()
    return Message(Error(0, "failed; the cause is in the site's own log"), reply_to=message)
