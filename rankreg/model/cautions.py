"""Numbers that the second step can compute, but that need a word of caution."""

import numpy as np
import pandas as pd

from rankreg.arrays import Floats, Ints, Mask, generator
from rankreg.data.cells import Cells
from rankreg.data.variables import Variables
from rankreg.design.matrix import Factor, MatrixSpec
from rankreg.errors import count, listing
from rankreg.estimators.rrr import Regression
from rankreg.formula.tree import Marker
from rankreg.model.base import Measure
from rankreg.model.right_side import RightSide
from rankreg.statistic import Ranked

_FEW_TREATED = 5


def lone_levels(
    right: RightSide, variables: Variables, ranked: Ranked, clusters: Ints | None
) -> tuple[Mask, list[str]]:
    """Find the coefficients that rest on a level with a single row or cluster, and name them.

    The residuals of such a level sum to zero, so its noise leaves no trace in any variance.
    """
    spec, withheld = right.columns.spec, np.zeros(len(right.columns.kept), dtype=bool)
    units, levels = np.arange(variables.rows) if clusters is None else clusters, list[str]()
    for term in spec.terms:
        nodes = [
            n for n in term if spec.factors[n].levels or _two_valued(spec.factors[n], variables)
        ]
        if not nodes or not (lone := (cells := Cells.of(nodes, variables)).constant(units)).any():
            continue
        # Shift each lone level by its own amount, and see which coefficients take that up.
        shift = (lone * generator(0, "shifts").uniform(1, 2, len(lone)))[cells.codes]
        for node in set(term) - set(nodes):
            if not isinstance(node, Marker):
                shift *= pd.DataFrame(variables.values[node]).iloc[:, 0].to_numpy(dtype=float)
        fit = Regression(right.regressors, shift)(ranked)
        if np.abs(fit.residuals).max() < 1e-7 * np.abs(shift).max():
            sizes = np.abs(fit.solution) * np.linalg.norm(fit.upper, axis=0)
            withheld |= sizes > 1e-7 * np.sqrt(ranked.weights @ shift**2)
            levels += [f"({cells.name(cell)})" for cell in np.flatnonzero(lone)]
    if not withheld.any():
        return withheld, []
    names = [right.columns.kept[place].name for place in np.flatnonzero(withheld)]
    return withheld, [
        f"These levels each lie in one {'row' if clusters is None else 'cluster'}: "
        f"{listing(dict.fromkeys(levels), 3)}. So there is no standard error for "
        f"{listing(names, 3)}. The other coefficients are fine."
    ]


def _two_valued(factor: Factor, variables: Variables) -> bool:
    if isinstance(factor.node, Marker) or factor.basis or factor.width > 2:
        return False
    values = variables.series(factor.node)
    return bool(values.iloc[:100].nunique() <= 2 and values.nunique() == 2)


def thin_indicators(spec: MatrixSpec, variables: Variables, clusters: Ints | None) -> list[str]:
    """Warn of a two-valued regressor, such as a treatment, with one value in very few units."""
    warnings = []
    for node, factor in spec.factors.items():
        if clusters is None or not _two_valued(factor, variables):
            continue
        values = variables.series(node)
        first = (values == values.iloc[0]).to_numpy(dtype=bool)
        fewest = min(len(np.unique(clusters[side])) for side in (first, ~first))
        if 1 < fewest <= _FEW_TREATED:
            warnings.append(
                f"One value of {factor.label} occurs in only {fewest} clusters, so the standard "
                "error of its effect can be far too small."
            )
    return warnings


def ties(ranked: Ranked, coefficients: Measure, right: RightSide, se: Floats) -> list[str]:
    """Say so if the rule for ties moves a slope by more than its standard error."""
    if not any(ranks.ties.tied_rows() for ranks in ranked.stages):
        return []
    slopes = np.array([coefficients.statistic(ranked.with_omega(w)).values for w in (0, 0.5, 1)])
    is_slope = right.regressors.ranked_columns()
    # Without a ranked regressor, the slopes are those of the plain regressors.
    is_slope = is_slope if is_slope.any() else np.array([bool(c.parts) for c in right.columns.kept])
    moves = np.nan_to_num(np.ptp(slopes, axis=0) * is_slope / np.maximum(se, 1e-8))
    if moves.max() <= 1:
        return []
    worst = int(moves.argmax())
    low, middle, high = slopes[:, worst]
    return [
        f"Ties matter: {coefficients.index[worst]} is {low:.4g}, {middle:.4g} and {high:.4g} at "
        "omega = 0, 0.5 and 1, a range of more than its standard error. See tie_sensitivity()."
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
    if np.nanmax(np.abs(residuals)) > 1e-10 * np.ptp(outcome):
        return []
    return [
        "The regressors give the outcome exactly, so the standard errors and tests mean nothing."
    ]
