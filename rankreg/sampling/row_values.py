"""A design that is not given by the names of columns: as Series or arrays, or inside a Sample."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.checks import is_flat
from rankreg.data.table import Table
from rankreg.errors import DataError, FormulaError, prefixed
from rankreg.plan.options import ATTACHED_NAMES, COLUMN_OPTIONS, OPTIONS, SAMPLE_OPTIONS, Options
from rankreg.plan.samples import Sample, design_of


def table_and_options(data: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the data as a Table, and the options with its whole design as names of columns."""
    data, options = with_design(data, options)
    return with_row_values(Table.of(data), options)


def with_design(data: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Take a Sample apart, into its table and further options. Other data stay as they are."""
    options = dict(options)
    if isinstance(data, Sample):
        for name, value in design_of(data).items():
            if value is None:
                continue
            given = options.get(name)
            is_default = isinstance(given, str) and given == getattr(Options, name)
            if given is not None and not is_default:
                raise FormulaError(f"{name}= is given twice, here and in the Sample. Remove one.")
            options[name] = value
        data = data.data
    return data, options


def with_row_values(table: Table | None, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the table and the options, with any Series or array moved into the table.

    Each becomes a column, and its option then holds that column's name. The arguments are not
    changed. The table is None if explain() was called without data.
    """
    options = dict(options)
    for option in COLUMN_OPTIONS:
        given: Any = options.get(option)
        takes_two = OPTIONS[option].kind == "columns"
        if takes_two and isinstance(given, pd.DataFrame):
            given = [column for _, column in given.items()]
        if takes_two and _lists_dimensions(given, table):
            options[option] = []
            # The names repeat, so that too long a list reaches the check of the option whole.
            for values, reserved_name in zip(given, cycle(ATTACHED_NAMES[option])):
                table, name = _attach(table, values, option, reserved_name)
                options[option].append(name)
        elif given is not None:
            table, options[option] = _attach(table, given, option, ATTACHED_NAMES[option][0])
    for option in SAMPLE_OPTIONS:
        if options.get(option) is not None:
            with prefixed(f"in {option}="):
                options[option] = _snapshot(options[option])
    return table, options


def _snapshot(given: Any) -> Sample:
    """Return a second sample with its data as a Table, and its design given by column names."""
    sample = given if isinstance(given, Sample) else Sample(given)
    table, design = with_row_values(Table.of(sample.data), design_of(sample))
    return Sample(table, **design)


def _lists_dimensions(given: Any, table: Table | None) -> bool:
    """Tell a list of ways to cluster, such as ["state", "year"], from a label for each row."""
    if not isinstance(given, list | tuple):
        return False
    if len(given) <= 2:
        return True
    # A few strings beside a longer table are too many names, rather than too few labels.
    are_names = all(isinstance(item, str) for item in given)
    return are_names and table is not None and len(given) < 10 < len(table.index)


def _attach(table: Table | None, values: Any, option: str, name: str) -> tuple[Table | None, Any]:
    """Add the values to the table as the column `name`, and return the table and the name to use.

    Anything but a sequence, such as a column's name, is returned as it is, to be checked later. A
    Series that is already a column of the table keeps its name.
    """
    # A reserved name without its column comes from an earlier fit, whose data have been replaced.
    is_stale = isinstance(values, str) and values in ATTACHED_NAMES[option]
    if is_stale and table is not None and values not in table.attached:
        raise FormulaError(f"{option}= held values for the old rows. Give it for the new data.")
    if not hasattr(values, "__len__") or isinstance(values, str | Mapping | set):
        return table, values
    if table is None:
        return table, name
    series = _aligned(values, table, option)
    label = getattr(values, "name", None)
    if isinstance(label, str) and label in table.loaded and table.column(label).equals(series):
        return table, label
    return replace(table, attached={**table.attached, name: series}), name


def _aligned(values: Any, table: Table, option: str) -> pd.Series:
    """Pair the values with the rows: by label for a pandas Series and table, else by position."""
    if not is_flat(values):
        raise DataError(f"{option}= must be a column's name, or one flat sequence of values")
    is_labelled = isinstance(values, pd.Series) and isinstance(table.frame, pd.DataFrame)
    if is_labelled and not values.index.equals(table.index):
        if not values.index.is_unique or not table.index.isin(values.index).all():
            raise DataError(
                f"the index of {option}= does not match that of the data. To pair them by "
                "position, pass .to_numpy()."
            )
        values = values.reindex(table.index)
    if len(values) != len(table.index):
        raise DataError(
            f"{option}= has {len(values):,} values, and the data have {len(table.index):,} rows. "
            "Give one value for each row, or a column's name."
        )
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | np.ndarray):
        values = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
    return Table.of(pd.DataFrame({option: pd.Series(values, copy=True)})).column(option)
