"""The processes that `run` starts, none of which may outlive it."""

import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import IO

from fedsparse.errors import FedsparseError, InputError, LinkError, RefusedError
from fedsparse.launch import forks
from fedsparse.observer import Observer

# The exit status of a child that stopped only because another party had.
FOLLOWED = 9
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def thread_share(parties: int) -> int:
    """BLAS threads spin while they wait, so more of them than cores slows every party down."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // parties)


def free_addresses(count: int) -> list[str]:
    """On loopback, below the ports that outgoing connections may take in the meantime."""
    found: list[str] = []
    for port in random.sample(range(20_000, 32_000), 12_000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            found.append(f"127.0.0.1:{port}")
        if len(found) == count:
            return found
    raise LinkError("There are not enough free ports on loopback. Pass --in-process.")


class Children:
    """One for each name, started at once. With an `entry`, they may be forks that call it."""

    def __init__(
        self, commands: Mapping[str, Sequence[str]], observer: Observer, entry: forks.Entry | None
    ) -> None:
        self._observer = observer
        self._processes: dict[str, subprocess.Popen[bytes] | forks.Fork] = {}
        self._relays: list[threading.Thread] = []
        try:
            self._start(commands, entry if forks.possible() else None)
        except BaseException:
            self.close()
            raise

    def _start(self, commands: Mapping[str, Sequence[str]], entry: forks.Entry | None) -> None:
        threads, forked = thread_share(len(commands)), list[forks.Fork]()
        for name, (command, *flags) in commands.items():
            arguments = [command, "--supervised", *flags]
            if entry:
                forked.append(forks.Fork(entry, arguments, threads, forked))
            self._processes[name] = forked[-1] if entry else _spawn(arguments, threads)
        for name, process in self._processes.items():
            relay = threading.Thread(target=self._relay, args=(name, process.stderr), daemon=True)
            self._relays.append(relay)
            relay.start()

    def _relay(self, name: str, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                self._observer.notice(f"[{name}] {line.decode(errors='replace').rstrip()}")

    def statuses(self) -> dict[str, int | None]:
        return {name: process.poll() for name, process in self._processes.items()}

    def require_alive(self, names: Collection[str]) -> None:
        for name, status in self.statuses().items():
            if name in names and status is not None:
                raise death(name, status)

    def wait_for_all(self, tick: Callable[[], None]) -> None:
        """Until all have succeeded. Raises for the first that fails on its own account."""
        while True:
            statuses = self.statuses()
            failed = {name: status for name, status in statuses.items() if status}
            causes = [item for item in failed.items() if item[1] != FOLLOWED]
            if causes or (failed and None not in statuses.values()):
                raise death(*(causes or list(failed.items()))[0])
            if None not in statuses.values():
                return
            tick()
            time.sleep(0.05)

    def let_finish(self) -> None:
        """Once the run has ended: a child that is stopped at once may not have said its piece."""
        if not any(status not in (None, FOLLOWED) for status in self.statuses().values()):
            self._wait(8)

    def close(self) -> None:
        """Ask the children to stop, and after a while make them."""
        try:
            for process in self._processes.values():
                assert process.stdin is not None
                process.stdin.close()
            self._wait(8)
        finally:
            for process in self._processes.values():
                process.kill()
                process.wait()
            for relay in self._relays:
                relay.join(1)

    def _wait(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and None in self.statuses().values():
            time.sleep(0.005)


def _spawn(arguments: Sequence[str], threads: int) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        # -P keeps the user's own modules, in the working folder, off the path.
        [sys.executable, "-P", "-m", "fedsparse", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads)),
        # Ctrl-C then reaches the parent alone, which ends the children in order.
        start_new_session=True,
    )


def death(name: str, status: int) -> FedsparseError:
    if status == InputError.exit_status:
        return InputError(f"Site {name!r} cannot take part, for the reason it gives above.")
    if status == RefusedError.exit_status:
        return RefusedError("", f"Site {name!r} refused the job, under the rule it names above.")
    how = f"was killed by signal {-status}" if status < 0 else f"stopped with status {status}"
    return LinkError(f"Site {name!r} {how}. Run the same command with --resume to go on.")


def follow_parent() -> None:
    """In a child: stop once the parent closes our input, as it does even if it is killed."""

    def wait() -> None:
        while os.read(0, 1):
            pass
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    threading.Thread(target=wait, daemon=True).start()
