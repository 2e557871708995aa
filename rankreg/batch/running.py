"""run(): fit what is not yet finished, and store each result as it comes."""

import hashlib
import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from rankreg.api import explain
from rankreg.arguments import explains_misuse
from rankreg.batch.config import Config, Job, Source, checked_config, report
from rankreg.batch.fitting import Fitter
from rankreg.batch.loading import load
from rankreg.batch.second_files import SecondFiles
from rankreg.checks import flag
from rankreg.errors import RankregError, collected, listing, warn
from rankreg.files import reading
from rankreg.files.packages import require
from rankreg.files.writing import protect, write_atomically
from rankreg.inference.parallel import Workers
from rankreg.plan.options import RUNNING, checked_options
from rankreg.results import records, tables
from rankreg.results.records import Record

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
        report(
            [problem for group in _by_source(settings.jobs) for problem in _column_problems(group)]
        )
        return {}
    batch = _Batch(settings, workers, flag("force", force), flag("progress", progress), {})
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
        path = Path(config).expanduser()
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


@dataclass(frozen=True)
class _Group:
    """Jobs that read one file in one way."""

    source: Source
    content: bytes | RankregError
    jobs: list[Job]

    def digest(self) -> str | None:
        return hashlib.sha256(self.content).hexdigest() if isinstance(self.content, bytes) else None

    def table(self) -> pd.DataFrame:
        if isinstance(self.content, RankregError):
            raise self.content
        return reading.parse(self.content, self.source.path, self.source.options)


def _by_source(jobs: Sequence[Job]) -> Iterator[_Group]:
    """Read each file once, and hold one at a time."""
    for path in dict.fromkeys(job.source.path for job in jobs):
        try:
            content: bytes | RankregError = reading.read_bytes(path)
        except RankregError as error:
            content = error
        for source in dict.fromkeys(job.source for job in jobs if job.source.path == path):
            yield _Group(source, content, [job for job in jobs if job.source == source])


def _column_problems(group: _Group) -> Iterator[str]:
    table, second = group.table(), SecondFiles()
    for job in group.jobs:
        try:
            for message in explain(job.formula, table, **second.options(job)).warnings:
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
    second: SecondFiles = field(default_factory=SecondFiles)

    def run(self) -> None:
        for partial in self.config.output.glob(".*.rankreg-partial"):  # left by a kill
            partial.unlink(missing_ok=True)
        # An old table must not stand beside new results, should this run be killed.
        table = self.config.output / "coefficients.csv"
        with suppress(OSError):
            table.unlink(missing_ok=True)
        for group in _by_source(self.config.jobs):
            self._run_group(group)
        write_atomically(table, tables.spreadsheet(self._rows()).encode("utf-8-sig", "replace"))
        own = {job.file_name for job in self.config.jobs}
        others = sorted({path.name for path in self.config.output.glob("*.json")} - own)
        if others and self.progress:
            names = tables.printable(listing(others))
            print(f"Left in the folder, and not from this config: {names}", file=sys.stderr)

    def _run_group(self, group: _Group) -> None:
        digest = group.digest()
        pending = [job for job in group.jobs if self.force or not self._reuse(job, digest)]
        if not pending:
            return
        try:
            with collected() as warnings:
                table = group.table()
        except RankregError as error:
            for job in pending:
                self._store(
                    job, digest, {"warnings": [], "error": f"{type(error).__name__}: {error}"}
                )
            return
        for message in warnings:
            warn(f"{Path(group.source.path).name}: {message}")
        pending = [job for job in pending if self._has_samples(job, digest)]
        with closing(
            self._results(
                table, [replace(job, options=self.second.options(job)) for job in pending]
            )
        ) as results:
            for number, record in results:
                self._store(pending[number], digest, record, of_data=warnings)

    def _has_samples(self, job: Job, digest: str | None) -> bool:
        """Read a job's second files, and record it as failed if one cannot be read."""
        try:
            self.second.options(job)
        except RankregError as error:
            self._store(job, digest, {"warnings": [], "error": f"{type(error).__name__}: {error}"})
            return False
        return True

    def _results(self, table: pd.DataFrame, pending: list[Job]) -> Any:
        """Spread the models over the workers or, if they are too few for that, their draws."""
        if 1 < self.workers.count() <= len(pending):
            return self.workers.stream(Fitter(table, pending, nested=True), len(pending), size=1)
        jobs = {"jobs": self.workers.jobs} if self.workers.jobs else {}
        inner = [replace(job, options=job.options | jobs) for job in pending]
        return Workers.here(Fitter(table, inner, nested=False), len(pending))

    def _reuse(self, job: Job, digest: str | None) -> bool:
        try:
            record = json.loads((self.config.output / job.file_name).read_bytes())
        except (OSError, ValueError):
            return False
        expected = {"status": "ok", "fingerprint": _fingerprint(job, digest, self.second)}
        if not isinstance(record, dict) or any(record.get(k) != v for k, v in expected.items()):
            return False
        self._finish(job, record, "unchanged")
        return True

    def _store(
        self, job: Job, digest: str | None, result: Record, of_data: Sequence[str] = ()
    ) -> None:
        """`of_data` holds the data file's warnings. They are stored, but not issued again."""
        status = "failed" if result["error"] else "ok"
        record = records.header([]) | {"name": job.name, "status": status, "formula": job.formula}
        record |= result | {"data": {"file": Path(job.source.path).name, "sha256": digest}}
        for key, own in job.samples.items():
            record[key] = {
                "file": Path(own.source.path).name,
                "sha256": self.second.digest(own.source),
            }
        record["warnings"] = [*of_data, *result["warnings"]]
        text = records.to_json(record | {"fingerprint": _fingerprint(job, digest, self.second)})
        write_atomically(self.config.output / job.file_name, text.encode())
        self._finish(job, json.loads(text), status)
        failure = [f"it failed. {result['error']}"] if result["error"] else []
        for message in result["warnings"] + failure:
            warn(f"model {job.name!r}: {message}")

    def _finish(self, job: Job, record: Record, outcome: str) -> None:
        self.done[job.name] = record
        if self.progress:
            place = f"[{len(self.done)}/{len(self.config.jobs)}]"
            print(place, f"{tables.printable(job.name)}: {outcome}", file=sys.stderr, flush=True)

    def _rows(self) -> Iterator[list[Any]]:
        yield ["model", "term", *_COLUMNS, "nobs", "formula"]
        for job in self.config.jobs:
            record = self.done[job.name]
            for term, row in record.get("coefficients", {}).items():
                yield [job.name, term, *map(row.get, _COLUMNS), record["nobs"], job.formula]


def _fingerprint(job: Job, digest: str | None, second: SecondFiles) -> str:
    """Hash all that the numbers depend on."""
    options = {name: value for name, value in job.options.items() if name not in RUNNING}
    parts: list[Any] = [
        records.header([]),
        job.name,
        job.formula,
        options,
        job.measures,
        asdict(job.source.options),
        digest,
    ]
    parts += [
        [key, asdict(own.source.options), own.design, second.digest(own.source)]
        for key, own in job.samples.items()
    ]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
