"""Run many independent pieces of work through joblib, with a progress bar."""

import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

Result = TypeVar("Result")
_BATCHES_PER_WORKER = 10
_SECONDS_BEFORE_BAR = 2.0


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    """None follows joblib.parallel_config, and runs in this process without one."""
    progress: bool | None = None
    """None shows a bar on long work, where a person is watching."""

    def map(self, job: Callable[[int], Result], count: int, label: str) -> list[Result]:
        """Return [job(0), ..., job(count - 1)], wherever they were computed."""
        import joblib

        backend, _ = joblib.parallel.get_active_backend()
        workers = joblib.effective_n_jobs(self.jobs or _configured_jobs())
        size = 1 if workers == 1 else -(-count // (workers * _BATCHES_PER_WORKER))
        results: list[Result] = []
        with ExitStack() as stack:
            bar = stack.enter_context(self._bar(count, label))
            stack.enter_context(_one_thread())
            shared = _share(job, getattr(backend, "client", None))
            tasks = (
                joblib.delayed(_run)(shared, start, min(start + size, count))
                for start in range(0, count, size)
            )
            streams = backend.supports_return_generator
            parallel = joblib.Parallel(
                self.jobs, batch_size=1, return_as="generator" if streams else "list"
            )
            # Closing the generator is what stops the workers after Ctrl-C.
            for batch in (
                stack.enter_context(closing(parallel(tasks))) if streams else parallel(tasks)
            ):
                results += batch
                bar.update(len(batch))
        return results

    def _bar(self, total: int, label: str) -> Any:
        from tqdm import tqdm

        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        return tqdm(
            total=total,
            desc=label,
            disable=not (watched if self.progress is None else self.progress),
            delay=0 if self.progress else _SECONDS_BEFORE_BAR,
            leave=False,
        )


def _configured_jobs() -> int:
    import joblib

    backend, jobs = joblib.parallel.get_active_backend()
    return int(jobs or backend.default_n_jobs)


def _share(job: Any, client: Any) -> Any:
    """On a Dask cluster, put the job there once, and let every task refer to it.

    Scattered data would die with the worker that holds it. The result of a task is made again.
    """
    if client is None:
        return job
    from distributed.protocol.pickle import dumps

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, dumps(job), pure=False)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _one_thread() -> Any:
    """Keep BLAS to one thread, so that workers neither crowd the cores nor round differently."""
    return _thread_pools().limit(limits=1)


def _run(job: Callable[[int], Result], start: int, stop: int) -> list[Result]:
    with _one_thread():
        return [job(number) for number in range(start, stop)]
