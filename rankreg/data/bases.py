"""Transformations that learn from the fitted sample, and replay that on new rows.

Each keeps what it learns in `state`, which is empty at the first call.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import transforms

from rankreg.arrays import Floats
from rankreg.checks import flag, integer_between, number
from rankreg.data.values import numbers
from rankreg.errors import DataError
from rankreg.plan.constants import as_tuple

State = dict[str, Any]
MAX_DEGREE = 20


def known_values(x: pd.Series) -> Floats:
    """Return the values to learn from: all that are not missing."""
    values = numbers(x, str(x.name))
    if np.isinf(values).any():
        raise DataError(f"{x.name} is infinite in some rows. Leave them out with subset=.")
    if np.isnan(values).all():
        raise DataError(f"{x.name} is missing in every row")
    return np.asarray(values[~np.isnan(values)])


def basis_frame(x: pd.Series, columns: Callable[[Floats], Any]) -> pd.DataFrame:
    """Return a basis, which is missing in the rows where x is."""
    values = numbers(x, str(x.name))
    is_known = np.isfinite(values)
    matrix = np.asarray(columns(np.where(is_known, values, 0)))
    return pd.DataFrame(np.where(is_known[:, None], matrix, np.nan))


def scale(x: pd.Series, state: State, center: Any = True, scale: Any = True) -> pd.Series:
    center, scale = (
        value if isinstance(value, bool) else number()(name, value)
        for name, value in (("center", center), ("scale", scale))
    )
    if not state:
        transforms.scale(known_values(x), center, scale, _state=state)
    if state["scale"] == 0:
        raise DataError(f"{x.name} is constant, so it cannot be scaled. Remove it.")
    return pd.Series(transforms.scale(numbers(x, str(x.name)), _state=state))


def center(x: pd.Series, state: State) -> pd.Series:
    return scale(x, state, scale=False)


def poly(x: pd.Series, state: State, degree: int = 1, raw: bool = False) -> pd.DataFrame:
    degree = integer_between(1, MAX_DEGREE)("degree", degree)
    if flag("raw", raw):
        return basis_frame(x, lambda values: np.vander(values, degree + 1, increasing=True)[:, 1:])
    if not state:
        if len(np.unique(known := known_values(x))) <= degree:
            raise DataError(f"{x.name} has too few distinct values for degree {degree}. Lower it.")
        transforms.poly(known, degree, _state=state)
    return basis_frame(x, partial(transforms.poly, degree=degree, _state=state))


_SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "max": np.max,
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "sd": partial(np.std, ddof=1),
}


def summary(
    function: str, x: pd.Series, probs: Any = (0, 0.25, 0.5, 0.75, 1), **switches: Any
) -> float | tuple[float, ...]:
    """Return mean(x), quantile(x) or the like. Missing values never count, whatever na.rm says."""
    for name, value in switches.items():
        flag(name.replace("_", "."), value)
    values = known_values(x)
    if function == "sd" and len(values) < 2:
        raise DataError(f"{x.name} has a single value")
    if function != "quantile":
        return float(_SUMMARIES[function](values))
    levels = [number(0, 1)("probs", level) for level in as_tuple(probs)]
    quantiles = np.quantile(values, levels).tolist()
    return quantiles[0] if len(quantiles) == 1 else tuple(quantiles)
