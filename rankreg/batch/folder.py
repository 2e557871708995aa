"""A batch's output folder, with a JSON file for each job and one table of all the coefficients.

Several runs may use one folder at the same time. They need no lock, because each file is replaced
whole, and a run removes nothing that another may still be writing.
"""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rankreg._utils.writing import check_writable, remove_abandoned_files, write_atomically
from rankreg.batch.jobs import Job
from rankreg.errors import RankregError, warn
from rankreg.results.storage import records
from rankreg.results.storage.records import Record
from rankreg.results.tables import formats

_COEFFICIENT_COLUMNS = ("estimate", "std_error", "statistic", "p_value", "lower", "upper")


@dataclass(frozen=True)
class OutputFolder:
    path: Path
    jobs: Sequence[Job]

    @property
    def _table_path(self) -> Path:
        return self.path / "coefficients.csv"

    def files(self) -> list[Path]:
        """Return every file that a run of these jobs may write."""
        return [self._table_path, *(self.path / job.file_name for job in self.jobs)]

    def prepare(self) -> None:
        """Make the folder ready for a run, and find out before any fit if it cannot be written."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RankregError(f"cannot make the folder {self.path}: {error.strerror}") from None
        check_writable(self._table_path)
        remove_abandoned_files(self.path)
        # An old table must not stand beside new results, should this run be killed. It is emptied
        # and not deleted, so that it keeps its permissions, and a link to it stays a link.
        if self._has_table():
            write_atomically(self._table_path, b"")

    def read_record(self, job: Job) -> Record | None:
        """Return the stored record of a job, or None if it is missing or damaged."""
        path = self.path / job.file_name
        if not os.path.isfile(path):
            return None
        try:
            record = json.loads(path.read_bytes())
        except (OSError, ValueError):
            return None
        return record if isinstance(record, dict) else None

    def write_record(self, job: Job, record: Record) -> Record:
        """Store a record, and return it exactly as `read_record` would."""
        text = records.to_json(record)
        write_atomically(self.path / job.file_name, text.encode())
        stored: Record = json.loads(text)
        return stored

    def write_table(self, record_of_name: Mapping[str, Record]) -> None:
        """Write coefficients.csv, with the jobs in the order of the config."""
        was_written_by_another = self._has_table()
        text = formats.spreadsheet(self._table_rows(record_of_name))
        # Excel reads a CSV file as UTF-8 only if it starts with a byte order mark.
        write_atomically(self._table_path, text.encode("utf-8-sig", "replace"))
        if was_written_by_another:
            warn(
                f"Another run wrote {self._table_path} while this one was working. The file has "
                "been replaced, and lists only the models of this run. To keep both tables, give "
                "each config its own output folder."
            )

    def other_results(self) -> list[str]:
        """Return the names of the JSON files that belong to none of the jobs."""
        present = {path.name for path in self.path.glob("*.json")}
        return sorted(present - {job.file_name for job in self.jobs})

    def _has_table(self) -> bool:
        return self._table_path.is_file() and self._table_path.stat().st_size > 0

    def _table_rows(self, record_of_name: Mapping[str, Record]) -> Iterator[list[Any]]:
        yield ["model", "term", *_COEFFICIENT_COLUMNS, "nobs", "formula"]
        for job in self.jobs:
            record = record_of_name[job.name]
            for term, row in record.get("coefficients", {}).items():
                numbers = [row.get(column) for column in _COEFFICIENT_COLUMNS]
                yield [job.name, term, *numbers, record["nobs"], job.formula]
