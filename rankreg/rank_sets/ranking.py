"""irank() and frank(): ranks of a plain sequence (the csranks paper, equations 1 to 3)."""

from typing import Any

import numpy as np
import pandas as pd

from rankreg.arguments import explains_misuse
from rankreg.checks import flag, number
from rankreg.data.values import keys, kind_of
from rankreg.errors import DataError
from rankreg.precision import common_precision
from rankreg.rank_sets.inputs import as_series


@explains_misuse
def irank(x: Any, *, omega: float = 0, increasing: bool = False, against: Any = None) -> Any:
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

    Returns
    -------
    numpy.ndarray or pandas.Series
        A Series for a Series or a dict. Whole numbers when `omega` is 0 or 1.

    Examples
    --------
    >>> irank([3, 7, 7, 10]).tolist()
    [4, 2, 2, 1]
    >>> irank([5, 7], omega=1, increasing=True, against=[3, 7, 7, 10]).tolist()
    [1, 3]
    """
    omega, increasing = number(0, 1)("omega", omega), flag("increasing", increasing)
    own = as_series(x, "x")
    reference = own if against is None else as_series(against, "against")
    if not len(reference):
        raise DataError("there are no values to rank against")
    if (kind_of(own) == "dates") != (kind_of(reference) == "dates"):
        raise DataError(f"x holds {kind_of(own)}, but against holds {kind_of(reference)}")
    is_ordered = kind_of(reference) == "categories" and reference.cat.ordered
    order = reference.cat.categories if is_ordered else None
    values, sample = common_precision(keys(own, "x", order), keys(reference, "against", order))
    sample = np.sort(sample)
    before, through = (np.searchsorted(sample, values, side) for side in ("left", "right"))
    if not increasing:
        before, through = len(sample) - through, len(sample) - before
    ranks = omega * through + (1 - omega) * (before + 1)
    ranks = ranks.astype(np.int64) if omega in (0, 1) else ranks
    return pd.Series(ranks, own.index, name="rank") if isinstance(x, pd.Series | dict) else ranks


@explains_misuse
def frank(x: Any, *, omega: float = 0, increasing: bool = False, against: Any = None) -> Any:
    """Return `irank` divided by the size of the sample that it ranks against.

    Examples
    --------
    >>> frank([3, 7, 7, 10], omega=1, increasing=True).tolist()
    [0.25, 0.75, 0.75, 1.0]
    """
    ranks = irank(x, omega=omega, increasing=increasing, against=against)
    return ranks / len(x if against is None else against)
