"""Run many independent pieces of work through joblib, with a progress bar."""

import pickle
import warnings
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from rankreg._utils.progress import bar, running
from rankreg._utils.threads import thread_pools

Result = TypeVar("Result")
_BATCHES_PER_WORKER = 10


@dataclass(frozen=True)
class Workers:
    jobs: int | None = None
    """None follows joblib.parallel_config, and runs in this process without one."""
    progress: bool | None = None
    """None shows a bar on long work, where a person is watching."""

    def count(self) -> int:
        import joblib

        backend, configured = joblib.parallel.get_active_backend()
        return int(joblib.effective_n_jobs(self.jobs or configured or backend.default_n_jobs))

    def map(self, job: Callable[[int], Result], count: int, label: str) -> list[Result]:
        """Return [job(0), ..., job(count - 1)], wherever they were computed."""
        workers = self.count()
        size = 1 if workers == 1 else -(-count // (workers * _BATCHES_PER_WORKER))
        results = {}
        with (
            bar(count, label, self.progress, bool(self.progress)) as own,
            closing(self.stream(job, count, size)) as stream,
        ):
            for number, result in stream:
                results[number] = result
                own.update()
        return [results[number] for number in range(count)]

    def stream(
        self, job: Callable[[int], Result], count: int, size: int
    ) -> Generator[tuple[int, Result], None, None]:
        """Yield (number, job(number)) as batches finish. Closing this stops the workers."""
        import joblib

        backend, _ = joblib.parallel.get_active_backend()
        shared = _share(job, getattr(backend, "client", None))
        batches = (range(count)[start : start + size] for start in range(0, count, size))
        mode = "generator_unordered" if backend.supports_return_generator else "list"
        with _one_thread():
            parallel = joblib.Parallel(self.jobs, batch_size=1, return_as=mode)
            finished = parallel(joblib.delayed(_run)(shared, batch) for batch in batches)
            with closing(finished) if mode != "list" else nullcontext():
                for batch in finished:
                    yield from batch

    @staticmethod
    def here(job: Callable[[int], Result], count: int) -> Generator[tuple[int, Result], None, None]:
        """Yield exactly the results that `stream` would, but compute them in this process."""
        for number in range(count):
            yield from _run(job, range(number, number + 1))


def _share(job: Any, client: Any) -> Any:
    """On a Dask cluster, put the job there once, and let every task refer to it.

    The job is sent as a task's result. If its worker dies, Dask can make that again; not so data.
    """
    if client is None:
        return job
    from distributed.protocol.pickle import dumps

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, dumps(job), pure=False)


def _one_thread() -> Any:
    """Keep BLAS to one thread, so that workers neither crowd the cores nor round differently."""
    return thread_pools().limit(limits=1)


def _run(job: Callable[[int], Result], numbers: range) -> list[tuple[int, Result]]:
    with _one_thread(), running(jobs=None, progress=False):
        return [(number, job(number)) for number in numbers]
