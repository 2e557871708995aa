"""Turn one job into its record, in whichever process it runs."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from rankreg.api import fit
from rankreg.batch.jobs import Job
from rankreg.batch.measure_list import Request
from rankreg.errors import RankregError, collected
from rankreg.results.estimates import Estimates
from rankreg.results.storage import records
from rankreg.results.storage.records import Record
from rankreg.results.storage.saving import MOST_IN_A_BATCH, estimates_record


@dataclass(frozen=True)
class Fitter:
    """All that a worker needs to fit any of the jobs that share one table."""

    table: pd.DataFrame | Path
    """A path is that of Parquet files, which each job reads for itself."""
    jobs: Sequence[Job]
    """Their `options` are complete: they include the second samples."""
    jobs_in_parallel: bool
    """Whether the jobs occupy the workers. A bootstrap must then not start workers of its own."""

    def __call__(self, number: int) -> Record:
        """Return the record of `jobs[number]`, with its `warnings`, and its `error` or None."""
        with collected() as warnings, ExitStack() as stack:
            if self.jobs_in_parallel:
                stack.enter_context(joblib.parallel_config(backend="sequential"))
            record, errors = _attempt(self.jobs[number], self.table)
        distinct_warnings = list(dict.fromkeys(warnings))
        return record | {"warnings": distinct_warnings, "error": "\n".join(errors) or None}


def failure_record(error: Exception) -> Record:
    """Return the record of a job that an error outside its fit has stopped."""
    return {"warnings": [], "error": f"{type(error).__name__}: {error}"}


def _attempt(job: Job, table: pd.DataFrame | Path) -> tuple[Record, list[str]]:
    """Return as much of the record as can be computed, and a message for each part that failed."""
    # Any exception, even from a bug, is recorded, so that the batch's other models still run.
    try:
        fitted = fit(job.formula, table, **job.options)
        record = fitted._record(MOST_IN_A_BATCH)
    except Exception as error:
        return {}, [f"{type(error).__name__}: {error}"]
    record["measures"] = {}
    record["measure_estimates"] = {}
    errors = []
    results: dict[str, Any] = {}
    for label, request in job.measures.items():
        try:
            result = _compute(request, fitted, results)
            results[label] = result
            record["measures"][label] = records.measure_rows(result)
            if isinstance(result, Estimates):
                record["measure_estimates"][label] = estimates_record(result, MOST_IN_A_BATCH)
        except Exception as error:
            errors.append(f"{type(error).__name__} in {label}: {error}")
    return record, errors


def _compute(request: Request, fitted: Estimates, earlier_results: Mapping[str, Any]) -> Any:
    estimates = fitted if request.of is None else earlier_results.get(request.of)
    if not isinstance(estimates, Estimates):
        raise RankregError(f"{request.of} gave no table of estimates")
    return getattr(estimates, request.name)(**request.arguments)
