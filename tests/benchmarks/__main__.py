"""python -m tests.benchmarks [NAME ...] prints the table of docs/performance.md."""

import argparse
import cProfile
import pstats
from itertools import chain

from tests.benchmarks.cases import CASES
from tests.benchmarks.measure import measure

HEADERS = ["Case", "Time", "Memory", "Baseline", "Its time", "Its memory", "Time ratio"]
LONG_CASES = ("census", "register")
"""These run only if they are named. They need about 22 GB of memory, and 15 GB of disk."""


def row(case):
    ours, other = measure(case.job), measure(case.baseline)
    cells = [[f"{seconds:.3g} s", f"{peak / 1e6:,.0f} MB"] for seconds, peak in (ours, other)]
    ratio = ours[0] / other[0]
    shown = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
    return [case.title, *cells[0], case.baseline_title, *cells[1], shown]


def profile(case):
    call = case.job.make()
    with cProfile.Profile() as profiler:
        for _ in range(case.job.repeats):
            call()
    pstats.Stats(profiler).strip_dirs().sort_stats("tottime").print_stats(18)


def main():
    cases = {case.name: case for case in CASES}
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(cases)}; by default all but the two longest"
    )
    parser.add_argument("--profile", action="store_true", help="show where the time goes")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(cases):
        parser.error(f"no case named {', '.join(sorted(unknown))}")
    chosen = [
        cases[name]
        for name in arguments.names or [name for name in cases if name not in LONG_CASES]
    ]
    if arguments.profile:
        for case in chosen:
            profile(case)
    else:
        for cells in chain([HEADERS, ["---"] * len(HEADERS)], map(row, chosen)):
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
