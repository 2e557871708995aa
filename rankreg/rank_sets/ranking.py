"""irank() and frank(): ranks of a plain sequence (the csranks paper, equations 1 to 3)."""

from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arguments import explains_misuse
from rankreg._utils.arrays import Floats, Keys
from rankreg._utils.checks import flag, number
from rankreg._utils.precision import common_precision
from rankreg.data.values import keys, kind_of, order_conflict
from rankreg.errors import DataError, warn
from rankreg.rank_sets.inputs import as_series, finite


@explains_misuse
def irank(
    x: Any,
    *,
    omega: float = 0,
    increasing: bool = False,
    against: Any = None,
    weights: Any = None,
    frequency: Any = None,
) -> Any:
    """Return ranks from 1 to n. By default the largest value is first, as in a league table.

    These are the defaults of R's csranks. ``r()`` in a formula has the opposite of both.

    Parameters
    ----------
    x : sequence or Series
        Numbers, dates or ordered categories, with none missing.
    omega : float
        Ties get their smallest rank at 0, their mid-rank at 0.5 and their largest at 1.
    increasing : bool
        Give the smallest value rank 1.
    against : sequence or Series, optional
        Rank each value on its own against this sample.
    weights : sequence or Series, optional
        Sampling weights of the sample that is ranked against. They are scaled to a mean of one.
    frequency : sequence or Series, optional
        Whole numbers: how many times each value of that sample counts.

    Returns
    -------
    numpy.ndarray or pandas.Series
        A Series for a Series or a dict. Whole numbers when `omega` is 0 or 1, without weights.

    Examples
    --------
    >>> irank([3, 7, 7, 10]).tolist()
    [4, 2, 2, 1]
    >>> irank([5, 7], omega=1, increasing=True, against=[3, 7, 7, 10]).tolist()
    [1, 3]
    >>> irank([3, 7, 10], frequency=[1, 2, 5]).tolist()
    [8, 6, 1]
    """
    ranks, _ = _ranks(x, omega, increasing, against, weights, frequency)
    return ranks


def _ranks(
    x: Any, omega: Any, increasing: Any, against: Any, weights: Any, frequency: Any
) -> tuple[Any, float]:
    """Return the ranks of `irank`, and the size of the sample that is ranked against."""
    omega = number(0, 1)("omega", omega)
    increasing = flag("increasing", increasing)
    series = as_series(x, "x")
    reference = series if against is None else as_series(against, "against")
    values, sample = _comparable_keys(series, reference)
    is_labelled = isinstance(x if against is None else against, pd.Series | dict)
    masses, size = _masses(reference.index, is_labelled, weights, frequency)

    order = np.argsort(sample)
    running = np.append(0, np.cumsum(masses[order]))
    running[running == running[-1]] = size  # free of rounding error
    # These are the masses that come before each value, without and with its ties.
    before = running[np.searchsorted(sample[order], values, "left")]
    through = running[np.searchsorted(sample[order], values, "right")]
    if not increasing:
        before, through = size - through, size - before
    ranks = omega * through + (1 - omega) * (before + 1)
    if weights is not None:
        # The 1 is an average row's weight, which can exceed that of a light row at the end.
        ranks = np.where(before < size, np.minimum(ranks, size), ranks)
    elif omega in (0, 1):
        ranks = ranks.astype(np.int64)
    if isinstance(x, pd.Series | dict):
        return pd.Series(ranks, series.index, name="rank"), size
    return ranks, size


def _comparable_keys(series: pd.Series, reference: pd.Series) -> tuple[Keys, Keys]:
    """Return the values to be ranked, and those they are ranked against, on one numeric scale."""
    if not len(reference):
        raise DataError("there are no values to rank against")
    if (kind_of(series) == "dates") != (kind_of(reference) == "dates"):
        raise DataError(f"x holds {kind_of(series)}, but against holds {kind_of(reference)}")
    conflict = order_conflict("x", series, reference)
    if conflict:
        warn(f"The ranks follow the order of against=: {conflict} there.")
    is_ordered = kind_of(reference) == "categories" and reference.cat.ordered
    order = reference.cat.categories if is_ordered else None
    return common_precision(keys(series, "x", order), keys(reference, "against", order))


def _masses(
    labels: pd.Index, is_labelled: bool, weights: Any, frequency: Any
) -> tuple[Floats, float]:
    """Return the mass of each value that is ranked against, and the size of that sample.

    The size adds up the frequencies of the values that have any weight. A mass is a weight times a
    frequency, scaled so that the masses sum to the size.
    """
    frequency = _per_value(frequency, "frequency", labels, is_labelled)
    if np.any(frequency < 0) or np.any(frequency % 1):
        raise DataError("frequency= must hold whole numbers from 0. For others, use weights=.")
    weights = _per_value(weights, "weights", labels, is_labelled)
    if np.any(weights < 0):
        raise DataError("weights= must not be negative")
    masses = weights * frequency
    if not masses.any():
        raise DataError("every weight or frequency is zero, so there is nothing to rank against")
    size = float(frequency[masses > 0].sum())
    return masses * (size / masses.sum()), size


def _per_value(values: Any, name: str, labels: pd.Index, is_labelled: bool) -> Floats:
    """Return the argument `name` as one number for each of the sample's `labels`, or ones.

    They are paired by label if the user gave labels to both, and otherwise by position.
    """
    if values is None:
        return np.ones(len(labels))
    series = finite(values, name)
    if len(series) != len(labels):
        raise DataError(
            f"{name}= has {len(series):,} values, and the sample that is ranked against has "
            f"{len(labels):,}"
        )
    if is_labelled and isinstance(values, pd.Series | dict) and not series.index.equals(labels):
        if not series.index.is_unique or not labels.isin(series.index).all():
            raise DataError(
                f"the labels of {name}= do not match. To pair them by position, pass an array."
            )
        series = series.reindex(labels)
    return np.asarray(series, dtype=float)


@explains_misuse
def frank(
    x: Any,
    *,
    omega: float = 0,
    increasing: bool = False,
    against: Any = None,
    weights: Any = None,
    frequency: Any = None,
) -> Any:
    """Return `irank` divided by the size of the sample that it ranks against.

    Examples
    --------
    >>> frank([3, 7, 7, 10], omega=1, increasing=True).tolist()
    [0.25, 0.75, 0.75, 1.0]
    """
    ranks, size = _ranks(x, omega, increasing, against, weights, frequency)
    return ranks / size
