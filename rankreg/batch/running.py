"""run(): fit what is not yet finished, and store each result as it comes."""

import os
import sys
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.checks import flag
from rankreg._utils.writing import protect, system_path
from rankreg.api import explain
from rankreg.batch.cluster import on_cluster
from rankreg.batch.config import Config, checked_config, raise_problems
from rankreg.batch.data_files import DataFile, DataFiles, JobInputs, read_main_file
from rankreg.batch.fingerprint import fingerprint
from rankreg.batch.fitting import Fitter, failure_record
from rankreg.batch.folder import OutputFolder
from rankreg.batch.jobs import Job, Source
from rankreg.batch.loading import load_config
from rankreg.errors import RankregError, count, listing, warn
from rankreg.inference.parallel import WorkerError, Workers
from rankreg.plan.options import checked_options
from rankreg.results.storage import records
from rankreg.results.storage.records import Record
from rankreg.results.tables import formats


@explains_misuse
def run(
    config: str | os.PathLike[str] | Mapping[str, Any],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    check: bool = False,
    progress: bool = False,
) -> dict[str, Record]:
    """Fit every model of a config, and write the results to its output folder.

    A model that fails is recorded, and the rest go on. A rerun skips what is finished and
    unchanged. docs/reference/batch.md describes the config and the files.

    Parameters
    ----------
    config : path or dict
        A TOML or YAML file, or the same content as a dict.
    jobs : int, optional
        Processes to use, or -1 for all cores.
    scheduler : str, optional
        The address of a Dask scheduler to use instead.
    force : bool
        Fit finished models again.
    check : bool
        Only check the config and the column names.
    progress : bool
        Print a line to stderr for each model.

    Returns
    -------
    dict
        For each model's name, the content of its JSON file. ``status`` is "ok" or "failed".

    Examples
    --------
    >>> import tempfile
    >>> model = {"name": "galton", "formula": "r(childHeight) ~ r(father)"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run({"data": "example:galton", "output": folder, "models": [model]})["galton"]["nobs"]
    934
    """
    workers = Workers(checked_options({"jobs": jobs}).jobs, progress=False)
    if jobs is not None and scheduler is not None:
        raise RankregError("jobs would be ignored with a scheduler. Remove one.")
    settings = _read_config(config)
    if flag("check", check):
        raise_problems(list(_column_problems(settings.jobs)))
        return {}
    batch = _Batch(
        jobs=settings.jobs,
        folder=OutputFolder(settings.output, settings.jobs),
        data_files=DataFiles(settings.jobs),
        workers=workers,
        force=flag("force", force),
        progress=flag("progress", progress),
    )
    with on_cluster(scheduler):
        return batch.run()


def _read_config(config: Any) -> Config:
    """Check a config, given as a path or a dict, and make sure that it overwrites no input."""
    inputs = set()
    if isinstance(config, Mapping):
        settings = checked_config(config, Path())
    elif isinstance(config, str | os.PathLike):
        path = system_path(config)
        settings = checked_config(load_config(path), path.parent)
        inputs.add(path)
    else:
        raise RankregError(f"run() takes a path or a dict, not a {type(config).__name__}")
    inputs |= {Path(source.path) for job in settings.jobs for source in job.sources.values()}
    protect(OutputFolder(settings.output, settings.jobs).files(), inputs)
    return settings


def _grouped_by_source(jobs: Sequence[Job]) -> list[list[Job]]:
    """Group the jobs that read the same main file in the same way."""
    groups: dict[Source, list[Job]] = defaultdict(list)
    for job in jobs:
        groups[job.source].append(job)
    return list(groups.values())


def _column_problems(jobs: Sequence[Job]) -> Iterator[str]:
    """Check each job against the columns of its data, and yield a message for each that fails."""
    data_files = DataFiles(jobs)
    for group in _grouped_by_source(jobs):
        main_file = read_main_file(group)
        for job in group:
            try:
                options = data_files.inputs(job, main_file).options
                for message in explain(job.formula, main_file.table, **options).warnings:
                    warn(f"model {job.name!r}: {message}")
            except RankregError as error:
                yield f"model {job.name!r}: {error}"


@dataclass(frozen=True)
class _Batch:
    """One run of a config."""

    jobs: Sequence[Job]
    folder: OutputFolder
    data_files: DataFiles
    workers: Workers
    force: bool
    progress: bool
    finished: dict[str, Record] = field(default_factory=dict)
    """The records so far, by the names of their jobs."""

    def run(self) -> dict[str, Record]:
        self.folder.prepare()
        for group in _grouped_by_source(self.jobs):
            pending = self._reuse_stored(group)
            if pending:
                self._read_and_fit(pending)
        self.folder.write_table(self.finished)
        self._warn_of_changed_files()
        others = self.folder.other_results()
        if others:
            self._show(f"Left in the folder, and not from this config: {listing(others)}")
        return {job.name: self.finished[job.name] for job in self.jobs}

    def _reuse_stored(self, jobs: Sequence[Job]) -> list[Job]:
        """Take over the stored results that are still current, and return the other jobs."""
        pending = []
        for job in jobs:
            record = None if self.force else self.folder.read_record(job)
            if record is not None and self._is_current(job, record):
                self._finish(job, record, "unchanged")
            else:
                pending.append(job)
        return pending

    def _is_current(self, job: Job, record: Record) -> bool:
        if record.get("status") != "ok":
            return False
        return record.get("fingerprint") == fingerprint(job, self.data_files.digests_on_disk(job))

    def _read_and_fit(self, jobs: Sequence[Job]) -> None:
        """Run jobs that share a main file. A job whose files cannot be read fails."""
        try:
            main_file = read_main_file(jobs)
        except RankregError as error:
            for job in jobs:
                self._store_and_warn(job, failure_record(error), {})
            return
        ready = []
        for job in jobs:
            try:
                ready.append((job, self.data_files.inputs(job, main_file)))
            except RankregError as error:
                self._store_and_warn(job, failure_record(error), {"data": main_file.digest})
        self._fit(main_file, ready)

    def _fit(self, main_file: DataFile, ready: Sequence[tuple[Job, JobInputs]]) -> None:
        """Fit the jobs, and store each result as it arrives."""
        complete_jobs = [replace(job, options=inputs.options) for job, inputs in ready]
        try:
            with closing(self._results(main_file.table, complete_jobs)) as results:
                for number, result in results:
                    job, inputs = ready[number]
                    self._store_and_warn(job, result, inputs.digests, main_file.warnings)
        except WorkerError as error:
            # joblib stops all the workers when one dies, and does not say which job that one had.
            lost = [(job, inputs) for job, inputs in ready if job.name not in self.finished]
            for job, inputs in lost:
                self._store(job, failure_record(error), inputs.digests, main_file.warnings)
            warn(
                f"{count(len(lost), 'model')} did not finish, because {error} "
                "Another run fits only the models that are missing."
            )

    def _results(
        self, table: pd.DataFrame | Path, jobs: Sequence[Job]
    ) -> Generator[tuple[int, Record], None, None]:
        """Yield the position and the result of each job as it finishes.

        The workers take one job each. If there are too few jobs for that, the jobs run in this
        process, one after another, and the workers take their bootstrap draws or their blocks.
        """
        by_blocks = isinstance(table, Path) or any(
            job.options.get("engine") == "dask" for job in jobs
        )
        if 1 < self.workers.count() <= len(jobs) and not by_blocks:
            fitter = Fitter(table, jobs, jobs_in_parallel=True)
            return self.workers.stream(fitter, len(jobs), chunk_size=1)
        if self.workers.jobs:
            jobs = [replace(job, options=job.options | {"jobs": self.workers.jobs}) for job in jobs]
        return Workers.here(Fitter(table, jobs, jobs_in_parallel=False), len(jobs))

    def _store_and_warn(
        self,
        job: Job,
        result: Record,
        digests: Mapping[str, str],
        file_warnings: Sequence[str] = (),
    ) -> None:
        """Store a result, and issue its warnings. Those of the file were issued on reading it."""
        self._store(job, result, digests, file_warnings)
        for message in result["warnings"]:
            warn(f"model {job.name!r}: {message}")
        if result["error"]:
            warn(f"model {job.name!r}: it failed. {result['error']}")

    def _store(
        self, job: Job, result: Record, digests: Mapping[str, str], file_warnings: Sequence[str]
    ) -> None:
        """Complete a result's record, and write it. `digests` are of the files that were read."""
        status = "failed" if result["error"] else "ok"
        record = records.header([]) | {"name": job.name, "status": status, "formula": job.formula}
        record |= result
        record["warnings"] = [*file_warnings, *result["warnings"]]
        all_digests = {key: digests.get(key) for key in job.sources}
        for key, source in job.sources.items():
            record[key] = {"file": Path(source.path).name, "sha256": all_digests[key]}
        record["fingerprint"] = fingerprint(job, all_digests)
        self._finish(job, self.folder.write_record(job, record), status)

    def _finish(self, job: Job, record: Record, outcome: str) -> None:
        self.finished[job.name] = record
        self._show(f"[{len(self.finished)}/{len(self.jobs)}] {job.name}: {outcome}")

    def _warn_of_changed_files(self) -> None:
        """Warn if the models saw different contents of one file, since they are then compared."""
        digests_of_path = defaultdict(set)
        for job in self.jobs:
            record = self.finished[job.name]
            if "coefficients" in record:
                for key, source in job.sources.items():
                    digests_of_path[source.path].add(record[key]["sha256"])
        for path, digests in digests_of_path.items():
            if len(digests) > 1:
                warn(
                    f"{Path(path).name} changed during the run, so the models were not all fitted "
                    "on the same data. Run the config again to bring them all up to date."
                )

    def _show(self, line: str) -> None:
        if self.progress and sys.stderr is not None:
            with suppress(OSError):  # A full or closed log is no reason to stop fitting.
                print(formats.printable(line), file=sys.stderr, flush=True)
