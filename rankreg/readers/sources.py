"""Data that are not yet in memory: a path, or a lazy table of polars, DuckDB or Dask.

Only the columns that a call can use are loaded. They are all loaded at once, because a lazy table
need not return its rows in the same order twice. engines.py has the other way, by blocks.
"""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from rankreg._utils.writing import system_path
from rankreg.data.table import Table
from rankreg.errors import DataError, prefixed
from rankreg.plan.compile import compile_plan
from rankreg.plan.needed import needed_columns
from rankreg.plan.options import COLUMN_OPTIONS, OPTIONS, SAMPLE_OPTIONS
from rankreg.plan.patterns import is_among
from rankreg.plan.samples import Sample, design_of
from rankreg.readers.options import ReadOptions
from rankreg.readers.parquet_files import ParquetFiles, is_parquet, names_several
from rankreg.readers.reading import read_file
from rankreg.sampling.row_values import table_and_options

Needed = frozenset[str] | None
"""The names that a call may look up. None stands for every column."""


def loaded(
    formula: Any, data: Any, options: Mapping[str, Any], with_rows: bool = True
) -> tuple[Table, dict[str, Any]]:
    """Return the data as a Table, and the options with its design, as `table_and_options` does.

    Without `with_rows`, a source that knows its columns is not read at all.
    """
    options = dict(options)
    as_text = _by_name(options)
    for option in SAMPLE_OPTIONS:
        if options.get(option) is not None:
            without_design = {name: as_text.get(name) for name in ("subset", "impute")}
            with prefixed(f"in {option}="):
                options[option] = _in_memory(options[option], formula, without_design, option, True)
    data = _in_memory(data, formula, as_text, "data", with_rows or has_row_values(options))
    return table_and_options(data, options)


def has_row_values(options: Mapping[str, Any]) -> bool:
    """Say whether some option holds a value for each row, which needs the rows in a known order."""
    as_text = _by_name(options)
    return any(options.get(name) is not None and name not in as_text for name in COLUMN_OPTIONS)


def _by_name(options: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the options that hold a value for each row, in place of the name of a column."""

    def is_names(value: Any) -> bool:
        items = value if isinstance(value, list | tuple) and len(value) <= 2 else [value]
        return all(isinstance(item, str) for item in items)

    return {
        name: value
        for name, value in options.items()
        if name not in COLUMN_OPTIONS or is_names(value)
    }


def _in_memory(data: Any, formula: Any, options: dict[str, Any], role: str, with_rows: bool) -> Any:
    """Load the data if they are a source. `role` is "data", or the option that gave them."""
    if isinstance(data, Sample):
        design = design_of(data)
        named = {name: value for name, value in _by_name(design).items() if value is not None}
        with_rows = with_rows or has_row_values(design)
        inner = _in_memory(data.data, formula, options | named, role, with_rows)
        return data if inner is data.data else Sample(inner, **design)
    if isinstance(data, str) and not isinstance(formula, str):
        return data  # the two arguments were swapped, which Table.of explains
    if isinstance(data, str | os.PathLike):
        return _from_path(os.fspath(data), _needed(formula, options, role), with_rows)
    if isinstance(data, Table | pd.DataFrame | Mapping):
        return data
    if is_dask(data):
        needed = _needed(formula, options, role)
        return _from_lazy(
            lambda: list(data.columns), lambda names: data[names].compute(), needed, with_rows
        )
    lazy = nw.from_native(data, pass_through=True)
    if not isinstance(lazy, nw.LazyFrame):
        return data
    return _from_lazy(
        lambda: lazy.collect_schema().names(),
        lambda names: lazy.select(names).collect().to_native(),
        _needed(formula, options, role),
        with_rows,
    )


def is_dask(data: Any) -> bool:
    """Ask Dask itself, since narwhals is moving its support to another package."""
    dataframes = sys.modules.get("dask.dataframe")  # whoever has such a table has imported this
    return dataframes is not None and isinstance(data, dataframes.DataFrame)


def _needed(formula: Any, options: Mapping[str, Any], role: str) -> Needed:
    # Arguments of the wrong kind are refused here, before anything is read.
    if not isinstance(formula, str):
        compile_plan(formula, {})
    for name in ("subset", "impute"):
        if options.get(name) is not None:
            OPTIONS[name].check(name, options[name])
    return needed_columns(formula, options, role)


def _chosen(
    names: Sequence[str], needed: Needed, read: Callable[[list[str]], Any], with_rows: bool
) -> Table:
    """Read those of a source's columns that are needed."""
    if not with_rows:
        return Table.of(pd.DataFrame(columns=names))
    wanted = [name for name in names if needed is None or is_among(name, needed)]
    return Table.of(read(wanted or list(names[:1]))).of_source(names)


def _from_path(path: str, needed: Needed, with_rows: bool) -> Table:
    if names_several(system_path(path)):
        files = ParquetFiles.at(system_path(path))
        return _chosen(files.names(), needed, files.read, with_rows)
    if not with_rows and is_parquet(file := system_path(path)):
        return Table.of(pd.DataFrame(columns=ParquetFiles.one_or_several(file).names()))
    names: list[str] = []
    frame = read_file(path, ReadOptions(needed=needed, on_names=names.extend))
    return Table.of(frame).of_source(names)


def _from_lazy(
    names: Callable[[], Sequence[str]],
    read: Callable[[list[str]], Any],
    needed: Needed,
    with_rows: bool,
) -> Table:
    try:
        return _chosen(names(), needed, read, with_rows)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library fails in its own ways
        raise DataError(f"the lazy table could not be computed: {error}") from error
