"""Standard errors that the second step can compute, but that should not be trusted."""

import numpy as np

from rankreg.arrays import Floats, Ints
from rankreg.design.matrix import MatrixSpec
from rankreg.design.variables import Variables
from rankreg.errors import count, listing


def thin_levels(spec: MatrixSpec, variables: Variables, clusters: Ints | None) -> list[str]:
    """Name the levels that lie in one row or cluster. Their own residuals then sum to zero."""
    thin = []
    units = np.arange(variables.rows) if clusters is None else clusters
    for node, factor in spec.factors.items():
        if factor.levels:
            codes = factor.levels.encode(variables.series(node), factor.label)
            one_unit = np.zeros(factor.width, dtype=np.intp)
            one_unit[codes] = units
            others = np.bincount(codes, units != one_unit[codes])
            thin += [
                f"{factor.label}[{factor.levels.label(i)}]" for i in np.flatnonzero(others == 0)
            ]
    if not thin:
        return []
    return [
        f"These levels each lie in one {'row' if clusters is None else 'cluster'}, so the standard "
        f"errors of their own effects are not valid: {listing(thin, 5)}. Other slopes are fine."
    ]


def crowded(columns: int, rows: int, clustered: bool) -> list[str]:
    if clustered or columns < 10 or columns < 0.1 * rows:
        return []
    return [
        f"With {count(columns, 'coefficient')} for {count(rows, 'row')}, the standard errors may "
        f"be {1 - np.sqrt(1 - columns / rows):.0%} too small. If most are the dummies of one "
        "category, pass it as cluster=."
    ]


def exact_fit(outcome: Floats, residuals: Floats) -> list[str]:
    if np.abs(residuals).max() > 1e-10 * np.ptp(outcome):
        return []
    return [
        "The regressors give the outcome exactly, so the standard errors and tests mean nothing."
    ]
