"""One job to its record, in whichever process it runs."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import joblib
import pandas as pd

from rankreg.api import fit
from rankreg.batch.config import Job
from rankreg.batch.measure_list import Request
from rankreg.errors import RankregError, collected
from rankreg.results.estimates import Estimates
from rankreg.results.storage import records
from rankreg.results.storage.records import Record
from rankreg.results.storage.saving import MOST_IN_A_BATCH, estimates_record


@dataclass(frozen=True)
class Fitter:
    """What a worker needs to fit any job of one table."""

    table: pd.DataFrame
    jobs: Sequence[Job]
    nested: bool
    """Whether the jobs run side by side. Each then keeps its bootstrap to itself."""

    def __call__(self, number: int) -> Record:
        job, record = self.jobs[number], Record()
        with collected() as warnings, ExitStack() as stack:
            if self.nested:
                stack.enter_context(joblib.parallel_config(backend="sequential"))
            errors = _attempt(self.table, job, record)
        return record | {
            "warnings": list(dict.fromkeys(warnings)),
            "error": "\n".join(errors) or None,
        }


def _attempt(table: pd.DataFrame, job: Job, record: Record) -> list[str]:
    """Fill the record as far as possible, and return what went wrong."""
    # Any exception, even from a bug, is recorded, so that the batch's other models still run.
    try:
        result = fit(job.formula, table, **job.options)
        record |= result._record(MOST_IN_A_BATCH) | {"measures": {}, "measure_estimates": {}}
    except Exception as error:
        return [f"{type(error).__name__}: {error}"]
    errors, done = [], dict[str, Any]()
    for label, request in job.measures.items():
        try:
            done[label] = measure = _computed(request, result, done)
            record["measures"][label] = records.measure_rows(measure)
            if isinstance(measure, Estimates):
                record["measure_estimates"][label] = estimates_record(measure, MOST_IN_A_BATCH)
        except Exception as error:
            errors.append(f"{type(error).__name__} in {label}: {error}")
    return errors


def _computed(request: Request, fitted: Estimates, done: Mapping[str, Any]) -> Any:
    source = fitted if request.of is None else done.get(request.of)
    if not isinstance(source, Estimates):
        raise RankregError(f"{request.of} gave no table of estimates")
    return getattr(source, request.name)(**request.arguments)
