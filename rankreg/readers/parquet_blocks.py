"""Parquet files as a source of blocks. A task opens its file itself, wherever it runs."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from rankreg.blocks.source import ROWS_IN_A_PIECE
from rankreg.errors import DataError
from rankreg.readers.arrow import to_frame
from rankreg.readers.options import ReadOptions
from rankreg.readers.parquet_files import ParquetFiles, completed
from rankreg.readers.reading import unreadable


@dataclass(frozen=True)
class ParquetSource:
    """`blocks.source.Source` describes the members."""

    data: Path
    files: ParquetFiles
    names: Sequence[str]

    def pieces(self, columns: Sequence[str]) -> list["_RowGroups"]:
        stamps = [_stamp(file) for file in self.files.files]
        schema, constants = self.files.layout(columns)
        pieces = []
        for number, file in enumerate(self.files.files):
            with self.files.opened(file) as source:
                groups = range(source.num_row_groups)
                sizes = [source.metadata.row_group(group).num_rows for group in groups]
            only = ParquetFiles((file,), self.files.root)
            pieces += [
                _RowGroups(only, stamps[number], run, first_row, schema, constants[number])
                for run, first_row in _runs(sizes)
            ]
        return pieces


def _runs(sizes: Sequence[int]) -> Iterator[tuple[list[int], int]]:
    """Join small row groups, and yield each piece's groups with the number of its first row."""
    run: list[int] = []
    first_row = 0
    rows = 0
    for group, size in enumerate(sizes):
        run.append(group)
        rows += size
        if rows >= ROWS_IN_A_PIECE or (group == len(sizes) - 1 and rows):
            yield run, first_row
            run = []
            first_row += rows
            rows = 0


def _stamp(file: Path) -> tuple[int, int]:
    """Return a file's size and the time of its last change."""
    try:
        status = os.stat(file)
    except OSError as error:
        raise unreadable(file, error) from None
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class _RowGroups:
    """Some neighbouring row groups of one file."""

    files: ParquetFiles
    """It has only that file."""
    stamp: tuple[int, int]
    groups: list[int]
    first_row: int
    schema: pa.Schema
    constants: dict[str, pa.Scalar]

    @property
    def name(self) -> str:
        return self.files.name_of(self.files.files[0])

    def _check_unchanged(self) -> None:
        if _stamp(self.files.files[0]) != self.stamp:
            raise DataError(
                f"{self.name} has changed since the fit began, and a fit by blocks reads it "
                "several times. Fit again, once nothing writes to it."
            )

    def frames(self, rows: int) -> Iterator[pd.DataFrame]:
        self._check_unchanged()
        stored = [name for name in self.schema.names if name not in self.constants]
        start = self.first_row
        try:
            with self.files.opened(self.files.files[0]) as source:
                for batch in source.iter_batches(rows, self.groups, stored, use_threads=False):
                    table = completed(pa.Table.from_batches([batch]), self.constants, self.schema)
                    frame = to_frame(table, ReadOptions())
                    frame.index = pd.RangeIndex(start, start + len(frame))
                    start += len(frame)
                    yield frame
        except DataError:
            self._check_unchanged()  # A file that is being written looks damaged.
            raise
        self._check_unchanged()
