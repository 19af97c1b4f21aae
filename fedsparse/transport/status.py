"""What a listener tells its operator and its callers about a run, beside the run's messages.

It goes one way, changes nothing that a site does, and so is in no ledger. Release 0.1 neither asks
for it nor sees it.
"""

import threading
import time
from collections import deque
from typing import Any

import grpc

from fedsparse.errors import InputError, LinkError, RefusedError, ResumeError
from fedsparse.observer import Observer
from fedsparse.transport import tls

ENDING = "fedsparse-ending-bin"
UNEXPLAINED = "ended the run before it finished, and did not say why."
_RESUME = (
    "Nothing is lost: once the server is back with --resume, repeat this command with --resume."
)
_AFRESH = "The run cannot go on. Once that is mended, join the new one with another --out."
_LONGEST = 600
_HANDSHAKE_SECONDS, _QUIET_SECONDS = 2.0, 30.0


def ending(error: BaseException) -> str:
    """Why the run ended, for the sites. A site's rule and its columns are not passed on."""
    if isinstance(error, LinkError):
        who = f"site {error.party!r}" if error.party else "a site"
        return f"it lost {who}, or waited too long for it. That site must come back too. {_RESUME}"
    if isinstance(error, KeyboardInterrupt):
        return f"its operator stopped it. {_RESUME}"
    if isinstance(error, InputError | RefusedError) and error.party:
        return f"site {error.party!r} declined the job. {_AFRESH}"
    if isinstance(error, InputError | RefusedError) and not isinstance(error, ResumeError):
        return f"the job does not fit the sites' columns, rows or keys. {_AFRESH}"
    return f"it failed. The coordinator can tell whether it can be resumed. If so: {_RESUME}"


def heard(metadata: Any) -> str:
    """From the end of a stream. The words are the other end's, so they are quoted as such."""
    said = dict(metadata or ()).get(ENDING)
    if not isinstance(said, bytes):
        return f"{UNEXPLAINED} If it comes back with --resume, repeat this command with --resume."
    return f"ended the run, and says: {said[:_LONGEST].decode(errors='replace')}"


def ask(channel: grpc.Channel) -> str | None:
    """Whom the listener waits for. None if it does not answer."""
    try:
        method: Any = channel.unary_unary(f"/{tls.SERVICE}/{tls.STATUS}")
        return str(method(b"", timeout=0.5)[:_LONGEST].decode(errors="replace"))
    except (grpc.RpcError, ValueError):
        return None


class Handshakes:
    """gRPC does not report a handshake that fails, so those that lead to no call are counted."""

    def __init__(self, observer: Observer) -> None:
        self._observer, self._lock = observer, threading.Lock()
        self._begun: deque[float] = deque(maxlen=1000)
        self._told = -_QUIET_SECONDS

    def begin(self) -> None:
        with self._lock:
            self._begun.append(time.monotonic())

    def succeed(self) -> None:
        with self._lock:
            if self._begun:
                self._begun.pop()

    def report(self) -> None:
        now, failed = time.monotonic(), 0
        with self._lock:
            while self._begun and now - self._begun[0] > _HANDSHAKE_SECONDS:
                if not failed and now - self._told < _QUIET_SECONDS:
                    return
                failed, self._told = failed + 1, now
                self._begun.popleft()
        if failed:
            self._observer.warning(
                f"refused {failed} connection(s) that did not complete TLS. The caller had no "
                "certificate or a foreign one, or did not trust this server's; check its ca.crt"
            )
