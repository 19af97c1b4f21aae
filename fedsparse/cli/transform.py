"""fedsparse transform"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, output
from fedsparse.data.reader import read_table
from fedsparse.formats.options import as_flags
from fedsparse.launch.settings import Settings
from fedsparse.runs import loadings
from fedsparse.runs.finished import Finished, reading_of
from fedsparse.storage import write_csv
from fedsparse.tables.table import Table


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a finished run's folder, or one site's")
    add("file", type=Path, metavar="FILE", help="rows to score; one line is printed for each")
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> None:
    scores = Finished.load(arguments.folder).scores(read_as_the_run_did(arguments), Terminal())
    with output() as stream:
        write_csv(stream, [loadings.component_names(scores.shape[1]), *scores.tolist()])


def read_as_the_run_did(arguments: Namespace) -> Table:
    """Unless a flag says otherwise."""
    given = Settings.of(arguments).reading().given()
    reading = reading_of(arguments.folder, arguments.file).model_copy(update=given)
    if reading.model_dump(exclude_defaults=True).keys() - given.keys():
        Terminal().notice(f"reading as the run did: {' '.join(as_flags(reading))}")
    return read_table(arguments.file, reading)
