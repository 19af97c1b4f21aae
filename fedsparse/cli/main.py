"""The `fedsparse` command: finds the subcommand and turns failures into messages."""

import argparse
import ctypes
import gc
import importlib
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from fedsparse import __version__
from fedsparse.errors import FedsparseError, InputWarning
from fedsparse.interrupts import stoppable, unwind_on_stop
from fedsparse.text import printable

# Each is a module with configure(parser) and execute(arguments), imported only when it is used.
COMMANDS = {
    "demo": "Run the whole story on bundled public data.",
    "recovery": "Rerun the DSSAL1 paper's least-squares attack against each algorithm.",
    "run": "Run a job on this machine, with one site for each file.",
    "audit": "Attack a run's ledgers, and write a report of what can be rebuilt.",
    "compare": "Run and audit every algorithm on the same files.",
    "transform": "Print the scores of a file's rows as CSV.",
    "plot": "Draw a result's variances and top features, and a site's own scores.",
    "tune": "Show how steady a run's lists are, and how long they need to be.",
    "refit": "Solve a private or gram run again with other options, at no cost in privacy.",
    "check": "Show how a file is read, and what joining a job would disclose.",
    "ledger": "Verify, read or export what was sent.",
    "certs": "Make keys and certificates for a job across machines.",
    "study": "Write a signed study, or review and approve one at a site before it is run.",
    "budget": "Show what each privacy account has spent, on what, and what is left.",
    "ping": "Test a connection and its keys, with no data and no budget.",
    "server": "Coordinate a job across machines.",
    "client": "Take part in a server's job as one site.",
    "peer": "Take part in a job that has no server.",
    "flower-app": "Write a job as an app for a stock Flower deployment.",
}
EXIT_STATUSES = {
    0: "done",
    1: "any other failure, such as a failed verification, --fail-on or Ctrl-C",
    2: "bad input or usage",
    3: "not converged (the results are written, and say so)",
    4: "refused by a site",
}
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def build_parser(command: str | None) -> argparse.ArgumentParser:
    statuses = "; ".join(f"{status} {meaning}" for status, meaning in EXIT_STATUSES.items())
    parser = argparse.ArgumentParser(
        prog="fedsparse",
        description="Federated sparse PCA that shows what left each site and what can be rebuilt.",
        epilog=f"Exit status: {statuses}.",
    )
    parser.add_argument("--version", action="version", version=f"fedsparse {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    # The others are needed only to list them.
    for name in [command] if command in COMMANDS else COMMANDS:
        summary = COMMANDS[name]
        child = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == command:
            module = importlib.import_module(f"fedsparse.cli.{name.replace('-', '_')}")
            module.configure(child)
            child.set_defaults(execute=module.execute)
    return parser


def invoke(argv: list[str], *, fresh: bool = False) -> int:
    """A `fresh` process has done nothing else, so its children can be copies of it."""
    arguments = argparse.Namespace()
    try:
        with stoppable(), _plain_warnings():
            parser = build_parser(argv[0] if argv else None)
            arguments, unknown = parser.parse_known_args(_joined(argv) or ["--help"])
            if unknown:
                parser.error(_on_unknown(unknown))
            arguments.entry = invoke if fresh else None
            return int(arguments.execute(arguments) or 0)
    except FedsparseError as error:
        return _fail(str(error), error.exit_status)
    except KeyboardInterrupt:
        return _fail(
            "Interrupted." + (" The run can go on with --resume." if "resume" in arguments else ""),
            1,
        )
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        bad_path = isinstance(error, NotADirectoryError | IsADirectoryError | FileExistsError)
        remedy = "Check the path, its permissions and the free space."
        return _fail(f"{place}{error.strerror or error}. {remedy}", 2 if bad_path else 1)
    except MemoryError:
        return _fail("Out of memory. Use fewer columns or rows, or a larger machine.", 1)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Each of ours once, and without the line of code that gave it."""
    usual, shown = warnings.showwarning, set[str]()

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        if not isinstance(message, InputWarning):
            usual(message, *place, **more)
        elif (text := printable(str(message))) not in shown:
            shown.add(text)
            print(f"warning: {text}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield


def _joined(argv: list[str]) -> list[str]:
    """argparse would take the range in `--bounds -3:3` for a flag."""
    words: list[str] = []
    for word in argv:
        signed = words[-1:] == ["--bounds"] and re.match(r"-[\d.]", word)
        words.append(f"{words.pop()}={word}" if signed else word)
    return words


def _on_unknown(words: list[str]) -> str:
    """Advice on a file may name a job's flag to a site, which cannot set it."""
    job = argparse.ArgumentParser()
    importlib.import_module("fedsparse.cli.options").add_job_flags(job)
    given = {word.partition("=")[0] for word in words}
    said = f"unrecognized arguments: {' '.join(words)}"
    if flags := given & set(re.findall(r"--[\w-]+", job.format_usage())):
        said += (
            f". {min(flags)} is part of the job, which is set in `run`, `server` or `study new`. "
            "At a site, ask the coordinator for it, or change the file."
        )
    return printable(said)


def _fail(message: str, status: int) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return status


def _tune_memory() -> None:
    # Imports make many objects that are never freed, and each collection would walk them all.
    gc.set_threshold(100_000)
    # glibc would hand each round's arrays back to the system, and fault them in again in the next.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_TRIM_THRESHOLD, 64 * 2**20)
        mallopt(_MMAP_THRESHOLD, 32 * 2**20)


def main() -> NoReturn:
    unwind_on_stop()
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    _tune_memory()
    status = invoke(sys.argv[1:], fresh=True)
    # Or the interpreter would walk all objects once more as it ends.
    gc.freeze()
    sys.exit(status)
