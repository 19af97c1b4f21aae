"""Whether this machine has the memory and the disk for something, asked before it begins."""

import os
import resource
import shutil
from contextlib import suppress
from functools import cache
from pathlib import Path

# The limits that a container or a batch system may set, in the two versions of Linux's cgroups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """The most that this process could ever get, in bytes."""
    own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_of_the_machine(), *(limit for limit in own if limit > 0)])


@cache
def _of_the_machine() -> int:
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for limit in _LIMITS:
        with suppress(OSError, ValueError):
            found.append(int(Path(limit).read_text()))
    swap = 0
    with suppress(OSError, IndexError, ValueError):
        swap = 1024 * int(Path("/proc/meminfo").read_text().split("SwapTotal:")[1].split()[0])
    return min(found) + swap


def disk(folder: Path) -> int:
    """The free bytes where this folder is, or would be made."""
    places = (folder.absolute(), *folder.absolute().parents)
    return shutil.disk_usage(next(place for place in places if place.exists())).free
