"""weights= and cluster= given as a Series or an array, in place of a column's name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rankreg.checks import is_flat
from rankreg.data.table import Table
from rankreg.errors import DataError, FormulaError
from rankreg.plan.options import COLUMN_OPTIONS, attached_name


def with_row_values(table: Table | None, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Attach such values to the table as columns, and put their names among the options."""
    options = dict(options)
    for option in COLUMN_OPTIONS:
        values, name = options.get(option), attached_name(option)
        if isinstance(values, str) and values == name and table and name not in table.attached:
            raise FormulaError(f"{option}= held values for the old rows. Give it for the new data.")
        if not hasattr(values, "__len__") or isinstance(values, str | Mapping | set):
            continue
        if table is not None:
            series = _aligned(values, table, option)
            own = getattr(values, "name", None)
            if isinstance(own, str) and own in table.columns and table.column(own).equals(series):
                name = own
            else:
                table = replace(table, attached={**table.attached, name: series})
        options[option] = name
    return table, options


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
