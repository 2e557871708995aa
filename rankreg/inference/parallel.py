"""Run many independent pieces of work through joblib, with a progress bar.

A job is a function of one number, such as the number of a bootstrap draw. The numbers go to the
workers in chunks, because sending each by itself would take longer than a quick draw does.
"""

import math
import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from rankreg._utils.progress import bar, running
from rankreg._utils.threads import thread_pools
from rankreg.errors import RankregError

Result = TypeVar("Result")
# With this many, the progress bar moves, and no worker idles for long while another finishes.
_CHUNKS_PER_WORKER = 10
# A worker looks this often whether the process that it works for is alive, at no noticeable cost.
_SECONDS_BETWEEN_CHECKS = 0.5


class WorkerError(RankregError):
    """The worker processes failed, through no fault of the data or the formula."""


@dataclass(frozen=True)
class Workers:
    """The processes, threads or Dask cluster over which work is spread."""

    jobs: int | None = None
    """None follows joblib.parallel_config, and runs in this process without one."""
    progress: bool | None = None
    """None shows a bar on long work, where a person is watching."""

    def count(self) -> int:
        """Return the number of workers."""
        import joblib

        backend, configured_jobs = joblib.parallel.get_active_backend()
        return int(joblib.effective_n_jobs(self.jobs or configured_jobs or backend.default_n_jobs))

    def map(self, job: Callable[[int], Result], count: int, label: str) -> list[Result]:
        """Return [job(0), ..., job(count - 1)]. `label` names the work on the progress bar."""
        workers = self.count()
        chunk_size = 1 if workers == 1 else math.ceil(count / (workers * _CHUNKS_PER_WORKER))
        results = {}
        with (
            bar(count, label, self.progress, at_once=bool(self.progress)) as progress_bar,
            closing(self.stream(job, count, chunk_size)) as stream,
        ):
            for number, result in stream:
                results[number] = result
                progress_bar.update()
        return [results[number] for number in range(count)]

    def stream(
        self, job: Callable[[int], Result], count: int, chunk_size: int
    ) -> Generator[tuple[int, Result], None, None]:
        """Yield (number, job(number)) for each number below `count`, in the order of finishing.

        Closing the generator stops the workers. If a worker is killed, it raises WorkerError.
        """
        unfinished = set(range(count))
        with _one_blas_thread(), _explaining_failure():
            # joblib passes large arrays through temporary files, and reports a full temporary
            # folder as a PicklingError. The rest of the work then goes without such files.
            with (
                suppress(pickle.PicklingError),
                closing(self._dispatch(job, range(count), chunk_size)) as results,
            ):
                for number, result in results:
                    unfinished.remove(number)
                    yield number, result
            if unfinished:
                yield from self._dispatch(job, sorted(unfinished), chunk_size, max_nbytes=None)

    @staticmethod
    def here(job: Callable[[int], Result], count: int) -> Generator[tuple[int, Result], None, None]:
        """Yield exactly the results that `stream` would, but compute them in this process."""
        for number in range(count):
            yield from _run_chunk(job, [number])

    def _dispatch(
        self, job: Callable[[int], Result], numbers: Sequence[int], chunk_size: int, **settings: Any
    ) -> Generator[tuple[int, Result], None, None]:
        """Hand the numbers to the active backend. `settings` are for joblib.Parallel."""
        import joblib

        backend, _ = joblib.parallel.get_active_backend()
        shared_job = _share(job, getattr(backend, "client", None))
        # The workers of loky, the default backend, are our children. A cluster's are not ours.
        parent = os.getpid() if isinstance(backend, joblib.parallel.LokyBackend) else None
        tasks = (
            joblib.delayed(_run_chunk)(shared_job, numbers[start : start + chunk_size], parent)
            for start in range(0, len(numbers), chunk_size)
        )
        mode = "generator_unordered" if backend.supports_return_generator else "list"
        chunks = joblib.Parallel(self.jobs, batch_size=1, return_as=mode, **settings)(tasks)
        try:
            for chunk in chunks:
                yield from chunk
        finally:
            if mode != "list":
                with warnings.catch_warnings():
                    # joblib would advise the user on tasks that we have cancelled on purpose.
                    warnings.filterwarnings("ignore", module="joblib")
                    chunks.close()


@contextmanager
def _explaining_failure() -> Iterator[None]:
    """Turn the backends' reports of dead workers into an error with a cause and a cure."""
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    deaths = [TerminatedWorkerError]
    if "distributed" in sys.modules:  # Dask gives up on a task that has killed several workers.
        deaths.append(sys.modules["distributed"].KilledWorker)
    try:
        yield
    except tuple(deaths):
        raise WorkerError(
            "a worker process was killed before it had finished. The system does that when "
            "memory runs out, and each worker needs memory of its own. Try again with fewer "
            "jobs, or with more memory."
        ) from None
    except OSError as error:
        raise WorkerError(
            f"the worker processes cannot be used ({error}). If the temporary folder is full, "
            "free some space in it. With jobs=1, no workers are needed."
        ) from error


def _share(job: Any, client: Any) -> Any:
    """On a Dask cluster, put the job there once, and return a reference for the tasks to use.

    The job is sent as the result of a task. If the worker that holds it dies, Dask can run that
    task again, whereas data that was scattered to the worker would be lost.
    """
    if client is None:
        return job
    from distributed.protocol.pickle import dumps

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pickle.loads, dumps(job), pure=False)


def _one_blas_thread() -> Any:
    """Keep BLAS to one thread, so that workers neither crowd the cores nor round differently."""
    return thread_pools().limit(limits=1)


def _run_chunk(
    job: Callable[[int], Result], numbers: Sequence[int], parent: int | None = None
) -> list[tuple[int, Result]]:
    """Do one chunk of the work. `parent` is a process that a worker must not outlive."""
    if parent is not None and parent != os.getpid():
        _prepare_worker(parent)
    with _one_blas_thread(), running(jobs=None, progress=False):
        return [(number, job(number)) for number in numbers]


@cache
def _prepare_worker(parent: int) -> None:
    """Make a worker process safe against its own death and its parent's. This runs once in each."""
    from tqdm import tqdm

    # Even a hidden bar takes a lock that is shared between processes. If the worker is killed,
    # Python then warns of a "leaked semaphore". A lock between threads is enough here.
    tqdm.set_lock(threading.RLock())
    # A parent that is killed cannot stop its workers, which would go on computing for nobody.
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: int) -> None:
    """Wait until the process with the id `parent` has died, and then end this one."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_CHECKS)
    os._exit(1)
