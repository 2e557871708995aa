"""scale(), center() and poly(), which learn from the fitted sample and treat new rows alike.

A basis is a set of columns that one variable is expanded into, such as its powers.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import flag, integer_between, number
from rankreg.data.learning import Learning, Observed
from rankreg.data.values import numbers
from rankreg.errors import DataError

MAX_DEGREE = 20
"""The highest degree of a polynomial or a spline. A larger one is almost surely a slip."""


def basis_frame(x: pd.Series, columns: Callable[[Floats], Any]) -> pd.DataFrame:
    """Return the basis that `columns` computes from x, with missing rows where x is missing."""
    values = numbers(x, str(x.name))
    is_known = np.isfinite(values)
    matrix = np.asarray(columns(np.where(is_known, values, 0)))
    return pd.DataFrame(np.where(is_known[:, None], matrix, np.nan))


def scale(x: pd.Series, learning: Learning, center: Any = True, scale: Any = True) -> pd.Series:
    """Return (x - center) / scale. As in R, each is a number, TRUE to estimate it, or FALSE."""

    def learn() -> tuple[float, float]:
        observed = learning.observed(x)
        middle = _setting("center", center, if_true=observed.mean(), if_false=0)
        spread = _setting("scale", scale, if_true=observed.sd(middle), if_false=1)
        return middle, spread

    middle, spread = learning.once(learn)
    if spread == 0:
        raise DataError(f"{x.name} is constant, so it cannot be scaled. Remove it.")
    return pd.Series((numbers(x, str(x.name)) - middle) / spread)


def _setting(name: str, value: Any, if_true: float, if_false: float) -> float:
    if isinstance(value, bool):
        return if_true if value else if_false
    return float(number()(name, value))


def center(x: pd.Series, learning: Learning) -> pd.Series:
    return scale(x, learning, scale=False)


def poly(x: pd.Series, learning: Learning, degree: int = 1, raw: bool = False) -> pd.DataFrame:
    """Return polynomials in x of degree 1 to `degree`: orthonormal ones, or the powers if `raw`."""
    degree = integer_between(1, MAX_DEGREE)("degree", degree)
    if flag("raw", raw):
        return basis_frame(x, lambda values: np.vander(values, degree + 1, increasing=True)[:, 1:])
    steps = learning.once(lambda: _recurrence(learning.observed(x), degree, str(x.name)))

    def columns(values: Floats) -> Floats:
        previous = np.zeros(len(values))
        current = np.full(len(values), 1 / steps[0].norm)
        polynomials = []
        for last_step, step in pairwise(steps):
            following = ((values - step.shift) * current - last_step.norm * previous) / step.norm
            polynomials.append(following)
            previous, current = current, following
        return np.column_stack(polynomials)

    return basis_frame(x, columns)


class _Step(NamedTuple):
    """The a[k] and b[k] in the recurrence p[k] = ((x - a[k]) p[k-1] - b[k-1] p[k-2]) / b[k]."""

    shift: float
    norm: float


def _recurrence(observed: Observed, degree: int, name: str) -> list[_Step]:
    """Return the steps, for degree 0 and up, that make polynomials orthonormal in the sample.

    These are the polynomials of R's poly().
    """
    x = observed.values
    frequency = observed.frequency
    if len(np.unique(x)) <= degree:
        raise DataError(f"{name} has too few distinct values for degree {degree}. Lower it.")
    norm = float(np.sqrt(frequency.sum()))
    steps = [_Step(shift=0.0, norm=norm)]
    previous = np.zeros(len(x))
    current = np.full(len(x), 1 / norm)
    for _ in range(degree):
        shift = float(frequency @ (x * current**2))
        unscaled = (x - shift) * current - norm * previous
        norm = float(np.sqrt(frequency @ unscaled**2))
        steps.append(_Step(shift, norm))
        previous, current = current, unscaled / norm
    return steps
