"""fedsparse demo"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fedsparse.cli import folders
from fedsparse.cli.launch import Plan, launch
from fedsparse.cli.terminal import Terminal, summarise
from fedsparse.data.breast_cancer import write_sites
from fedsparse.protocol.job import Job


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("fedsparse-demo"), metavar="DIR")


def execute(arguments: Namespace) -> int:
    folders.prepare(arguments.out, resume=False, overwrite=False)
    files = write_sites(arguments.out / "data")
    with Terminal() as terminal:
        fit = launch(Plan(Job(sites=tuple(files)), files, arguments.out), terminal)
    return summarise(fit, arguments.out)
