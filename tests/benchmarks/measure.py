"""Run a job in a process of its own, so that its peak memory is its own."""

import pickle
import resource
import subprocess
import sys
import timeit
import warnings
from functools import cache


@cache
def measure(job):
    """Return the seconds and the peak bytes of a process that runs this job and no other."""
    output = subprocess.check_output([sys.executable, "-m", __name__], input=pickle.dumps(job))
    return tuple(map(float, output.split()))


def main():
    warnings.simplefilter("ignore")
    job = pickle.load(sys.stdin.buffer)
    seconds = min(timeit.repeat(job.make(), "import gc; gc.enable()", number=1, repeat=job.repeats))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(seconds / job.per, peak * (1 if sys.platform == "darwin" else 1024))


if __name__ == "__main__":
    main()
