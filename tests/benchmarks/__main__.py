"""python -m tests.benchmarks [NAME ...] prints the table of docs/performance.md."""

import argparse
import cProfile
import pstats
from itertools import chain

from tests.benchmarks.cases import CASES
from tests.benchmarks.measure import measure

HEADERS = ["Case", "Time", "Memory", "Baseline", "Its time", "Its memory", "Time ratio"]


def row(case):
    seconds, peak = measure(case.job)
    cells = [case.title, f"{seconds:.3g} s", f"{peak / 1e9:.2f} GB"]
    if case.baseline is None:
        return cells + [""] * 4
    other, peak = measure(case.baseline)
    ratio = f"{seconds / other:.3g}" if seconds > other / 5 else f"1/{other / seconds:.0f}"
    return [*cells, case.baseline_title, f"{other:.3g} s", f"{peak / 1e9:.2f} GB", ratio]


def profile(case):
    call = case.job.make()
    with cProfile.Profile() as profiler:
        for _ in range(case.job.repeats):
            call()
    pstats.Stats(profiler).strip_dirs().sort_stats("tottime").print_stats(18)


def main():
    cases = {case.name: case for case in CASES}
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(cases)}; by default all")
    parser.add_argument("--profile", action="store_true", help="show where the time goes")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(cases):
        parser.error(f"no case named {', '.join(sorted(unknown))}")
    chosen = [cases[name] for name in arguments.names or cases]
    if arguments.profile:
        for case in chosen:
            profile(case)
    else:
        for cells in chain([HEADERS, ["---"] * len(HEADERS)], map(row, chosen)):
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
