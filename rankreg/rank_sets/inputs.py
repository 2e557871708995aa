"""Checks on the estimates, their covariance and their labels."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.checks import is_flat, is_several
from rankreg.data.table import Table
from rankreg.data.values import is_missing, numbers, plain
from rankreg.errors import DataError, count, hint, listing
from rankreg.inference.normal import correlation

MAX_POPULATIONS = 5_000
"""The tests hold several matrices with an entry for each pair, which take 200 MB each here."""


def as_series(values: Any, name: str) -> pd.Series:
    """Return a flat sequence as a Series with its labels, and refuse one with missing values.

    Here and below, `name` is the argument's name, for error messages.
    """
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not is_flat(values):
        raise DataError(f"{name} must be one flat sequence of values, such as a list or a Series")
    table = Table.of({name: values})
    series = table.column(name)
    missing = is_missing(series)
    if missing.any():
        raise DataError(
            f"{name} has {count(int(missing.sum()), 'missing value')}, at "
            f"{listing(table.index[missing])}. Remove them first: they change the other ranks."
        )
    return plain(series).set_axis(table.index)


def finite(values: Any, name: str) -> pd.Series:
    """Return a sequence of finite numbers as a Series of floats."""
    series = as_series(values, name)
    result = pd.Series(numbers(series, name), series.index)
    if np.isinf(result).any():
        raise DataError(f"{name} is infinite at {listing(result.index[np.isinf(result)])}")
    return result


def populations(values: Any, name: str) -> pd.Series:
    """Return one finite number for each population, if there are not too many to rank."""
    series = labelled(values, name)
    if not 2 <= len(series) <= MAX_POPULATIONS:
        raise DataError(f"{name} must hold 2 to {MAX_POPULATIONS:,} values, not {len(series):,}")
    return series


def labelled(values: Any, name: str) -> pd.Series:
    """Return finite numbers as a Series whose labels all differ."""
    series = finite(values, name)
    if series.empty:
        raise DataError(f"{name} is empty")
    if series.index.has_duplicates:
        repeated = listing(series.index[series.index.duplicated()].unique())
        raise DataError(f"the labels of {name} must differ, but these repeat: {repeated}")
    return series


def _order(index: pd.Index, labels: pd.Index, name: str, by_label: bool) -> Ints:
    """Return the position of each of the estimates' `labels` in the `index` of another argument.

    Unless `by_label` is true, the two are paired by position, and only their lengths must agree.
    """
    if len(index) != len(labels):
        raise DataError(f"there are {len(labels):,} estimates, but {name} has {len(index):,}")
    if not by_label:
        return np.arange(len(labels))
    lacking = [label for label in labels if label not in index]
    if lacking:
        raise DataError(
            f"the labels of {name} do not match those of the estimates: it lacks "
            f"{listing(lacking)}. To pair them by position, pass plain arrays."
        )
    return np.asarray(index.get_indexer(labels))


def covariance(estimates: Any, labels: pd.Index, se: Any, cov: Any) -> Floats:
    """Return the covariance matrix of the estimates, from `se` or `cov`, in the order of `labels`.

    If the estimates and that argument both have labels, they are paired by label.
    """
    if (se is None) == (cov is None):
        raise DataError("give either se=, for independent estimates, or cov=, and not both")
    if se is not None:
        return np.diag(standard_errors(estimates, labels, se) ** 2)
    by_label = _has_labels(estimates) and _has_labels(cov)
    try:
        frame = pd.DataFrame(cov).astype(float)
    except (TypeError, ValueError):
        raise DataError("cov must be a square matrix of numbers") from None
    if np.ndim(cov) == 1:
        raise DataError("cov must be a square matrix. For standard errors, use se=.")
    rows = _order(frame.index, labels, "cov", by_label)
    columns = _order(frame.columns, labels, "cov", by_label)
    return _checked_covariance(frame.to_numpy()[np.ix_(rows, columns)])


def standard_errors(estimates: Any, labels: pd.Index, se: Any) -> Floats:
    """Return `se` in the order of `labels`. It is paired with the estimates as in `covariance`."""
    errors = finite(se, "se")
    if (errors < 0).any():
        raise DataError(f"se is negative at {listing(errors.index[errors < 0])}")
    by_label = _has_labels(estimates) and _has_labels(se)
    return np.asarray(errors.to_numpy()[_order(errors.index, labels, "se", by_label)])


def _has_labels(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame | Mapping)


def _checked_covariance(matrix: Floats) -> Floats:
    """Return the matrix, made exactly symmetric, if it is a covariance matrix but for rounding."""
    if not np.all(np.isfinite(matrix)):
        raise DataError("cov has missing or infinite entries")
    if np.any(np.diag(matrix) < 0):
        raise DataError("cov is not a covariance matrix: a variance on its diagonal is negative")
    scaled = correlation(matrix)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-6):
        raise DataError("cov is not a covariance matrix: it is not symmetric")
    constant_covaries = matrix[np.diag(matrix) == 0].any()
    if np.linalg.eigvalsh(scaled)[0] < -1e-6 or constant_covaries:
        raise DataError(
            "cov is not a covariance matrix: it gives some combination a negative variance. "
            "If it was rounded, pass more digits."
        )
    return (matrix + matrix.T) / 2


def chosen(which: Any, labels: pd.Index) -> Ints:
    """Return the positions of the populations that `which` names, without repeats.

    `which` is one label, several labels, or a boolean mask. None stands for all populations.
    """
    if which is None:
        return np.arange(len(labels))
    is_tuple_label = isinstance(which, tuple) and which in labels
    wanted = list(which) if is_several(which) and not is_tuple_label else [which]
    is_mask = all(isinstance(item, bool | np.bool_) for item in wanted) and labels.dtype != bool
    if wanted and is_mask:
        by_label = isinstance(which, pd.Series)
        index = which.index if by_label else pd.RangeIndex(len(wanted))
        mask = np.array(wanted)[_order(index, labels, "which", by_label)]
        wanted = list(labels[mask])
    places = {label: place for place, label in enumerate(labels)}
    for label in wanted:
        if not isinstance(label, Hashable) or label not in places:
            cure = hint(str(label), list(map(str, labels)))
            raise DataError(f"which= names {label!r}, which is not among the labels. {cure}")
    if not wanted:
        raise DataError("which= names no population")
    return np.array(list(dict.fromkeys(places[label] for label in wanted)))
