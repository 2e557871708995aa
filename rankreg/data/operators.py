"""Arithmetic, comparisons and logic on columns. A missing input gives a missing result."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.precision import common_precision
from rankreg.data.levels import Levels, identity, recoded
from rankreg.data.values import (
    LABELS_CURE,
    is_missing,
    is_ordered_category,
    kind_of,
    numbers,
    plain,
    uncategorised,
)
from rankreg.errors import DataError, listing
from rankreg.plan.constants import ARITHMETIC

_LOGIC = {"&": operator.and_, "and": operator.and_, "|": operator.or_, "or": operator.or_}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def truth(series: pd.Series) -> pd.Series:
    """Return the series as truth values. A column of zeros and ones qualifies."""
    if kind_of(series) == "truth values":
        return series
    values = uncategorised(series)
    if kind_of(values) in ("numbers", "truth values") and values.dropna().isin([0, 1]).all():
        return values.astype("boolean")
    raise DataError(
        f"{series.name} must be true or false, but it holds {kind_of(series)}. "
        "Compare it with something, as in age >= 30."
    )


def unary(symbol: str, operand: pd.Series) -> pd.Series:
    if symbol == "!":
        return ~truth(operand)
    return pd.Series(numbers(operand, str(operand.name)) * (-1 if symbol == "-" else 1))


def binary(symbol: str, left: pd.Series, right: pd.Series) -> pd.Series:
    if symbol in _LOGIC:
        return _LOGIC[symbol](truth(left), truth(right))
    missing = is_missing(left) | is_missing(right)
    if symbol in ARITHMETIC:
        values = [numbers(side, str(side.name)) for side in (left, right)]
        return pd.Series(ARITHMETIC[symbol](*values)).mask(missing)
    first, second = _comparable(left, right, by_size=symbol not in ("==", "!="))
    result = np.zeros(len(left), dtype=bool)
    result[~missing] = _COMPARISONS[symbol](first[~missing], second[~missing])
    return pd.Series(pd.arrays.BooleanArray(result, missing))


def member(series: pd.Series, choices: tuple[Any, ...]) -> pd.Series:
    """Return series %in% choices. The choices may mix numbers and text."""
    found = np.zeros(len(series), dtype=bool)
    for kind in dict.fromkeys(map(type, choices)):
        alike = [choice for choice in choices if type(choice) is kind]
        left, right = _comparable(
            series, plain(pd.Series(alike, name=repr(alike[0]))), by_size=False
        )
        found |= left.isin(right).to_numpy(dtype=bool)
    return pd.Series(pd.arrays.BooleanArray(found, is_missing(series)))


def _comparable(left: pd.Series, right: pd.Series, by_size: bool) -> tuple[pd.Series, pd.Series]:
    """Bring two columns to one type, or explain why they have none in common.

    `by_size` is set for < and >, which need an order, and not for == and %in%.
    """
    names = f"{left.name} with {right.name}"
    orders = [side.cat.categories for side in (left, right) if is_ordered_category(side)]
    if by_size and orders:
        positions = Levels(orders[0]).find(orders[-1])
        if np.any(np.diff(positions[positions >= 0]) < 0):
            raise DataError(f"cannot compare {names} by size: their levels are in different orders")
        return _positions(left, orders[0]), _positions(right, orders[0])
    left = uncategorised(left)
    right = uncategorised(right)
    kinds = {kind_of(left), kind_of(right)}
    if "dates" in kinds and kinds <= {"dates", "text"}:
        return _as_dates(left, like=right), _as_dates(right, like=left)
    if kinds == {"numbers"}:
        first, second = common_precision(left.fillna(0).to_numpy(), right.fillna(0).to_numpy())
        return pd.Series(first), pd.Series(second)
    if kinds <= {"numbers", "truth values"}:
        return left.astype(float), right.astype(float)
    if kinds != {"text"}:
        raise _different_kinds(left, right, may_be_labels=bool(orders) and "numbers" in kinds)
    if by_size:
        raise DataError(
            f"cannot compare {names} by size, because text has no order. "
            "Use == or %in%, or make the column numeric or an ordered categorical."
        )
    return _identities(left), _identities(right)


def _different_kinds(left: pd.Series, right: pd.Series, may_be_labels: bool) -> DataError:
    """Return the error for two columns that cannot be compared.

    `may_be_labels` says that one of them may hold the value labels of a Stata or SPSS file.
    """
    message = (
        f"cannot compare {left.name} with {right.name}: one holds {kind_of(left)} and the other "
        f"{kind_of(right)}. Put text and dates in quotes, and numbers without."
    )
    if kind_of(left) == "text" and left.notna().any():
        message += f" {left.name} has {listing(map(repr, left.dropna().unique()), 5)}."
    if may_be_labels:
        message += f" {LABELS_CURE}"
    return DataError(message)


def _identities(text: pd.Series) -> pd.Series:
    """Return the text in a form in which different spellings of one level are equal."""
    levels, codes = Levels.of(text)
    return pd.Series(np.array([*map(identity, levels.values), None], dtype=object)[codes])


def _positions(series: pd.Series, levels: pd.Index) -> pd.Series:
    """Return the position of each value among these ordered levels, or -1 if it is missing."""
    found, codes = Levels.of(series)
    positions = recoded(codes, Levels(levels).find(found.values))
    unknown = (positions < 0) & ~is_missing(series)
    if unknown.any():
        (value,) = series[unknown].iloc[:1].tolist()
        hint = f" {LABELS_CURE}" if kind_of(series) == "numbers" else ""
        raise DataError(f"{value!r} is not among the ordered levels {list(levels)[:20]}.{hint}")
    return pd.Series(positions)


def _as_dates(series: pd.Series, like: pd.Series) -> pd.Series:
    """Read text as dates. A time without a zone is taken to be in the other side's zone."""
    try:
        dates = series if kind_of(series) == "dates" else pd.to_datetime(series, format="ISO8601")
    except ValueError:
        raise DataError(f"{series.name} is not a date. Write one as '2001-12-31'.") from None
    if kind_of(like) == "dates" and like.dtype.kind != dates.dtype.kind:
        raise DataError(f"cannot compare {series.name} with {like.name}: one is a duration")
    zone = getattr(like.dtype, "tz", None)
    return dates.dt.tz_localize(zone) if zone and dates.dt.tz is None else dates
