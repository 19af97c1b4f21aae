"""Requests to stop, which unwind the program but wait for a write that must not be torn."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _State(threading.local):
    """For each thread, as only the main one is ever interrupted."""

    holds = 0
    pending = False


_state = _State()


def unwind_on_stop() -> None:
    """Unwinding lets a party seal its ledger and end its children, however it is asked to stop."""
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(stop) is not signal.SIG_IGN:
            signal.signal(stop, _stop)


def _stop(*_: object) -> None:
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
