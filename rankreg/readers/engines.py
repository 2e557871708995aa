"""Chooses between the two engines, and gives the one that works by blocks its source."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rankreg._utils.memory import free_bytes
from rankreg._utils.writing import system_path
from rankreg.blocks.source import DaskSource, Source, TableSource
from rankreg.data.evaluate import columns_of
from rankreg.errors import prefixed
from rankreg.plan import engine
from rankreg.plan.compile import compile_plan
from rankreg.plan.needed import needed_columns
from rankreg.plan.options import OPTIONS
from rankreg.plan.plan import Plan
from rankreg.readers.packages import require
from rankreg.readers.parquet_blocks import ParquetSource
from rankreg.readers.parquet_files import ParquetFiles, is_parquet, names_several
from rankreg.readers.sources import has_row_values, is_dask, loaded
from rankreg.sampling.row_values import with_design, with_row_values

_BYTES_FOR_A_ROW = 128
_BYTES_FOR_A_VALUE = 32
"""With these two, a fit in memory needs about so many bytes for each row, as measured."""


@dataclass(frozen=True)
class InBlocks:
    """A plan that is to be fitted by blocks, and where they come from."""

    plan: Plan
    source: Source

    @property
    def columns(self) -> list[str]:
        """The names of the columns that the plan reads."""
        plan = self.plan
        nodes = [*plan.variables(), *([plan.condition] if plan.condition else [])]
        names = [name.name for name in columns_of(nodes, summarised=True)]
        names += [name for _, name in plan.options.columns(self.source.names)]
        return list(dict.fromkeys(names))


def in_blocks(formula: Any, data: Any, options: Mapping[str, Any]) -> InBlocks | None:
    """Return the plan and the source of a fit by blocks, or None if it is to be in memory."""
    choice = options.get("engine")
    if choice is not None and OPTIONS["engine"].check("engine", choice) == "memory":
        return None
    data, options = with_design(data, options)
    source = None
    if isinstance(formula, str) and not has_row_values(options):
        source = _outside_memory(data)
    reason = None if choice else _why_by_blocks(formula, source, options)
    if not (choice or reason):
        return None

    options["engine"] = "dask"
    with prefixed(reason) if reason else nullcontext():
        # What cannot be done by blocks is refused first, before any data is read.
        engine.check_options(options)
        compile_plan(formula, with_row_values(None, options)[1])
        require("dask", "a fit by blocks of rows", extra="dask")
    if source is None:
        table, options = loaded(formula, data, options)
        source = TableSource(table)
    return InBlocks(compile_plan(formula, options, source.names), source)


def _parquet_source(path: Path) -> ParquetSource | None:
    """Return the files at a path as a source of blocks, or None if it is some other file."""
    if not (names_several(path) or is_parquet(path)):
        return None
    files = ParquetFiles.one_or_several(path.absolute())
    return ParquetSource(path.absolute(), files, files.names())


def _outside_memory(data: Any) -> Source | None:
    if isinstance(data, str | os.PathLike):
        return _parquet_source(system_path(data))
    return DaskSource(data) if is_dask(data) else None


def _why_by_blocks(formula: str, source: Source | None, options: Mapping[str, Any]) -> str | None:
    """Say why a fit should work by blocks, where the user has left that choice to us."""
    if isinstance(source, DaskSource):
        return "a Dask table is fitted by blocks"
    if not isinstance(source, ParquetSource):
        return None
    columns = len(needed_columns(formula, options) or source.names)
    needed = source.files.rows() * (_BYTES_FOR_A_ROW + _BYTES_FOR_A_VALUE * columns)
    free = free_bytes()
    if needed <= free:
        return None
    return f"this fit would need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free"


def wants_blocks(formula: str, path: Path, options: Mapping[str, Any]) -> bool:
    """Say whether fit() would read the file or files at a path by blocks."""
    choice = options.get("engine")
    source = None if choice == "memory" else _parquet_source(path)
    return source is not None and bool(choice or _why_by_blocks(formula, source, options))
