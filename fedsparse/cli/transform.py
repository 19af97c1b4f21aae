"""fedsparse transform"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from fedsparse.arrays import Array
from fedsparse.cli import options
from fedsparse.cli.terminal import Terminal, output
from fedsparse.data import standardise
from fedsparse.data.options import FileOptions
from fedsparse.data.reader import read_table
from fedsparse.errors import InputError
from fedsparse.launch.settings import Settings, as_flags
from fedsparse.ledger.reader import ENTRIES, Ledger
from fedsparse.protocol.session import Finish
from fedsparse.runs import checkpoint, loadings, results
from fedsparse.runs.checkpoint import Checkpoint
from fedsparse.runs.loadings import Loadings


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a finished run's folder, or one site's")
    add("file", type=Path, metavar="FILE", help="rows to score; one line is printed for each")
    options.add_file_flags(parser)


def execute(arguments: Namespace) -> None:
    found, means, scales = _load(arguments.folder)
    table = read_table(arguments.file, _reading(arguments))
    # A feature that no component uses need not be in the file.
    used = np.flatnonzero(found.values.any(axis=1))
    chosen = table.named([found.features[j] for j in used])
    values = table.matrix(chosen, "mean")
    for notice in table.notices(chosen, "mean"):
        Terminal().notice(notice)
    scores = standardise.scores(values, means[used], scales[used], found.values[used])
    with output() as stream:
        loadings.write_csv(stream, [loadings.component_names(scores.shape[1]), *scores.tolist()])


def _reading(arguments: Namespace) -> FileOptions:
    """As the run read its files, unless a flag says otherwise."""
    given = Settings.of(arguments).reading().model_dump(exclude_unset=True)
    sites = [arguments.folder, *sorted(arguments.folder.glob("sites/*"))]
    own = next((site for site in sites if (site / checkpoint.FILE).exists()), None)
    reading = (Checkpoint.load(own).reading if own else FileOptions()).model_copy(update=given)
    if reading.model_dump(exclude_defaults=True).keys() - given.keys():
        Terminal().notice(f"reading as the run did: {' '.join(as_flags(reading))}")
    return reading


def _load(folder: Path) -> tuple[Loadings, Array, Array]:
    if (folder / results.FILE).exists():
        result, found = results.load(folder)
        if not len(result.features) == len(result.means) == len(result.scales):
            raise InputError(f"{folder / results.FILE} is damaged. Restore it from a copy.")
        aligned = Loadings(result.features, found.rows_for(result.features))
        return aligned, np.array(result.means), np.array(result.scales)
    if (folder / ENTRIES).exists() and (folder / loadings.FILE).exists():
        for entry in Ledger(folder).messages[-2:]:
            if isinstance(finish := entry.message(), Finish):
                names = Loadings.load(folder / loadings.FILE).features
                return Loadings(names, finish.loadings), finish.means, finish.scales
    raise InputError(f"{folder} holds no finished run. Give the folder that was passed as --out.")
