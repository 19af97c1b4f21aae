"""fedsparse tune"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, say
from fedsparse.tuning import stability, tune


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="the server's folder, or the first peer's")
    meaning = "how often to draw rows and solve again (default %(default)s)"
    add("--draws", type=options.count, default=stability.DRAWS, metavar="N", help=meaning)


def execute(arguments: Namespace) -> None:
    with Terminal(pace=1) as terminal:
        tuned = tune.tune(arguments.folder, arguments.draws, terminal)
    for warning in tuned.warnings:
        Terminal().warning(warning)
    for finding in tuned.findings:
        say(finding)
    say(
        f"No site was contacted. The tables and the picture are in {arguments.folder / tune.FOLDER}"
    )
