"""Progress and warnings on standard error, and results on standard output."""

import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self, TextIO

from rich.console import Console
from rich.status import Status
from rich.text import Text

from fedsparse.observer import Observer
from fedsparse.text import printable


class Terminal(Observer):
    """Progress is one live line on a terminal, and a line every few seconds in a log."""

    def __init__(self, *, supervised: bool = False, pace: float = 3.0) -> None:
        """A `supervised` child leaves progress and cautions to its parent."""
        self._console = Console(stderr=True, soft_wrap=True)
        self._progress, self._pace = not supervised, pace
        self._status: Status | None = None
        self._shown = time.monotonic()

    def __enter__(self) -> Self:
        if self._progress and sys.stderr.isatty():
            self._status = Status("", console=self._console)
        return self

    def __exit__(self, *_: object) -> None:
        if self._status:
            self._status.stop()

    def notice(self, text: str) -> None:
        self._console.print(Text(printable(text)))

    def warning(self, text: str) -> None:
        self._console.print(Text(f"warning: {printable(text)}", style="yellow"))

    def caution(self, text: str) -> None:
        if self._progress:
            self.warning(text)

    def progress(self, text: str) -> None:
        if self._progress and time.monotonic() - self._shown > (
            0.1 if self._status else self._pace
        ):
            self._shown = time.monotonic()
            if self._status:
                self._status.update(Text(printable(text)))
                # Not before: its thread would keep `run` from forking.
                self._status.start()
            else:
                self.notice(text)


@contextmanager
def output() -> Iterator[TextIO]:
    """Standard output. A reader that leaves early, as `head` does, must not change the verdict."""
    try:
        yield sys.stdout
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        error.filename = error.filename or "standard output"
        raise


def say(text: str = "") -> None:
    with output() as stream:
        print(printable(text), file=stream)


def say_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
