"""Do a few large pieces of work side by side. NumPy lets go of Python's lock while it computes."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from functools import cache, cached_property
from typing import Any, TypeVar

from rankreg._utils.arrays import LARGE_SAMPLE
from rankreg._utils.progress import SETTINGS, with_progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_DEFAULT_MAX_THREADS = 4
"""The limit without jobs=. It is low because each thread holds its own temporary arrays."""
_MAX_ROWS = 20_000_000
"""With more rows, memory is scarcer than time, and a single thread does the work."""


class cached_in_threads(cached_property[Result]):
    """A cached property that threads can compute at the same time, each for its own instance.

    In Python 3.11, functools.cached_property holds one lock for all instances.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        super().__init__(compute)
        self.lock = nullcontext()


@cache
def thread_pools() -> Any:
    """Return the controller of the BLAS and OpenMP threads. It is slow to make, so it is kept."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def map_in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], rows: int, label: str
) -> list[Result]:
    """Return work(item) for each item, in order, using threads where that pays.

    `rows` is the size of the data that each piece of work handles, and `label` names the progress
    bar. While the threads run, BLAS is held to one thread, so that they do not crowd the cores.
    """
    threads = _thread_count(len(items), rows)
    if threads < 2:
        return [work(item) for item in with_progress(items, label)]
    with thread_pools().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(copy_context().run, work, item) for item in items]
        try:
            return [future.result() for future in with_progress(futures, label)]
        finally:
            pool.shutdown(cancel_futures=True)  # after an error or an interrupt


def _thread_count(n_items: int, rows: int) -> int:
    """Use no more threads than jobs=, or than BLAS may use, which threadpoolctl can limit."""
    if not LARGE_SAMPLE <= rows <= _MAX_ROWS:
        return 1
    jobs = SETTINGS.get().jobs
    allowed = jobs if jobs is not None and jobs > 0 else _DEFAULT_MAX_THREADS
    blas_limit: int = min((pool["num_threads"] for pool in thread_pools().info()), default=1)
    return min(blas_limit, n_items, allowed)
