"""One pass over all blocks, as tasks of Dask's. This is the only module that runs any.

The tasks run on the cluster of an open `distributed.Client`, and otherwise on local threads. Each
depends only on its own piece of the table, so Dask can repeat those that a lost worker had.
"""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.progress import Settings, bar
from rankreg._utils.threads import thread_pools
from rankreg.blocks.source import DaskSource, Piece, Source
from rankreg.blocks.sums import added
from rankreg.data.table import Table
from rankreg.errors import DataError, RankregError, prefixed

ROWS_IN_A_BLOCK = 2**18
_NUMBERS_IN_A_BLOCK = 2**21
"""A block has fewer rows if its widest matrix would hold more numbers than this."""
_FEWEST_ROWS = 2**12
_MOST_THREADS = 8
"""The limit without jobs=. Each thread holds a block, and more would mostly wait for each other."""
_ADDED_AT_A_TIME = 4
"""So many results wait in memory, at each level of the tree in which they are added up."""

Work = Callable[[Table], Any]
"""It gives a block's share of a sum (see sums.py), or None. It has to pickle."""


class Shuffled(NamedTuple):
    """What a block gives in a pass in which the rows of one cluster have to meet."""

    sums: Any
    parcels: list[tuple[int, Any]]
    """Each is the number of a bucket, and what is to be sent there."""


@dataclass(frozen=True)
class _Job:
    work: Work
    rows: int
    is_checked: bool
    """Whether to add up the table's own numbers too, to see if it changes between passes."""


def _check_sums(frame: pd.DataFrame) -> Floats:
    columns = [column.to_numpy(float, na_value=np.nan) for _, column in _numeric(frame).items()]
    total = sum(np.sum(np.arctan(values), where=~np.isnan(values)) for values in columns)
    return np.array([len(frame), total])


def _numeric(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.select_dtypes("number", exclude="timedelta")


def _of_piece(job: _Job, piece: Piece) -> list[tuple[Any, Any]]:
    """Return the sum over a piece's blocks, with its check sums, as the one item of a list."""
    total = (None, None)
    for frame in piece.frames(job.rows):
        with prefixed(piece.name):
            # The table shares the block's columns, which nothing else refers to.
            result = job.work(Table(frame, tuple(map(str, frame.columns)), frame.index))
        total = added(total, (result, _check_sums(frame) if job.is_checked else None))
    return [total]


def _without_parcels(item: tuple[Shuffled | None, Any]) -> tuple[Any, Any]:
    result, check_sums = item
    return result and result.sums, check_sums


def _parcels(item: tuple[Shuffled | None, Any]) -> list[tuple[int, Any]]:
    return item[0].parcels if item[0] else []


def _of_buckets(finish: Callable[[list[Any]], Any], buckets: Iterable[Any]) -> Any:
    results = (finish([content for _, content in parcels]) for _, parcels in buckets)
    return _sum_of(results)


def _sum_of(results: Iterable[Any]) -> Any:
    return reduce(added, results, None)


def _nothing(_: Any) -> None:
    """Stand for a finished task, without keeping its result."""


@dataclass(frozen=True)
class Passes:
    """Runs the passes over one table."""

    source: Source
    columns: Sequence[str]
    settings: Settings
    pieces: Sequence[Any]
    _check_sums: list[Floats] = field(default_factory=list)
    """Those of the first pass."""

    @classmethod
    def over(cls, source: Source, columns: Sequence[str], settings: Settings) -> "Passes":
        return cls(source, columns, settings, source.pieces(columns))

    def total(self, work: Work, label: str, width: int = 1) -> Any:
        """Return the sum of `work` over all blocks.

        `label` names the progress bar, and `width` is the most numbers that the work holds for each
        row in one matrix.
        """
        import dask.bag

        tasks = self._tasks(work, width)
        total = dask.bag.from_delayed(tasks).reduction(_sum_of, _sum_of, _ADDED_AT_A_TIME)
        (result,) = self._computed([total], tasks, label)
        return self._checked(result)

    def with_shuffle(
        self, work: Work, finish: Callable[[list[Any]], Any], buckets: int, label: str, width: int
    ) -> tuple[Any, Any]:
        """Do the same for `work` that gives a `Shuffled`, and also sum `finish` over the buckets.

        `finish` gets the contents of all parcels for one bucket. On one machine they wait on disk.
        """
        import dask.bag

        tasks = self._tasks(work, width)
        results = dask.bag.from_delayed(tasks)
        total = results.map(_without_parcels).reduction(_sum_of, _sum_of, _ADDED_AT_A_TIME)
        parcels = results.map(_parcels).flatten()
        parent = dask.config.get("temporary_directory", None)
        with tempfile.TemporaryDirectory(prefix="rankreg-", dir=parent) as folder:
            with dask.config.set(temporary_directory=folder):
                method = "tasks" if _client() else "disk"
                by_bucket = parcels.groupby(itemgetter(0), shuffle=method, npartitions=buckets)
            finished = by_bucket.reduction(partial(_of_buckets, finish), _sum_of, _ADDED_AT_A_TIME)
            result, of_buckets = self._computed([total, finished], tasks, label)
        return self._checked(result), of_buckets

    def _tasks(self, work: Work, width: int) -> list[Any]:
        from dask.delayed import Delayed, delayed

        def as_task(value: Any) -> Any:
            # With a name of its own, Dask neither looks into the value nor hashes it.
            if isinstance(value, Delayed):
                return value
            return delayed(value, name=f"rankreg-input-{uuid4().hex}", traverse=False)

        if not self.pieces:
            raise DataError("the data have no rows")
        rows = int(np.clip(_NUMBERS_IN_A_BLOCK // width, _FEWEST_ROWS, ROWS_IN_A_BLOCK))
        job = as_task(_Job(work, rows, is_checked=isinstance(self.source, DaskSource)))
        task = delayed(_of_piece, name="rankreg-blocks", pure=False)
        return [task(job, as_task(piece)) for piece in self.pieces]

    def _checked(self, result: tuple[Any, Any]) -> Any:
        total, check_sums = result
        if check_sums is not None:
            if not self._check_sums:
                self._check_sums.append(check_sums)
            first = self._check_sums[0]
            if not np.allclose(check_sums, first, rtol=0, atol=1e-12 * first[0]):
                raise DataError(
                    "the Dask table changed between two passes over it. If it draws random "
                    "numbers, fix their seed. If its files are being written, wait for that."
                )
        return total

    def _computed(self, totals: list[Any], tasks: list[Any], label: str) -> Any:
        with bar(len(tasks), label, self.settings.progress) as progress:
            try:
                if client := _client():
                    return _on_cluster(client, totals, tasks, progress)
                return _in_threads(totals, tasks, progress, self.settings.jobs)
            except (RankregError, MemoryError):
                raise
            except Exception as error:  # such as a fault in the user's own Dask table
                raise DataError(
                    f"Dask could not finish a pass over the table: {type(error).__name__}: {error}"
                ) from error


def _client() -> Any:
    """Return the open client of a cluster, or None."""
    distributed = sys.modules.get("distributed")  # Whoever has a client has imported this.
    try:
        return distributed and distributed.default_client()
    except ValueError:
        return None


def _in_threads(totals: list[Any], tasks: list[Any], progress: Any, jobs: int | None) -> Any:
    import dask
    from dask.system import CPU_COUNT

    keys = {task.key for task in tasks}

    def count_task(key: Any, *_: Any) -> None:
        if key in keys:
            progress.update()

    threads = {None: min(CPU_COUNT, _MOST_THREADS), -1: CPU_COUNT}.get(jobs, jobs)
    with thread_pools().limit(limits=1):  # The tasks already use the cores.
        return dask.compute(
            *totals,
            scheduler="threads",
            num_workers=threads,
            optimize_graph=False,
            callbacks=[(None, None, None, count_task, None)],
        )


def _on_cluster(client: Any, totals: list[Any], tasks: list[Any], progress: Any) -> Any:
    from dask.delayed import delayed
    from distributed import as_completed

    signals = [delayed(_nothing, pure=False)(task) for task in tasks]
    with warnings.catch_warnings():
        # The tables of ranks are large, but as a part of the graph they survive a lost worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = client.compute(
            [*(total.to_delayed(optimize_graph=False) for total in totals), *signals],
            optimize_graph=False,
        )
    try:
        for signal in as_completed(futures[len(totals) :]):
            signal.result()  # This raises the error of a block at once.
            signal.release()
            progress.update()
        return client.gather(futures[: len(totals)])
    finally:
        client.cancel(futures)
