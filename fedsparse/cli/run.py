"""fedsparse run"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fedsparse.cli import options
from fedsparse.cli.summary import summarise
from fedsparse.cli.terminal import Terminal
from fedsparse.describing.disclosure import announce
from fedsparse.launch.local import Plan, launch, own_scores, shared_people
from fedsparse.launch.settings import Settings
from fedsparse.stored import folders
from fedsparse.transport.links import Patience


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="one table for each site")
    options.add_run_flags(parser)
    add("--in-process", action="store_true", help="start no child processes")
    add("--policy", type=Path, metavar="FILE", help="rules for every site, in TOML")
    meaning = "a layout option for one site's file, as south:layer=counts or north:transpose"
    add("--for", action="append", default=[], dest="for_one", metavar="SITE:OPTION", help=meaning)
    options.add_code_flag(parser)
    options.add_job_flags(parser)
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> int:
    settings = Settings.of(arguments)
    files = folders.name_sites(arguments.files)
    plan = Plan(
        job=settings.job(list(files)),
        files=files,
        folder=arguments.out,
        reading=settings.reading(),
        start=settings.start(),
        reference=settings.reference,
        policy=arguments.policy,
        patience=Patience(arguments.timeout, arguments.reconnect),
        in_process=arguments.in_process,
        resume=arguments.resume,
        entry=arguments.entry,
        own_readings=settings.readings_for(arguments.for_one, files),
        code=options.own_algorithm(arguments),
    )
    folders.prepare(plan.folder, resume=plan.resume, overwrite=arguments.overwrite)
    with Terminal() as terminal:
        announce(plan.job, terminal)
        for doubt in shared_people(plan):
            terminal.warning(doubt)
        if plan.job.privacy and not plan.policy:
            terminal.notice("without --policy, this run is not charged to any privacy budget")
        fit = launch(plan, terminal)
    return summarise(fit, plan.folder, own_scores(plan))
