"""Refuse a job that cannot fit in memory, before it allocates."""

import sys
from pathlib import Path

import psutil

from rankreg.errors import DataError

_ALWAYS_FITS = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_bytes() -> int:
    """Return the room left by the machine, by a container, and by ulimit -v."""
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if sys.platform == "linux":
        process = psutil.Process()
        used, (limit, _) = process.memory_info(), process.rlimit(psutil.RLIMIT_AS)
        room += [limit - used.vms] if limit != psutil.RLIM_INFINITY else []
        limits = [path.read_text() for path in map(Path, _CONTAINER_LIMITS) if path.exists()]
        room += [int(text) - used.rss for text in limits if text.strip().isdecimal()]
    return max(0, int(min(room)))


def require_memory(numbers: float, what: str, cure: str) -> None:
    """Check that there is room for this many numbers of eight bytes."""
    if (needed := 8 * numbers) > _ALWAYS_FITS and needed > (free := free_bytes()):
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. {cure}"
        )
