"""fedsparse flower-app"""

from argparse import SUPPRESS, ArgumentParser, Namespace
from pathlib import Path

import tomli_w

from fedsparse.cli import options
from fedsparse.cli.flower_runtime import BUNDLE, Bundle
from fedsparse.cli.local_site import study_of
from fedsparse.cli.terminal import Terminal, say
from fedsparse.describing.disclosure import announce
from fedsparse.errors import InputError
from fedsparse.formats.options import FileOptions
from fedsparse.launch.settings import Settings
from fedsparse.planning.reference.summary import require_given
from fedsparse.reference import ReferenceFile
from fedsparse.storage import write_json, write_whole

_MODULE = """\
from fedsparse.cli.flower_runtime import server_app_for, site_app

server = server_app_for(__file__)
client = site_app()
"""

_MANY_ROUNDS = 100


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="APP", help="a new folder for the app")
    add("--sites", action="append", default=SUPPRESS, metavar="LIST", help="who may take part")
    add("--certs", type=Path, required=True, metavar="DIR", help="on the SuperLink's machine")
    add("--out", type=Path, required=True, metavar="DIR", help="there too; gets a folder a run")
    options.add_study_flag(parser, "run this study, in place of --sites and the job's flags")
    options.add_job_flags(parser)


def execute(arguments: Namespace) -> None:
    settings, folder = Settings.of(arguments), arguments.folder
    study = study_of(arguments)
    job, start = settings.job_under(study), settings.start()
    if study:
        study.require_current()
    if job.peers:
        raise InputError("Flower carries no messages between nodes. Use `fedsparse peer`.")
    if folder.exists() and any(folder.iterdir()):
        raise InputError(f"{folder} is not empty. Choose another folder.")
    announce(job, Terminal())
    if job.capabilities.usual_rounds > _MANY_ROUNDS:
        Terminal().warning(
            f"{job.algorithm} takes hundreds of rounds, and each costs seconds on Flower's own "
            "runtime. --algorithm nystrom takes about ten."
        )
    places = {name: str(getattr(arguments, name).absolute()) for name in ("certs", "out")}
    public = ReferenceFile.read(settings.reference, job, FileOptions())
    require_given(job, public)
    if public and public.path:
        places["reference"] = str(public.path.absolute())
    app = {
        "publisher": "fedsparse",
        "components": {"serverapp": "fedsparse_job:server", "clientapp": "fedsparse_job:client"},
        "config": {**places, "timeout": 600},
    }
    about = {"description": "A fedsparse job", "dependencies": []}
    project = {"project": {"name": "fedsparse-job", "version": "1.0.0", **about}}
    rows = dict(zip(start.features, start.values.tolist(), strict=True)) if start else None
    text = study.content.decode() if study else None
    bundle = Bundle(job=job, start=rows, study=text)
    write_json(folder / BUNDLE, bundle.model_copy(update={"format_version": bundle.since}))
    write_whole(folder / "fedsparse_job.py", _MODULE.encode())
    settings_text = tomli_w.dumps({**project, "tool": {"flwr": {"app": app}}})
    write_whole(folder / "pyproject.toml", settings_text.encode())
    say(f"Wrote the app. Submit it with: flwr run {folder} CONNECTION --stream")
