"""The data files of a batch. Each is read once, and only in the columns that its models use."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rankreg.batch.config import Job, Source
from rankreg.errors import collected, warn
from rankreg.plan.samples import Sample
from rankreg.readers import reading


def read_table(
    source: Source, needs: Iterable[frozenset[str] | None]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and the warnings that reading it gave."""
    each = list(needs)
    needed = None if None in each else frozenset().union(*filter(None, each))
    with collected() as warnings:
        table = reading.read_file(source.path, replace(source.options, needed=needed))
    for message in warnings:
        warn(f"{Path(source.path).name}: {message}")
    return table, warnings


@dataclass(frozen=True)
class DataFiles:
    """It keeps the tables of against and impute_from. Main tables are held one at a time."""

    jobs: Sequence[Job]
    _digests: dict[str, str | None] = field(default_factory=dict)
    _tables: dict[Source, pd.DataFrame] = field(default_factory=dict)

    def digest(self, source: Source) -> str | None:
        if source.path not in self._digests:
            self._digests[source.path] = reading.digest(source.path)
        return self._digests[source.path]

    def options(self, job: Job, table: pd.DataFrame) -> dict[str, Any]:
        """Return all the options of a job, with a Sample for each of its second files."""
        samples = {
            key: Sample(self._second(own.source), **own.design) for key, own in job.samples.items()
        }
        return (
            job.options
            | samples
            | {key: name for key, name in job.if_columns.items() if name in table}
        )

    def _second(self, source: Source) -> pd.DataFrame:
        if source not in self._tables:
            uses = [
                (job, key)
                for job in self.jobs
                for key, own in job.samples.items()
                if own.source == source
            ]
            self._tables[source] = read_table(source, (job.needed_from(key) for job, key in uses))[
                0
            ]
        return self._tables[source]
