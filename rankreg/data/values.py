"""The five kinds of value that an expression can have, each held in one plain pandas type."""

import re
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from rankreg._utils.arrays import Floats, Keys, Mask
from rankreg._utils.precision import as_typed
from rankreg.data.levels import Levels, level_label, recoded, with_one_spelling
from rankreg.errors import DataError, listing

Kind = Literal["numbers", "truth values", "text", "categories", "dates"]
LOOKS_NUMERIC = re.compile(r"\W*(?:[A-Z]{3} )?\d[\d\W]*(?:[eE][-+]?\d+|[A-Z]{3}|[kK])?")
"""A number to the eye, perhaps with a currency, a per cent sign or the slashes of a date."""
LABELS_CURE = "If they are a file's value labels, read_data(labels=False) keeps the numbers."
_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_DATE_TYPES = ("date", "datetime", "datetime64")


def is_missing(series: pd.Series) -> Mask:
    # Nullable and Arrow floats can hold a NaN that they do not call missing.
    if types.is_float_dtype(series.dtype):
        return np.asarray(np.isnan(series.to_numpy(dtype=float, na_value=np.nan)))
    return np.array(series.isna(), dtype=bool)


def plain(series: pd.Series) -> pd.Series:
    """Return a column in the one pandas type that stands for its kind.

    That is int64 or float64 for most numbers, and the nullable "boolean" for truth values. Later
    code then need not know the many types in which a column can be stored.
    """
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if types.is_object_dtype(dtype):
        return _from_objects(series)
    if types.is_bool_dtype(dtype):
        return series.astype("boolean")
    if types.is_integer_dtype(dtype) and not series.hasnans:
        return series.astype("uint64" if len(series) and series.max() >= 2**63 else "int64")
    if dtype.kind == "i" and ((series > 2**53) | (series < -(2**53))).any():
        return series.astype("Int64")  # floats would merge such identifiers
    if dtype.kind in "iuf":
        # Single precision stays, because comparisons must allow for it (_utils/precision.py).
        precision = np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else float
        values = series.to_numpy(dtype=precision, na_value=np.nan)
        return pd.Series(values, name=series.name, copy=False)
    if dtype.kind in "mM" or types.is_string_dtype(dtype):
        return series
    raise DataError(f"column {series.name!r} has the type {dtype}. Convert it to numbers or text.")


def _from_dates(series: pd.Series) -> pd.Series:
    if any(getattr(value, "tzinfo", None) for value in series.dropna()):
        return pd.to_datetime(series, utc=True)
    # pandas 2 would choose nanoseconds, which do not reach back before 1677.
    dates = np.array(series.where(series.notna(), None).tolist(), dtype="datetime64[us]")
    return pd.Series(dates, series.index, name=series.name)


def _from_objects(series: pd.Series) -> pd.Series:
    """Return a column of Python objects in the type of what they are. A mixture becomes text."""
    found = types.infer_dtype(series, skipna=True)
    if found == "integer" and series.dropna().abs().max() < 2**63:
        return plain(series.astype("Int64"))
    if found in _NUMBER_TYPES:
        is_single = np.array([isinstance(value, np.float32) for value in series], dtype=bool)
        floats = series.mask(series.isna(), np.nan).astype(float)
        if np.all(is_single | series.isna()):
            floats = floats.astype(np.float32)
        elif is_single.any():
            floats[is_single] = as_typed(floats[is_single].to_numpy(dtype=np.float32))
        return _unmerged(series, floats) if found in ("integer", "decimal") else floats
    if found == "boolean":
        return series.astype("boolean")
    if found in _DATE_TYPES:
        return _from_dates(series)
    if found == "timedelta":
        return pd.to_timedelta(series)
    if found == "string":
        return series
    return with_one_spelling(series).map(level_label, na_action="ignore").rename(series.name)


def kind_of(series: pd.Series) -> Kind:
    """Return the kind of the values. Durations count as dates."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "categories"
    if series.dtype.kind in "iuf":
        return "numbers"
    if series.dtype.kind == "b":
        return "truth values"
    if series.dtype.kind in "mM":
        return "dates"
    return "text"


def is_ordered_category(series: pd.Series) -> bool:
    return kind_of(series) == "categories" and bool(series.cat.ordered)


def numbers(series: pd.Series, name: str) -> Floats:
    """Return a copy of the values as floats, in which truth values count as 0 and 1.

    It has to be a copy: the series may share memory with the user's arrays, and the user may change
    those before the standard errors are computed. `name` is for the error message.
    """
    if kind_of(series) not in ("numbers", "truth values"):
        raise DataError(f"{name} must be numbers, but it holds {kind_of(series)}. {cure(series)}")
    if series.dtype == np.float32:
        return as_typed(series.to_numpy())
    return np.array(series.to_numpy(dtype=float, na_value=np.nan))


def cure(series: pd.Series) -> str:
    """Say how a column that is not numeric could be made so."""
    if kind_of(series) == "dates":
        return "Make a number of it in the data, such as the year."
    if is_ordered_category(series):
        return LABELS_CURE
    if (stray := stray_text(series)) is not None:
        return stray
    example = next(iter(series.dropna()), "")
    return f"One of its values is {str(example)[:40]!r}."


def stray_text(series: pd.Series) -> str | None:
    """If most values read as numbers, say what keeps the column from being numeric."""
    distinct = pd.Series(series.dropna().unique(), dtype=object)
    words = distinct.map(str)
    if len(words) == 0 or np.mean([bool(LOOKS_NUMERIC.fullmatch(word)) for word in words]) < 0.5:
        return None
    strays = distinct[pd.to_numeric(words, errors="coerce").isna()]
    if not len(strays):
        return "Its values are numbers stored as text: convert them, as pandas.to_numeric does."
    word = str(strays.iloc[0])[:40]
    return f"Its values look like numbers, but one is {word!r}: correct it, or blank it."


def keys(series: pd.Series, name: str, order: pd.Index | None = None) -> Keys:
    """Return numbers that sort as the values do. `order` holds a fitted category's levels."""
    kind = kind_of(series)
    if order is not None:
        return Levels(order).encode(series, name)
    if is_ordered_category(series):
        return np.asarray(series.cat.codes, dtype=np.int64)
    if kind == "dates":
        is_time = series.dtype.kind == "M"
        origin = pd.Timestamp(0, unit="s", tz=series.dt.tz) if is_time else pd.Timedelta(0)
        return np.asarray(_unmerged(series, (series - origin).dt.total_seconds()))
    if kind in ("text", "categories"):
        raise DataError(
            f"{name} cannot be ranked, because it holds {kind} with no order. {cure(series)} "
            "To rank labels, make the column an ordered categorical."
        )
    if series.dtype.kind == "u":
        return np.asarray(_unmerged(series, series.astype(float)))
    return series.to_numpy() if series.dtype.kind in "if" else numbers(series, name)


def order_conflict(name: str, main: pd.Series, second: pd.Series) -> str | None:
    """If two columns order the same levels differently, start a sentence that says so."""
    if not (is_ordered_category(main) and is_ordered_category(second)):
        return None
    main_labels = [level_label(level) for level in main.cat.categories]
    second_labels = [level_label(level) for level in second.cat.categories]
    main_order = [label for label in main_labels if label in second_labels]
    second_order = [label for label in second_labels if label in main_labels]
    if main_order == second_order:
        return None
    return (
        f"the levels of {name} run {listing(main_order, 8)} in the data, but "
        f"{listing(second_order, 8)}"
    )


def _unmerged(series: pd.Series, floats: pd.Series) -> pd.Series:
    """Return the floats, unless they would make ties of values that differ."""
    if floats.nunique() < series.nunique():
        raise DataError(
            f"some values of {series.name} differ only beyond the 15th digit, and would be tied. "
            "Subtract the smallest from them in the data or, for identifiers, make them text."
        )
    return floats


def uncategorised(series: pd.Series) -> pd.Series:
    """Return a category as the numbers or text of its levels, and any other kind as it is."""
    if kind_of(series) != "categories":
        return series
    levels, codes = Levels.of(series)
    values = pd.Series(levels.values, dtype=object).reindex(codes)
    return plain(values.set_axis(series.index).rename(series.name))


def conformed(series: pd.Series, fitted: pd.Series) -> pd.Series:
    """Give a column of new rows the kind, and the order of levels, that it had in the fit."""
    if kind_of(fitted) == "categories":
        if series.dtype is fitted.dtype:
            return series
        # Several categories, such as 7 and "7", can be one level. The first then stands for it.
        categories = pd.Series(pd.Categorical(fitted.cat.categories, dtype=fitted.dtype))
        levels, level_of_category = Levels.of(categories)
        _, first_category = np.unique(level_of_category, return_index=True)
        codes = recoded(levels.encode(series, str(series.name)), first_category)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype))
    series = uncategorised(series)
    if kind_of(fitted) == "text" and kind_of(series) != "text":
        return series.astype(object).map(level_label, na_action="ignore").astype(object)
    return series
