"""The fixed table of functions. A formula can run these, and nothing else."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rankreg._utils.checks import integer_between, number
from rankreg.data import bases, categories, splines
from rankreg.data.operators import truth
from rankreg.data.values import is_missing, kind_of, numbers, plain, uncategorised
from rankreg.errors import DataError


def _numeric(function: Callable[..., Any], *inputs: pd.Series) -> pd.Series:
    return pd.Series(function(*(numbers(series, str(series.name)) for series in inputs)))


def _log(x: pd.Series, base: float | None = None) -> pd.Series:
    logs = _numeric(np.log, x)
    return logs if base is None else logs / np.log(number(0, ends=False)("base", base))


def _round(x: pd.Series, digits: int = 0) -> pd.Series:
    return _numeric(partial(np.round, decimals=integer_between(-15, 15)("digits", digits)), x)


def _ifelse(condition: pd.Series, yes: pd.Series, no: pd.Series) -> pd.Series:
    """Return `yes` where the condition holds, and `no` where it fails. If it is missing, so is the
    result.
    """
    holds = truth(condition)
    yes = _branch(yes)
    no = _branch(no)
    # A branch that is all missing, such as NA, takes the kind of the other.
    every_row = np.ones(len(holds), dtype=bool)
    if yes.isna().all():
        yes = no.mask(every_row)
    if no.isna().all():
        no = yes.mask(every_row)
    kinds = {kind_of(yes), kind_of(no)}
    if kinds == {"numbers", "truth values"}:
        yes = yes.astype(float)
        no = no.astype(float)
    elif len(kinds) > 1:
        raise DataError(f"ifelse() cannot mix {' and '.join(sorted(kinds))}. Use one kind.")
    result = yes.where(holds.fillna(False).astype(bool), no)
    return plain(result.mask(holds.isna()))


def _branch(series: pd.Series) -> pd.Series:
    """Return a branch of ifelse() in a type that can be mixed with that of the other."""
    series = uncategorised(series)
    return _numeric(np.asarray, series) if series.dtype == np.float32 else series


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "as.integer": np.trunc,
    "as.numeric": np.asarray,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "exp": np.exp,
    "floor": np.floor,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "pmax": lambda *values: reduce(np.maximum, values),
    "pmin": lambda *values: reduce(np.minimum, values),
    "qnorm": special.ndtri,
    "sign": np.sign,
    "sqrt": np.sqrt,
}
# These take their inputs as Series, and then their settings by name.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_numeric, function) for name, function in _ELEMENTWISE.items()},
    "I": lambda x: x,
    "ifelse": _ifelse,
    "interaction": categories.interaction,
    "is.na": lambda x: pd.Series(is_missing(x), dtype="boolean"),
    "log": _log,
    "round": _round,
}
# These learn from the fitted sample, so they take a Learning after their inputs.
STATEFUL: dict[str, Callable[..., Any]] = {
    "C": categories.category,
    "bs": splines.bs,
    "center": bases.center,
    "cut": categories.cut,
    "ns": splines.ns,
    "poly": bases.poly,
    "relevel": categories.relevel,
    "scale": bases.scale,
}
