"""The functions that reduce a column to a constant, such as mean() and quantile()."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import flag, number
from rankreg.data.learning import Observed
from rankreg.data.values import numbers
from rankreg.errors import DataError
from rankreg.plan.constants import as_tuple

_SINGLE_NUMBERS: dict[str, Callable[[Observed], Any]] = {
    "max": lambda observed: observed.values.max(),
    "mean": Observed.mean,
    "median": lambda observed: observed.quantiles(0.5),
    "min": lambda observed: observed.values.min(),
    "sd": lambda observed: observed.sd(observed.mean()),
}


def summary(
    function: str,
    x: pd.Series,
    frequency: Floats | None,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    **switches: Any,
) -> float | tuple[float, ...]:
    """Return mean(x), quantile(x) or the like. Missing values never count, whatever na.rm says."""
    for name, value in switches.items():
        flag(name.replace("_", "."), value)
    observed = Observed.of(x, frequency)
    if function != "quantile":
        return float(_SINGLE_NUMBERS[function](observed))
    levels = [number(0, 1)("probs", level) for level in as_tuple(probs)]
    quantiles = observed.quantiles(levels).tolist()
    return quantiles[0] if len(quantiles) == 1 else tuple(quantiles)


def weighted_mean(x: pd.Series, w: pd.Series, frequency: Floats | None, na_rm: Any = True) -> float:
    """Return weighted.mean(x, w). Rows that lack either never count, whatever na.rm says."""
    flag("na.rm", na_rm)
    weights = numbers(w, str(w.name))
    weights[np.isnan(weights)] = 0
    if np.isinf(weights).any() or np.any(weights < 0) or not weights.any():
        raise DataError(f"the weights {w.name} must be finite, not negative, and not all zero")
    if frequency is not None:
        weights = weights * frequency
    return Observed.of(x, weights).mean()
