"""Run a job in a process of its own, so that its peak memory is its own."""

import multiprocessing
import resource
import sys
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache


def _run(job):
    warnings.simplefilter("ignore")
    seconds = min(timeit.repeat(job.make(), "import gc; gc.enable()", number=1, repeat=job.repeats))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds / job.per, peak * (1 if sys.platform == "darwin" else 1024)


@cache
def measure(job):
    """Return the seconds and the peak bytes of a process that runs this job and no other."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, job).result()
