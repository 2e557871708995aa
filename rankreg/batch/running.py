"""run(): fit what is not yet finished, and store each result as it comes."""

import hashlib
import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.checks import flag
from rankreg._utils.writing import protect, system_path, write_atomically
from rankreg.api import explain
from rankreg.batch.config import Config, Job, Source, checked_config, report
from rankreg.batch.data_files import DataFiles, read_table
from rankreg.batch.fitting import Fitter
from rankreg.batch.loading import load
from rankreg.errors import RankregError, listing, warn
from rankreg.inference.parallel import Workers
from rankreg.plan.options import RUNNING, checked_options
from rankreg.readers.packages import require
from rankreg.results.storage import records
from rankreg.results.storage.records import Record
from rankreg.results.tables import formats

_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "lower", "upper")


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
    unchanged. docs/batch.md describes the config and the files.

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
    settings = _checked(config)
    if flag("check", check):
        report(list(_column_problems(settings.jobs)))
        return {}
    batch = _Batch(
        settings,
        workers,
        flag("force", force),
        flag("progress", progress),
        {},
        DataFiles(settings.jobs),
    )
    try:
        settings.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RankregError(f"cannot make the folder {settings.output}: {error.strerror}") from None
    with _cluster(scheduler):
        batch.run()
    return {job.name: batch.done[job.name] for job in settings.jobs}


def _checked(config: Any) -> Config:
    if isinstance(config, Mapping):
        settings, inputs = checked_config(config, Path()), []
    elif isinstance(config, str | os.PathLike):
        path = system_path(config)
        settings, inputs = checked_config(load(path), path.parent), [path]
    else:
        raise RankregError(f"run() takes a path or a dict, not a {type(config).__name__}")
    names = ["coefficients.csv", *(job.file_name for job in settings.jobs)]
    inputs += {Path(job.source.path) for job in settings.jobs}
    inputs += {Path(own.source.path) for job in settings.jobs for own in job.samples.values()}
    protect((settings.output / name for name in names), inputs)
    return settings


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if address is not None:
            distributed = require("distributed", "a scheduler", extra="dask")
            try:
                client = stack.enter_context(distributed.Client(address, timeout=10))
                stack.enter_context(joblib.parallel_config(backend="dask", client=client))
                joblib.effective_n_jobs()
            except (OSError, ValueError, TypeError) as error:
                raise RankregError(f"no Dask cluster with workers at {address}: {error}") from None
        yield


def _by_source(jobs: Sequence[Job]) -> list[list[Job]]:
    groups: dict[Source, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.source, []).append(job)
    return list(groups.values())


def _column_problems(jobs: Sequence[Job]) -> Iterator[str]:
    files = DataFiles(jobs)
    for group in _by_source(jobs):
        table = read_table(group[0].source, map(Job.needed, group))[0]
        for job in group:
            try:
                for message in explain(job.formula, table, **files.options(job, table)).warnings:
                    warn(f"model {job.name!r}: {message}")
            except RankregError as error:
                yield f"model {job.name!r}: {error}"


@dataclass(frozen=True)
class _Batch:
    config: Config
    workers: Workers
    force: bool
    progress: bool
    done: dict[str, Record]
    files: DataFiles

    def run(self) -> None:
        for partial in self.config.output.glob(".*.rankreg-partial"):  # left by a kill
            partial.unlink(missing_ok=True)
        # An old table must not stand beside new results, should this run be killed.
        table = self.config.output / "coefficients.csv"
        with suppress(OSError):
            table.unlink(missing_ok=True)
        for group in _by_source(self.config.jobs):
            self._run_group(group)
        write_atomically(table, formats.spreadsheet(self._rows()).encode("utf-8-sig", "replace"))
        own = {job.file_name for job in self.config.jobs}
        others = sorted({path.name for path in self.config.output.glob("*.json")} - own)
        if others and self.progress:
            names = formats.printable(listing(others))
            print(f"Left in the folder, and not from this config: {names}", file=sys.stderr)

    def _run_group(self, group: list[Job]) -> None:
        """Run the jobs that read one file in one way."""
        pending = [job for job in group if self.force or not self._reuse(job)]
        if not pending:
            return
        try:
            table, warnings = read_table(group[0].source, map(Job.needed, pending))
        except RankregError as error:
            for job in pending:
                self._fail(job, error)
            return
        ready = []
        for job in pending:
            try:
                ready.append((job, replace(job, options=self.files.options(job, table))))
            except RankregError as error:  # a second file cannot be read
                self._fail(job, error)
        with closing(self._results(table, [whole for _, whole in ready])) as results:
            for number, record in results:
                self._store(ready[number][0], record, of_data=warnings)

    def _fail(self, job: Job, error: RankregError) -> None:
        self._store(job, {"warnings": [], "error": f"{type(error).__name__}: {error}"})

    def _results(self, table: pd.DataFrame, pending: list[Job]) -> Any:
        """Spread the models over the workers or, if they are too few for that, their draws."""
        if 1 < self.workers.count() <= len(pending):
            return self.workers.stream(
                Fitter(table, pending, nested=True), len(pending), chunk_size=1
            )
        jobs = {"jobs": self.workers.jobs} if self.workers.jobs else {}
        inner = [replace(job, options=job.options | jobs) for job in pending]
        return Workers.here(Fitter(table, inner, nested=False), len(pending))

    def _reuse(self, job: Job) -> bool:
        try:
            record = json.loads((self.config.output / job.file_name).read_bytes())
        except (OSError, ValueError):
            return False
        expected = {"status": "ok", "fingerprint": _fingerprint(job, self.files)}
        if not isinstance(record, dict) or any(record.get(k) != v for k, v in expected.items()):
            return False
        self._finish(job, record, "unchanged")
        return True

    def _store(self, job: Job, result: Record, of_data: Sequence[str] = ()) -> None:
        """`of_data` holds the data file's warnings. They are stored, but not issued again."""
        status = "failed" if result["error"] else "ok"
        record = records.header([]) | {"name": job.name, "status": status, "formula": job.formula}
        record |= result
        for key, source in {
            "data": job.source,
            **{k: own.source for k, own in job.samples.items()},
        }.items():
            record[key] = {"file": Path(source.path).name, "sha256": self.files.digest(source)}
        record["warnings"] = [*of_data, *result["warnings"]]
        text = records.to_json(record | {"fingerprint": _fingerprint(job, self.files)})
        write_atomically(self.config.output / job.file_name, text.encode())
        self._finish(job, json.loads(text), status)
        failure = [f"it failed. {result['error']}"] if result["error"] else []
        for message in result["warnings"] + failure:
            warn(f"model {job.name!r}: {message}")

    def _finish(self, job: Job, record: Record, outcome: str) -> None:
        self.done[job.name] = record
        if self.progress:
            place = f"[{len(self.done)}/{len(self.config.jobs)}]"
            print(place, f"{formats.printable(job.name)}: {outcome}", file=sys.stderr, flush=True)

    def _rows(self) -> Iterator[list[Any]]:
        yield ["model", "term", *_COLUMNS, "nobs", "formula"]
        for job in self.config.jobs:
            record = self.done[job.name]
            for term, row in record.get("coefficients", {}).items():
                yield [job.name, term, *map(row.get, _COLUMNS), record["nobs"], job.formula]


def _fingerprint(job: Job, files: DataFiles) -> str:
    """Hash all that the numbers depend on."""
    options = {name: value for name, value in job.options.items() if name not in RUNNING}
    parts: list[Any] = [
        records.header([]),
        job.name,
        job.formula,
        options | job.if_columns,
        {label: vars(request) for label, request in job.measures.items()},
        asdict(job.source.options),
        files.digest(job.source),
    ]
    parts += [
        [key, asdict(own.source.options), own.design, files.digest(own.source)]
        for key, own in job.samples.items()
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
