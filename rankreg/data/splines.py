"""bs() and ns(), with the knots and the columns that R's splines package gives them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import flag, integer_between, number
from rankreg.data.bases import MAX_DEGREE, basis_frame
from rankreg.data.learning import Learning, Observed
from rankreg.errors import DataError
from rankreg.plan.constants import as_tuple

MAX_DF = 100
"""The most columns, or inner knots, of a spline. A larger number is almost surely a slip."""


def bs(
    x: pd.Series, learning: Learning, degree: int = 3, intercept: bool = False, **settings: Any
) -> pd.DataFrame:
    """Return a basis of B-splines. The other `settings` place the knots."""
    degree = integer_between(1, MAX_DEGREE)("degree", degree)
    intercept = flag("intercept", intercept)
    knots = learning.once(lambda: _knots(x, learning, degree + intercept, **settings))
    return basis_frame(x, _b_splines(knots, degree, intercept))


def ns(x: pd.Series, learning: Learning, intercept: bool = False, **settings: Any) -> pd.DataFrame:
    """Return a basis of natural splines: cubic ones with no curvature at the two boundaries."""
    fewest = 1 + flag("intercept", intercept)
    knots = learning.once(lambda: _knots(x, learning, fewest, **settings))
    boundaries = knots[[0, -1]]
    cubic = _b_splines(knots, 3, intercept)
    # All but the first two columns of Q span the combinations with zero curvature at both ends.
    q, _ = np.linalg.qr(cubic(boundaries, nu=2).T, mode="complete")
    spline = BSpline(cubic.t, cubic.c @ q[:, 2:], 3)

    def columns(values: Floats) -> Floats:
        # Beyond the boundaries, each column goes on as a straight line.
        inside = values.clip(boundaries[0], boundaries[1])
        return np.asarray(spline(inside) + (values - inside)[:, None] * spline(inside, nu=1))

    return basis_frame(x, columns)


def _b_splines(knots: Floats, degree: int, intercept: bool) -> BSpline:
    """Return a function that gives the B-splines, less the first unless `intercept` is set."""
    columns = np.eye(len(knots) + degree - 1)
    return BSpline(np.pad(knots, degree, "edge"), columns if intercept else columns[:, 1:], degree)


def _knots(
    x: pd.Series,
    learning: Learning,
    fewest: int,
    df: Any = None,
    knots: Any = None,
    boundary_knots: Any = None,
) -> Floats:
    """Return the knots, boundaries included. The basis has `fewest` columns with no inner knot."""
    if df is not None and knots is not None:
        raise DataError("df= and knots= both set the knots. Keep one.")
    observed = learning.observed(x)
    ends = [observed.values.min(), observed.values.max()]
    if boundary_knots is not None:
        ends = sorted(number()("Boundary.knots", end) for end in as_tuple(boundary_knots))
    inside = (observed.values >= ends[0]) & (observed.values <= ends[-1])
    if len(ends) != 2 or ends[0] == ends[1] or not inside.any():
        raise DataError(f"a spline needs two different boundaries, with {x.name} between them")
    if knots is None:
        count = integer_between(fewest, MAX_DF)("df", fewest if df is None else df) - fewest
        levels = np.linspace(0, 1, count + 2)[1:-1]
        inner = Observed(observed.values[inside], observed.frequency[inside]).quantiles(levels)
    else:
        inner = np.sort([number()("knots", knot) for knot in as_tuple(knots)])
    if len(inner) > MAX_DF or np.any((inner < ends[0]) | (inner > ends[1])):
        raise DataError(
            f"a spline needs at most {MAX_DF} knots, inside the range of {x.name}. Change knots=."
        )
    # Tied quantiles stay as repeated knots. One on a boundary would give a useless column, so it
    # moves an eighth of the way to the next knot.
    distinct = np.unique([*ends, *inner])
    inner[inner == ends[0]] += (distinct[1] - ends[0]) / 8
    inner[inner == ends[1]] -= (ends[1] - distinct[-2]) / 8
    return np.array([ends[0], *inner, ends[1]])
