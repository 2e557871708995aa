"""Refuse a job that cannot fit in memory, before it allocates."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from rankreg.errors import DataError

_ALWAYS_FITS = 2**27
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """Yield the limit of this process's control group and of each above it, in both versions.

    A scheduler such as Slurm sets the limit on a job, and runs its steps in groups below that.
    """
    groups = {PurePosixPath()}
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text(errors="replace").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in groups:
        for file in (
            _CGROUPS / group / "memory.max",
            _CGROUPS / "memory" / group / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):  # "max" means no limit
                yield int(file.read_text())


def free_bytes() -> int:
    """Return the room left by the machine, by a container, and by ulimit -v."""
    room = [psutil.virtual_memory().available]
    with suppress(OSError, RuntimeError, psutil.Error):  # some systems do not report their swap
        room[0] += psutil.swap_memory().free
    if sys.platform == "linux":
        process = psutil.Process()
        used, (limit, _) = process.memory_info(), process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
        room += [limit - used.rss for limit in _cgroup_limits()]
    return max(0, int(min(room)))


def require_memory(numbers: float, what: str, cure: str) -> None:
    """Check that there is room for this many numbers of eight bytes."""
    if (needed := 8 * numbers) > _ALWAYS_FITS and needed > (free := free_bytes()):
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. {cure}"
        )
