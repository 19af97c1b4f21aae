"""A ledger's two files, appended to together and flushed to the disk."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from io import FileIO
from pathlib import Path

from fedsparse.ledger.reader import ARRAYS, ENTRIES

# Waiting for the disk costs as much as a fast round, so rounds closer together than this leave
# the wait to another thread, which takes it up this often.
_FLUSH_SECONDS = 0.1


class LedgerFiles:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.entries = (folder / ENTRIES).open("ab", buffering=0)
        self._arrays = (folder / ARRAYS).open("ab", buffering=0)
        self._flusher = ThreadPoolExecutor(1)
        self._flushing: Future[None] | None = None
        self._appended = self._flushed = 0.0

    def append(self, entries: bytes, arrays: Sequence[bytes], *, durable: bool) -> None:
        """On return the operating system holds both, and with `durable` so does the disk."""
        now = time.monotonic()
        durable = durable or now - self._appended > _FLUSH_SECONDS
        if self._flushing and (durable or self._flushing.done()):
            # A flush that failed raises here.
            self._flushing = self._flushing.result()
        # Arrays first: a line then always has its arrays.
        for file, parts in ((self._arrays, arrays), (self.entries, [entries])):
            for part in parts:
                _write(file, part)
            if durable:
                os.fsync(file.fileno())
        self._appended = time.monotonic()
        if durable:
            self._flushed = self._appended
        elif not self._flushing and now - self._flushed > _FLUSH_SECONDS:
            self._flushing, self._flushed = self._flusher.submit(self._flush), now

    def _flush(self) -> None:
        os.fsync(self._arrays.fileno())
        os.fsync(self.entries.fileno())

    def cut(self, entries: int, arrays: int) -> None:
        self.entries.truncate(entries)
        self._arrays.truncate(arrays)

    def close(self) -> None:
        self._flusher.shutdown()
        self.entries.close()
        self._arrays.close()


def _write(file: FileIO, content: bytes) -> None:
    written = file.write(content)
    while written < len(content):
        written += file.write(content[written:])
