"""Starting a child as a copy of this process, which saves it a second of imports."""

import gc
import os
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from signal import SIG_IGN, SIGCHLD, SIGKILL, getsignal
from typing import IO, NoReturn

from threadpoolctl import threadpool_limits

Entry = Callable[[list[str]], int]


def possible() -> bool:
    """A lock that another thread holds would stay locked in the copy. macOS forbids it anyway."""
    collectable = getsignal(SIGCHLD) is not SIG_IGN
    return sys.platform == "linux" and threading.active_count() == 1 and collectable


class Fork:
    """As much of `subprocess.Popen` as is needed. gRPC must not have been used in this process."""

    stdin: IO[bytes]
    stderr: IO[bytes]

    def __init__(
        self, entry: Entry, arguments: list[str], threads: int, siblings: Sequence["Fork"]
    ) -> None:
        (its_input, our_input), (our_errors, its_errors) = os.pipe(), os.pipe()
        self._status: int | None = None
        sys.stdout.flush()
        sys.stderr.flush()
        # A collection in the child would touch, and so copy, every page that it shares.
        gc.freeze()
        self._pid = os.fork()
        if not self._pid:
            # A child that kept a sibling's pipe open would hide the parent's end from it.
            held = [end.fileno() for other in siblings for end in (other.stdin, other.stderr)]
            _become(
                entry, arguments, threads, its_input, its_errors, [*held, our_input, our_errors]
            )
        os.close(its_input)
        os.close(its_errors)
        self.stdin, self.stderr = os.fdopen(our_input, "wb"), os.fdopen(our_errors, "rb")

    def poll(self) -> int | None:
        return self._collect(os.WNOHANG)

    def wait(self) -> int | None:
        return self._collect(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self._pid, SIGKILL)

    def _collect(self, options: int) -> int | None:
        if self._status is None and (ended := os.waitpid(self._pid, options))[0]:
            self._status = os.waitstatus_to_exitcode(ended[1])
        return self._status


def _become(
    entry: Entry, arguments: list[str], threads: int, source: int, errors: int, others: list[int]
) -> NoReturn:
    """Never returns, since the frames above it would clean up after the parent."""
    status = 1
    try:
        os.setsid()
        for descriptor, place in ((source, 0), (os.open(os.devnull, os.O_WRONLY), 1), (errors, 2)):
            os.dup2(descriptor, place)
        for descriptor in others:
            os.close(descriptor)
        from setproctitle import setproctitle

        setproctitle(" ".join(["fedsparse", *arguments]))
        threadpool_limits(threads)
        status = entry(arguments)
    except Exception:
        traceback.print_exc()
    finally:
        with suppress(BaseException):
            sys.stderr.flush()
        os._exit(status)
