"""weights=, frequency= and cluster= given as a Series or an array, in place of a column's name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.checks import is_flat
from rankreg.data.table import Table
from rankreg.errors import DataError, FormulaError, prefixed
from rankreg.plan.options import ATTACHED_NAMES, COLUMN_OPTIONS, OPTIONS, SAMPLE_OPTIONS
from rankreg.plan.samples import Sample, design_of


def with_row_values(table: Table | None, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Attach such values to the table as columns, and put their names among the options."""
    options = dict(options)
    for option in COLUMN_OPTIONS:
        given: Any = options.get(option)
        takes_two = OPTIONS[option].kind == "columns"
        if takes_two and isinstance(given, pd.DataFrame):
            given = [column for _, column in given.items()]
        if takes_two and _lists_dimensions(given, table):
            options[option] = []
            for values, name in zip(given, ATTACHED_NAMES[option] * len(given), strict=False):
                table, name = _attach(table, values, option, name)
                options[option].append(name)
        elif given is not None:
            table, options[option] = _attach(table, given, option, ATTACHED_NAMES[option][0])
    for option in SAMPLE_OPTIONS:
        if options.get(option) is not None:
            with prefixed(f"in {option}="):
                options[option] = _snapshot(options[option])
    return table, options


def _snapshot(given: Any) -> Sample:
    sample = given if isinstance(given, Sample) else Sample(given)
    table, design = with_row_values(Table.of(sample.data), design_of(sample))
    return Sample(table, **design)


def _lists_dimensions(given: Any, table: Table | None) -> bool:
    """Tell ["state", "year"] from a list with a label for each row."""
    if not isinstance(given, list | tuple):
        return False
    are_names = all(isinstance(item, str) for item in given)
    return len(given) <= 2 or (
        are_names and table is not None and len(given) < 10 < len(table.index)
    )


def _attach(table: Table | None, values: Any, option: str, name: str) -> tuple[Table | None, Any]:
    is_stale = isinstance(values, str) and values in ATTACHED_NAMES[option]
    if is_stale and table is not None and values not in table.attached:
        raise FormulaError(f"{option}= held values for the old rows. Give it for the new data.")
    if not hasattr(values, "__len__") or isinstance(values, str | Mapping | set):
        return table, values
    if table is None:
        return table, name
    series, own = _aligned(values, table, option), getattr(values, "name", None)
    if isinstance(own, str) and own in table.columns and table.column(own).equals(series):
        return table, own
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
