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

from fedsparse.arrays import nonzero_by_size
from fedsparse.errors import NOT_CONVERGED
from fedsparse.observer import Observer
from fedsparse.private import guarantee
from fedsparse.runs.conclude import Fit
from fedsparse.runs.disclosure import few_rows
from fedsparse.text import printable, size

_SHOWN_FEATURES = 8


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


def say(text: str = "") -> None:
    with output() as stream:
        print(printable(text), file=stream)


def say_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def summarise(fit: Fit, folder: object) -> int:
    """Print the closing summary, and give the exit status."""
    result = fit.result
    for warning in fit.warnings():
        Terminal().warning(warning)
    if caution := few_rows(result.job, result.n_samples, result.n_features_used):
        Terminal().warning(caution)
    say(
        f"{result.algorithm} {'converged' if result.converged else 'did not converge'} in "
        f"{result.rounds} rounds on {result.n_samples} rows at {len(result.job.sites)} site(s), "
        f"which sent {size(result.bytes_sent)}."
    )
    if result.job.nonzeros:
        say(f"Together the components explain {sum(result.explained_variance_ratio):.1%}.")
    else:
        say(f"Objective {result.objective:.7g}, mu {result.mu:.4g}, {result.sparsity:.0%} zeros.")
    if privacy := result.job.privacy:
        say(f"All figures include the noise for epsilon {privacy.epsilon:g}.")
        say(guarantee.on_membership(privacy))
        unused = " The others have zero loadings." if result.unmeasured_features else ""
        looked_at = f"{result.n_features_used:,} of {len(result.features):,} columns"
        say(f"{looked_at} were looked at.{unused}")
    for k, column in enumerate(fit.loadings.values.T):
        used = nonzero_by_size(column)
        terms = ", ".join(f"{result.features[j]} {column[j]:+.2f}" for j in used[:_SHOWN_FEATURES])
        more = f" and {len(used) - _SHOWN_FEATURES} more" if len(used) > _SHOWN_FEATURES else ""
        share = f"explains {result.explained_variance_ratio[k]:.1%}"
        share = "cannot be told from noise" if k + 1 in result.noise_components else share
        say(f"PC{k + 1} {share}: {terms}{more}")
    say(f"Results and ledgers are in {folder}")
    return 0 if result.converged else NOT_CONVERGED
