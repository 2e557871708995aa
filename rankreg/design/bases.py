"""Transformations that learn from the fitted sample, and replay that on new rows.

Each keeps what it learns in `state`, which is empty at the first call.
"""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from rankreg.arrays import Floats
from rankreg.checks import flag, number, whole
from rankreg.design.values import numbers
from rankreg.errors import DataError

State = dict[str, Any]
MAX_DEGREE = 20
MAX_DF = 100


def _complete(series: pd.Series) -> Floats:
    values = numbers(series, str(series.name))
    if not np.all(np.isfinite(values)):
        raise DataError(f"{series.name} is missing or infinite in some rows. Remove them first.")
    return values


def _frame(columns: Any) -> pd.DataFrame:
    matrix = np.column_stack(list(columns.values())) if isinstance(columns, dict) else columns
    return pd.DataFrame(np.asarray(matrix))


def scale(x: pd.Series, state: State, center: Any = True, scale: Any = True) -> pd.Series:
    center, scale = (
        value if isinstance(value, bool) else number()(name, value)
        for name, value in (("center", center), ("scale", scale))
    )
    values = numbers(x, str(x.name))
    if not state:
        transforms.scale(values[~np.isnan(values)], center, scale, _state=state)
    if state["scale"] == 0:
        raise DataError(f"{x.name} is constant, so it cannot be scaled. Remove it.")
    return pd.Series(transforms.scale(values, _state=state))


def center(x: pd.Series, state: State) -> pd.Series:
    return scale(x, state, scale=False)


def poly(x: pd.Series, state: State, degree: int = 1, raw: bool = False) -> pd.DataFrame:
    values, degree = _complete(x), whole(1, MAX_DEGREE)("degree", degree)
    if flag("raw", raw):
        return _frame(transforms.poly(values, degree, raw=True, _state={}))
    if not state and len(np.unique(values)) <= degree:
        raise DataError(f"{x.name} has too few distinct values for degree {degree}. Lower it.")
    return _frame(transforms.poly(values, degree, _state=state))


def _knots(x: pd.Series, state: State, df: Any, knots: Any, spent: int) -> list[float]:
    """Return the inner knots as R places them. The basis has `spent` columns without any."""
    if "knots" in state:
        return []
    if df is not None and knots is not None:
        raise DataError("df= and knots= both set the knots. Keep one.")
    values = _complete(x)
    if knots is None:
        count = whole(spent, MAX_DF)("df", spent if df is None else df) - spent
        inner = np.quantile(values, np.linspace(0, 1, count + 2)[1:-1]).tolist()
    else:
        listed = knots if isinstance(knots, tuple) else (knots,)
        inner = sorted(number()("knots", knot) for knot in listed)
    if len(inner) > MAX_DF or np.any(np.diff([values.min(), *inner, values.max()]) <= 0):
        raise DataError(
            f"a spline needs at most {MAX_DF} distinct knots, inside the range of {x.name}. "
            "Lower df=, or change knots=."
        )
    return list(inner)


def bs(
    x: pd.Series, state: State, df: Any = None, knots: Any = None, degree: int = 3
) -> pd.DataFrame:
    degree = whole(1, MAX_DEGREE)("degree", degree)
    inner = _knots(x, state, df, knots, spent=degree)
    return _frame(
        transforms.basis_spline(
            _complete(x), knots=inner, degree=degree, extrapolation="extend", _state=state
        )
    )


def ns(x: pd.Series, state: State, df: Any = None, knots: Any = None) -> pd.DataFrame:
    inner = _knots(x, state, df, knots, spent=1)
    if state.setdefault("is_line", not inner):
        return _frame(center(x, state.setdefault("line", {})))
    spline = transforms.natural_cubic_spline
    return _frame(spline(_complete(x), knots=inner, constraints="center", _state=state))
