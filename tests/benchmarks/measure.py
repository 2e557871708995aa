"""Run a job in a process of its own, so that its peak memory is its own."""

import contextlib
import pickle
import resource
import subprocess
import sys
import timeit
import warnings
from functools import cache
from pathlib import Path

import psutil


@cache
def measure(job):
    """Return the job's seconds, and its peak bytes beyond Python and the data."""
    output = subprocess.check_output([sys.executable, "-m", __name__], input=pickle.dumps(job))
    return tuple(map(float, output.split()))


def peak_bytes():
    if sys.platform == "linux":  # unlike ru_maxrss, this can be reset
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main():
    warnings.simplefilter("ignore")
    job = pickle.load(sys.stdin.buffer)
    call = job.make()
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    before = psutil.Process().memory_info().rss
    seconds = min(timeit.repeat(call, "import gc; gc.enable()", number=1, repeat=job.repeats))
    print(seconds / job.per, peak_bytes() - before)


if __name__ == "__main__":
    main()
