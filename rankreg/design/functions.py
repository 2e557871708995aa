"""The fixed table of functions. A formula can run these, and nothing else."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from rankreg.checks import flag, number, whole
from rankreg.design import bases
from rankreg.design.operators import truth, uncategorised
from rankreg.design.values import (
    Levels,
    combinations,
    is_missing,
    kind_of,
    level_label,
    numbers,
    plain,
)
from rankreg.errors import DataError, listing


def _numeric(function: Callable[..., Any], *inputs: pd.Series) -> pd.Series:
    return pd.Series(function(*(numbers(series, str(series.name)) for series in inputs)))


def _log(x: pd.Series, base: float | None = None) -> pd.Series:
    logs = _numeric(np.log, x)
    return logs if base is None else logs / np.log(number(0, ends=False)("base", base))


def _round(x: pd.Series, digits: int = 0) -> pd.Series:
    return _numeric(partial(np.round, decimals=whole(-15, 15)("digits", digits)), x)


def _ifelse(condition: pd.Series, yes: pd.Series, no: pd.Series) -> pd.Series:
    yes, no, condition = uncategorised(yes), uncategorised(no), truth(condition)
    kinds = {kind_of(yes), kind_of(no)}
    if kinds == {"numbers", "truth values"}:
        yes, no = yes.astype(float), no.astype(float)
    elif len(kinds) > 1:
        raise DataError(f"ifelse() cannot mix {' and '.join(sorted(kinds))}. Use one kind.")
    return plain(yes.where(condition.fillna(False).astype(bool), no).mask(condition.isna()))


def _category(x: pd.Series, levels: Any = None) -> pd.Series:
    if levels is None:
        return x.astype("category")
    if not isinstance(levels, tuple) or len(set(map(level_label, levels))) < len(levels):
        raise DataError("levels= must list each level once, as in levels=c('a', 'b')")
    found = {level_label(value): value for value in x.dropna().unique().tolist()}
    labels = [level_label(level) for level in levels]
    if others := [label for label in found if label not in labels]:
        raise DataError(f"{x.name} also has {listing(others)}. Add that to levels=.")
    return x.astype("category").cat.set_categories([found[k] for k in labels if k in found])


def _relevel(x: pd.Series, state: bases.State, ref: Any) -> pd.Series:
    category = x.astype("category")
    levels = list(category.cat.remove_unused_categories().cat.categories)
    chosen = [level for level in levels if level_label(level) == level_label(ref)]
    if not state and not chosen:
        raise DataError(f"{x.name} has no level {ref!r} here. It has {listing(map(repr, levels))}.")
    state["checked"] = True
    return category.cat.set_categories(list(dict.fromkeys(chosen + levels)))


def _interaction(*inputs: pd.Series) -> pd.Series:
    known = ~np.any([is_missing(series) for series in inputs], axis=0)
    factors = [Levels.of(series[known]) for series in inputs]
    # As in R, the first factor varies fastest.
    codes, first = combinations([codes for _, codes in reversed(factors)], int(known.sum()))
    parts = [np.array(levels.labels())[own[first]] for levels, own in factors]
    labels = [".".join(words) for words in zip(*parts, strict=True)]
    if len(set(labels)) < len(labels):
        raise DataError("joining these levels with dots gives two groups one name. Write a:b.")
    return pd.Series(pd.Categorical.from_codes(codes, labels), np.flatnonzero(known)).reindex(
        range(len(known))
    )


def _cut(x: pd.Series, breaks: Any, right: bool = True) -> pd.Series:
    numeric = isinstance(breaks, tuple) and not any(isinstance(edge, str) for edge in breaks)
    if not numeric or len(breaks) < 2 or any(a >= b for a, b in pairwise(breaks)):
        raise DataError("breaks= must list the edges in rising order, as in c(0, 30, 50, Inf)")
    shape = "({},{}]" if flag("right", right) else "[{},{})"
    labels = [shape.format(*map(level_label, edges)) for edges in pairwise(breaks)]
    values = numbers(x, str(x.name))
    result = pd.Series(pd.cut(values, breaks, right=right, labels=labels))
    if np.any(outside := result.isna() & ~np.isnan(values)):
        raise DataError(f"{x.name} has the value {values[outside][0]:g}. Widen breaks= to hold it.")
    return result


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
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
    "sqrt": np.sqrt,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_numeric, function) for name, function in _ELEMENTWISE.items()},
    "C": _category,
    "I": lambda x: x,
    "cut": _cut,
    "ifelse": _ifelse,
    "interaction": _interaction,
    "is.na": lambda x: pd.Series(is_missing(x), dtype="boolean"),
    "log": _log,
    "round": _round,
}
STATEFUL: dict[str, Callable[..., Any]] = {
    "bs": bases.bs,
    "center": bases.center,
    "ns": bases.ns,
    "poly": bases.poly,
    "relevel": _relevel,
    "scale": bases.scale,
}
