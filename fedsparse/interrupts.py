"""Requests to stop, which unwind the program but wait for a write that must not be torn."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_REPEAT_SECONDS = 0.2


class _State(threading.local):
    """For each thread, as only the main one is ever interrupted."""

    holds = 0
    pending = False
    repeating = False


_state = _State()


def unwind_on_stop() -> None:
    """Unwinding lets a party seal its ledger and end its children, however it is asked to stop.

    Python drops an exception that is raised in a finaliser, and every import runs one. So a
    request is repeated until the program has left `stoppable`.
    """
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(stop) is not signal.SIG_IGN:
            signal.signal(stop, _request)
    report = sys.unraisablehook
    sys.unraisablehook = lambda lost: None if lost.exc_type is KeyboardInterrupt else report(lost)


@contextmanager
def stoppable() -> Iterator[None]:
    """The work that a request stops. Catch the interrupt outside it, or it will come again."""
    try:
        yield
    finally:
        if _state.repeating:
            _state.repeating = False
            signal.setitimer(signal.ITIMER_REAL, 0)


def _request(*_: object) -> None:
    _state.repeating = True
    signal.signal(signal.SIGALRM, _repeat)
    signal.setitimer(signal.ITIMER_REAL, _REPEAT_SECONDS, _REPEAT_SECONDS)
    _stop()


def _repeat(*_: object) -> None:
    # An exception in hand means that clean-up is under way, which must be left to finish.
    if _state.repeating and sys.exception() is None:
        _stop()


def _stop() -> None:
    _state.pending = _state.holds > 0
    if not _state.pending:
        raise KeyboardInterrupt


@contextmanager
def uninterrupted() -> Iterator[None]:
    _state.holds += 1
    try:
        yield
    finally:
        _state.holds -= 1
        if _state.pending:
            _stop()
