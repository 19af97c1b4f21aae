"""The genotypes of a .bed file, which stay on the disk if they are many."""

import mmap
import os
import weakref
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fedsparse.errors import ResumeError
from fedsparse.tables.packed import CODES, Bytes, pack

HEADER_BYTES = 3
MOST_COPIED = 2**24
"""Up to this many bytes are simply held in memory."""
_SWAPPED = pack(np.array([3, 1, 2, 0], np.uint8)[CODES]).ravel()
# So many of the file's bytes are touched before the system is told that it may have them back.
_MOST_TOUCHED = 2**24


class BedFile:
    """One variant a row, as `Packed` wants it: with the allele that sorts first counted, and the
    code of 0 in the spare places of each row's last byte."""

    def __init__(self, path: Path, people: int, swapped: NDArray[np.bool_]) -> None:
        self._path, self._swapped = path, swapped
        self._spare = 0xFF << 2 * (people % 4 or 4) & 0xFF
        self.shape = len(swapped), -(-people // 4)
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self._as_opened = self._state()
        self._map = mmap.mmap(self._descriptor, 0, prot=mmap.PROT_READ)
        self._bytes = np.frombuffer(self._map, np.uint8, offset=HEADER_BYTES).reshape(self.shape)
        self._touched = 0

    def _state(self) -> tuple[int, int, int]:
        """No program can set the last of these back."""
        found = os.fstat(self._descriptor)
        return found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def _require_unchanged(self) -> None:
        if self._state() != self._as_opened:
            raise ResumeError(
                f"{self._path} has changed since it was opened, or its owner, permissions or links "
                "have. Nothing new in it was used. If it still holds the same genotypes, go on "
                "with --resume. Otherwise restore it first, or start afresh with another --out."
            )

    def as_stored(self, rows: NDArray[np.intp], part: slice) -> Bytes:
        """A copy of these bytes of these rows."""
        step, found = max(_MOST_TOUCHED // self.shape[1], 1), []
        for start in range(0, len(rows) or 1, step):
            # Before, as reading past the end of a file that was cut would kill the process.
            self._require_unchanged()
            found.append(self._bytes[rows[start : start + step], part])
            self._touched += len(found[-1]) * self.shape[1]
            if self._touched >= _MOST_TOUCHED - self.shape[1]:
                self._map.madvise(mmap.MADV_DONTNEED)
                self._touched = 0
        self._require_unchanged()
        return found[0] if len(found) == 1 else np.vstack(found)

    def __getitem__(self, place: tuple[NDArray[np.intp], slice]) -> Bytes:
        rows, part = place
        found = self.as_stored(rows, part)
        swapped = np.flatnonzero(self._swapped[rows])
        step = max(2**18 // max(found.shape[1], 1), 1)
        for start in range(0, len(swapped), step):
            some = swapped[start : start + step]
            found[some] = _SWAPPED.take(found[some])
        if part.indices(self.shape[1])[1] == self.shape[1]:
            found[:, -1:] |= self._spare
        return found

    def held(self) -> "BedFile | Bytes":
        small = self._bytes.size <= MOST_COPIED
        return self[np.arange(self.shape[0]), :] if small else self
