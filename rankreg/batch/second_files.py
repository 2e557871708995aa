"""The files that against and impute_from name. Each is read once in a batch."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from rankreg.batch.config import Job, Source
from rankreg.errors import RankregError, collected, warn
from rankreg.files import reading
from rankreg.plan.samples import Sample


@dataclass(frozen=True)
class SecondFiles:
    _digests: dict[str, str | None] = field(default_factory=dict)
    _tables: dict[Source, pd.DataFrame] = field(default_factory=dict)

    def digest(self, source: Source) -> str | None:
        if source.path not in self._digests:
            try:
                self._digests[source.path] = hashlib.sha256(
                    reading.read_bytes(source.path)
                ).hexdigest()
            except RankregError:  # reading its table will report that
                self._digests[source.path] = None
        return self._digests[source.path]

    def options(self, job: Job) -> dict[str, Any]:
        """Return all the options of a job, with a Sample for each of its second files."""
        samples = {
            key: Sample(self._table(own.source), **own.design) for key, own in job.samples.items()
        }
        return job.options | samples

    def _table(self, source: Source) -> pd.DataFrame:
        if source not in self._tables:
            with collected() as warnings:
                self._tables[source] = reading.parse(
                    reading.read_bytes(source.path), source.path, source.options
                )
            for message in warnings:
                warn(f"{Path(source.path).name}: {message}")
        return self._tables[source]
