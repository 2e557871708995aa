"""Do a few large pieces of work side by side. NumPy lets go of Python's lock while it computes."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from functools import cache, cached_property
from typing import Any, TypeVar

from rankreg._utils.arrays import LARGE_SAMPLE
from rankreg._utils.progress import SETTINGS, shown

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS, _MOST_ROWS = 4, 20_000_000
"""Each thread needs its own memory, which is what runs out on more rows."""


class cached_in_threads(cached_property[Result]):
    """A cached property that threads can compute at the same time, each for its own instance.

    In Python 3.11, functools.cached_property holds one lock for all instances.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        super().__init__(compute)
        self.lock = nullcontext()


@cache
def thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def side_by_side(
    work: Callable[[Item], Result], items: Sequence[Item], rows: int, label: str
) -> list[Result]:
    """Use no more threads than jobs=, or than BLAS may use, which threadpoolctl can limit."""
    threads, jobs = 1, SETTINGS.get().jobs
    if LARGE_SAMPLE <= rows <= _MOST_ROWS:
        limits = [pool["num_threads"] for pool in thread_pools().info()] or [1]
        threads = min(*limits, len(items), jobs if jobs and jobs > 0 else _MOST_THREADS)
    if threads < 2:
        return [work(item) for item in shown(items, label)]
    with thread_pools().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(copy_context().run, work, item) for item in items]
        try:
            return [future.result() for future in shown(futures, label)]
        finally:
            pool.shutdown(cancel_futures=True)  # after an error or an interrupt
