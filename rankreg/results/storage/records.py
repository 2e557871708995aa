"""Results as plain data, for JSON. Users store these, so only adding a key keeps the format."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from rankreg.data.levels import label_of
from rankreg.plan.samples import Replicates
from rankreg.results.hypotheses import WaldTest

FORMAT_VERSION = 1

_LIST_OF_NUMBERS = re.compile(r"\[\n([-+\d.e,\snul]+)\]")
Record = dict[str, Any]


def header(warnings: Sequence[str]) -> Record:
    """Return the entries with which every result file starts."""
    version = import_module("rankreg").__version__
    return {
        "format_version": FORMAT_VERSION,
        "rankreg_version": version,
        "warnings": list(warnings),
    }


def plain(value: Any) -> Any:
    """Return a value that JSON can hold. A label such as a date becomes text."""
    if isinstance(value, Replicates):
        return asdict(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None  # JSON has no infinity. It arises as the statistic of an error of zero.
    return value if isinstance(value, str | int | float | None) else label_of(value)


def by_label(table: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return a dict for each row, under the row's label."""
    rows = zip(table.index, table.to_dict("records"), strict=True)
    return {label_of(key): {name: plain(v) for name, v in row.items()} for key, row in rows}


def as_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return a dict for each row, led by the parts of its label."""
    names = ["term" if name is None else name for name in table.index.names]
    # A grouping variable may have the name of a column, such as "estimate".
    names = [f"{name}_group" if name in table else name for name in names]
    rows = table.rename_axis(names).reset_index().to_dict("records")
    return [{name: plain(value) for name, value in row.items()} for row in rows]


def measure_rows(result: Any) -> list[dict[str, Any]]:
    """Return the rows of whatever a method of Fit returned."""
    match result:
        case dict():
            return [
                {"of": name, **row} for name, part in result.items() for row in measure_rows(part)
            ]
        case list():
            return [{"lower": plain(low), "upper": plain(high)} for low, high in result]
        case WaldTest(statistic=statistic, df=df, p_value=p_value):
            return [{"statistic": statistic, "df": df, "p_value": p_value}]
        case pd.Series() | pd.DataFrame():
            return as_rows(pd.DataFrame(result))
    return as_rows(result.tidy())


def to_json(record: Record) -> str:
    text = json.dumps(record, indent=2, allow_nan=False, default=plain)
    # A list of numbers takes one line.
    return _LIST_OF_NUMBERS.sub(lambda match: f"[{' '.join(match[1].split())}]", text) + "\n"
