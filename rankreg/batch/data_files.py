"""The data files of a batch. Each is read once, and only in the columns that its models use."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rankreg.batch.jobs import Job, Source
from rankreg.errors import RankregError, collected, warn
from rankreg.plan.samples import Sample
from rankreg.readers import reading
from rankreg.readers.engines import wants_blocks
from rankreg.readers.options import ReadOptions
from rankreg.readers.parquet_files import ParquetFiles, names_several


@dataclass(frozen=True)
class DataFile:
    """What one reading of a file gave."""

    table: pd.DataFrame | Path
    """It is the path of Parquet files if some job reads them by blocks."""
    columns: Sequence[str]
    digest: str
    """The SHA-256 of the bytes that the table was made from. The file may have changed since."""
    warnings: list[str]


@dataclass(frozen=True)
class JobInputs:
    """What one job is fitted on, beside its main table."""

    options: dict[str, Any]
    """All the options for fit(), with a Sample for each second file."""
    digests: dict[str, str]
    """The hash of each file as it was read, under the keys of `Job.sources`."""


def read_main_file(jobs: Sequence[Job]) -> DataFile:
    """Read the `data` that these jobs share."""
    source = jobs[0].source
    path = Path(source.path)
    if source.options == ReadOptions() and any(
        wants_blocks(job.formula, path, job.options) for job in jobs
    ):
        # If a file changes after this, its hash no longer matches, and the next run fits again.
        digest = _digest(source.path) or ""
        return DataFile(path, ParquetFiles.one_or_several(path).names(), digest, [])
    return _read(source, [job.needed_columns("data") for job in jobs])


def _digest(path: str) -> str | None:
    """Hash a file, or several Parquet files. Return None if they cannot be read."""
    if not names_several(Path(path)):
        return reading.digest(path)
    try:
        return ParquetFiles.at(Path(path)).digest()
    except RankregError:
        return None


def _read(source: Source, needs: Sequence[frozenset[str] | None]) -> DataFile:
    """Read the columns that any job needs. A need of None stands for every column."""
    needed = None
    if None not in needs:
        needed = frozenset(name for columns in needs if columns for name in columns)
    with collected() as warnings:
        options = replace(source.options, needed=needed)
        if names_several(Path(source.path)):
            files = ParquetFiles.at(Path(source.path))
            digest = files.digest()
            table = files.read_with(options)
        else:
            table, digest = reading.read_with_digest(source.path, options)
    for message in warnings:
        warn(f"{Path(source.path).name}: {message}")
    return DataFile(table, list(map(str, table.columns)), digest, warnings)


@dataclass(frozen=True)
class DataFiles:
    """What a run remembers of its files.

    It keeps the tables of against and impute_from, which jobs with different main files may share.
    It does not keep main tables, so that only one of those is in memory at a time.
    """

    jobs: Sequence[Job]
    _second_files: dict[Source, DataFile] = field(default_factory=dict)
    _digests_on_disk: dict[str, str | None] = field(default_factory=dict)

    def inputs(self, job: Job, main_file: DataFile) -> JobInputs:
        """Read the job's second files, unless an earlier job has, and complete its options."""
        options = dict(job.options)
        digests = {"data": main_file.digest}
        for key, sample in job.second_samples.items():
            second_file = self._second_file(sample.source)
            options[key] = Sample(second_file.table, **sample.design)
            digests[key] = second_file.digest
        for key, column in job.options_if_column.items():
            if column in main_file.columns:
                options[key] = column
        return JobInputs(options, digests)

    def digests_on_disk(self, job: Job) -> dict[str, str | None]:
        """Hash a job's files without parsing them, to tell whether a stored result is current.

        A new result must not be stored with these hashes, because a file may be replaced between
        hashing it and reading it. A file that cannot be hashed has None.
        """
        for source in job.sources.values():
            if source.path not in self._digests_on_disk:
                # Hashing a pipe would use up its content.
                is_stored = os.path.isfile(source.path) or names_several(Path(source.path))
                is_pipe = os.path.exists(source.path) and not is_stored
                digest = None if is_pipe else _digest(source.path)
                self._digests_on_disk[source.path] = digest
        return {key: self._digests_on_disk[source.path] for key, source in job.sources.items()}

    def _second_file(self, source: Source) -> DataFile:
        if source not in self._second_files:
            needs = [
                job.needed_columns(key)
                for job in self.jobs
                for key, sample in job.second_samples.items()
                if sample.source == source
            ]
            self._second_files[source] = _read(source, needs)
        return self._second_files[source]
