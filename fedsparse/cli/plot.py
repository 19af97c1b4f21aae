"""fedsparse plot"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, say
from fedsparse.cli.transform import read_as_the_run_did
from fedsparse.errors import InputError
from fedsparse.runs.finished import Finished


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a finished run's folder, or one site's")
    add("file", type=Path, nargs="?", metavar="FILE", help="a site's rows, to show their scores")
    add("--colour", "--color", metavar="COLUMN", help="a column of FILE by which to colour them")
    add("--out", type=Path, metavar="PICTURE", help=".png, .svg or .pdf (default DIR/plot.png)")
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> None:
    from fedsparse.runs import picture

    if arguments.colour and not arguments.file:
        raise InputError("--colour names a column of a site's file. Give that FILE after DIR.")
    run, people = Finished.load(arguments.folder), None
    if arguments.file:
        table = read_as_the_run_did(arguments)
        labels = table.labels_in(arguments.colour) if arguments.colour else []
        people = picture.People(run.scores(table, Terminal()), arguments.colour, labels)
    path = arguments.out or arguments.folder / "plot.png"
    picture.save(path, run, people, Terminal())
    if people:
        Terminal().warning(
            "each dot is one row of the file, so share the picture as you would them"
        )
    say(f"Nothing has been sent. The picture is {path}")
