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


def as_series(values: Any, name: str) -> pd.Series:
    """Return a complete, flat sequence as a Series in its plain type, with its labels."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if not is_flat(values):
        raise DataError(f"{name} must be one flat sequence of values, such as a list or a Series")
    table = Table.of({name: values})
    series = table.column(name)
    if (missing := is_missing(series)).any():
        raise DataError(
            f"{name} has {count(int(missing.sum()), 'missing value')}, at "
            f"{listing(table.index[missing])}. Remove them first: they change the other ranks."
        )
    return plain(series).set_axis(table.index)


def finite(values: Any, name: str) -> pd.Series:
    series = as_series(values, name)
    result = pd.Series(numbers(series, name), series.index)
    if np.isinf(result).any():
        raise DataError(f"{name} is infinite at {listing(result.index[np.isinf(result)])}")
    return result


def populations(values: Any, name: str) -> pd.Series:
    series = finite(values, name)
    if not 2 <= len(series) <= MAX_POPULATIONS:
        raise DataError(f"{name} must hold 2 to {MAX_POPULATIONS:,} values, not {len(series):,}")
    if series.index.has_duplicates:
        repeated = listing(series.index[series.index.duplicated()].unique())
        raise DataError(f"the labels of {name} must differ, but these repeat: {repeated}")
    return series


def _order(own: pd.Index, labels: pd.Index, name: str, by_label: bool) -> Ints:
    """Return where each population stands in another argument."""
    if len(own) != len(labels):
        raise DataError(f"there are {len(labels):,} estimates, but {name} has {len(own):,}")
    if not by_label:
        return np.arange(len(labels))
    if lacking := [label for label in labels if label not in own]:
        raise DataError(
            f"the labels of {name} do not match those of the estimates: it lacks "
            f"{listing(lacking)}. To pair them by position, pass plain arrays."
        )
    return np.asarray(own.get_indexer(labels))


def covariance(estimates: Any, labels: pd.Index, se: Any, cov: Any) -> Floats:
    """Return the covariance matrix. Two labelled arguments are paired by label."""
    if (se is None) == (cov is None):
        raise DataError("give either se=, for independent estimates, or cov=, and not both")
    labelled = all(
        isinstance(x, pd.Series | pd.DataFrame | Mapping)
        for x in (estimates, cov if se is None else se)
    )
    if se is not None:
        errors = finite(se, "se")
        if (errors < 0).any():
            raise DataError(f"se is negative at {listing(errors.index[errors < 0])}")
        return np.diag(errors.to_numpy()[_order(errors.index, labels, "se", labelled)] ** 2)
    try:
        frame = pd.DataFrame(cov).astype(float)
    except (TypeError, ValueError):
        raise DataError("cov must be a square matrix of numbers") from None
    if np.ndim(cov) == 1:
        raise DataError("cov must be a square matrix. For standard errors, use se=.")
    rows, columns = (_order(axis, labels, "cov", labelled) for axis in frame.axes)
    return _checked(frame.to_numpy()[np.ix_(rows, columns)])


def _checked(matrix: Floats) -> Floats:
    if not np.all(np.isfinite(matrix)):
        raise DataError("cov has missing or infinite entries")
    if np.any(np.diag(matrix) < 0):
        raise DataError("cov is not a covariance matrix: a variance on its diagonal is negative")
    scaled = correlation(matrix)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-6):
        raise DataError("cov is not a covariance matrix: it is not symmetric")
    if np.linalg.eigvalsh(scaled)[0] < -1e-6 or matrix[np.diag(matrix) == 0].any():
        raise DataError(
            "cov is not a covariance matrix: it gives some combination a negative variance. "
            "If it was rounded, pass more digits."
        )
    return (matrix + matrix.T) / 2


def chosen(which: Any, labels: pd.Index) -> Ints:
    """Return the places of the populations that `which` names, by label or by a mask."""
    if which is None:
        return np.arange(len(labels))
    is_one = isinstance(which, tuple) and which in labels
    wanted = list(which) if is_several(which) and not is_one else [which]
    is_mask = all(isinstance(item, bool | np.bool_) for item in wanted) and labels.dtype != bool
    if wanted and is_mask:
        own = which.index if isinstance(which, pd.Series) else pd.RangeIndex(len(wanted))
        mask = np.array(wanted)[_order(own, labels, "which", isinstance(which, pd.Series))]
        wanted = list(labels[mask])
    places = {label: place for place, label in enumerate(labels)}
    for label in wanted:
        if not isinstance(label, Hashable) or label not in places:
            cure = hint(str(label), list(map(str, labels)))
            raise DataError(f"which= names {label!r}, which is not among the labels. {cure}")
    if not wanted:
        raise DataError("which= names no population")
    return np.array(list(dict.fromkeys(places[label] for label in wanted)))
