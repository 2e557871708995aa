"""Refuse a job that cannot fit in memory, before it allocates."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

import psutil

from rankreg.errors import DataError

_ALWAYS_FITS = 2**27
"""A job of up to so many bytes (128 MiB) is not checked, since asking the system takes time."""
_CGROUPS = Path("/sys/fs/cgroup")
"""Where Linux keeps the limits of control groups, which containers and schedulers set."""
_PROCESS_CGROUPS = Path("/proc/self/cgroup")
"""The list of this process's control groups. Each line reads "number:controllers:path"."""
TRY_BLOCKS = (
    "For a regression with r(), engine='dask' works by blocks of rows, and needs little memory. "
    "It can read Parquet files directly."
)
"""The cure for a fit that has too many rows."""


class OutOfMemory(DataError, MemoryError):
    """An allocation failed. It is still a MemoryError, for a program that catches those."""


@contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    """Name the cure if an allocation fails, as it can although `require_memory` saw room."""
    try:
        yield
    except OutOfMemory:
        raise
    except MemoryError as error:
        cause = f" ({error})" if str(error) else ""
        raise OutOfMemory(f"the memory ran out{cause}. {TRY_BLOCKS}") from None


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limit, in bytes, of this process's control group and of each above it.

    A scheduler such as Slurm sets the limit on a job, and runs its steps in groups below that.
    """
    groups = {PurePosixPath()}
    with suppress(OSError):
        for line in _PROCESS_CGROUPS.read_text(errors="replace").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                groups |= {group, *group.parents}
    for group in groups:
        version_2_file = _CGROUPS / group / "memory.max"
        version_1_file = _CGROUPS / "memory" / group / "memory.limit_in_bytes"
        for file in (version_2_file, version_1_file):
            with suppress(OSError, ValueError):  # "max" means no limit
                yield int(file.read_text())


def free_bytes() -> int:
    """Return the bytes that are free under the tightest limit: the machine's, or this process's."""
    on_machine = psutil.virtual_memory().available
    with suppress(OSError, RuntimeError, psutil.Error):  # some systems do not report their swap
        on_machine += psutil.swap_memory().free
    room = [on_machine]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        address_limit, _ = process.rlimit(psutil.RLIMIT_AS)  # as set by ulimit -v
        if address_limit != psutil.RLIM_INFINITY:
            room.append(address_limit - used.vms)
        room += [limit - used.rss for limit in _cgroup_limits()]
    return max(0, int(min(room)))


def require_memory(numbers: float, what: str, cure: str) -> None:
    """Raise a DataError unless there is room for this many numbers of eight bytes.

    The message names the job by `what`, a noun phrase, and ends with the sentence `cure`.
    """
    needed = 8 * numbers
    if needed <= _ALWAYS_FITS:
        return
    free = free_bytes()
    if needed > free:
        raise DataError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free. {cure}"
        )
