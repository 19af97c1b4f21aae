"""Failures a user can act on. Each message names the cause and the remedy."""

import warnings
from typing import Self

NOT_CONVERGED = 3


class FedsparseError(Exception):
    """A failure that is shown as a message, without a traceback."""

    exit_status = 1
    party: str | None = None
    """The other party that caused it, where that is known."""


class InputError(FedsparseError):
    """A file or an option cannot be used."""

    exit_status = 2


class TooLargeError(InputError):
    """A file is over a limit, and was not parsed."""


class InputWarning(UserWarning):
    """Part of a file of settings has no effect, or may not have the one that was meant."""


def warn(text: str) -> None:
    """For files that are read before there is a run, and so an observer, to tell."""
    warnings.warn(text, InputWarning, stacklevel=2)


class ResumeError(InputError):
    """What was given differs from the interrupted run, which is left as it was."""

    @classmethod
    def in_round(cls, number: int) -> Self:
        return cls(
            f"Round {number} does not come out as it did in the interrupted run. Resume with the "
            "same --start, machine and release, or start afresh with another --out."
        )


class ProtocolError(FedsparseError):
    """Another party sent something that the protocol does not allow."""


class LinkError(FedsparseError):
    """Another party cannot be reached, or is gone."""


class LedgerError(FedsparseError):
    """A ledger cannot be written, or fails verification."""


class RefusedError(FedsparseError):
    """A site's policy does not allow the job."""

    exit_status = 4

    def __init__(self, rule: str, message: str) -> None:
        super().__init__(message)
        self.rule = rule
