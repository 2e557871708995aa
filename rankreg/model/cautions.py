"""Numbers that the second step can compute, but that need a word of caution."""

import numpy as np

from rankreg.arrays import Floats, Ints
from rankreg.design.cells import Cells
from rankreg.design.matrix import MatrixSpec
from rankreg.design.variables import Variables
from rankreg.errors import Degenerate, count, listing
from rankreg.formula.terms import term_text
from rankreg.formula.tree import Marker
from rankreg.model.base import Measure
from rankreg.model.right_side import RightSide
from rankreg.statistic import Ranked

_FEW_TREATED = 5


def thin_levels(spec: MatrixSpec, variables: Variables, clusters: Ints | None) -> list[str]:
    """Name the levels that lie in one row or cluster. Their own residuals then sum to zero."""
    terms, levels = [], list[str]()
    units = np.arange(variables.rows) if clusters is None else clusters
    for term in spec.terms:
        categories = [node for node in term if spec.factors[node].levels]
        if spec.term_width(tuple(categories)) <= 2:  # thin_indicators has these
            continue
        cells = Cells.of(categories, variables)
        one_unit = np.zeros(len(cells), dtype=np.intp)
        one_unit[cells.codes] = units
        elsewhere = np.bincount(cells.codes, units != one_unit[cells.codes])
        if len(thin := np.flatnonzero(elsewhere == 0)):
            terms.append(term_text(term))
            levels += [f"({cells.name(cell)})" for cell in thin]
    if not terms:
        return []
    return [
        f"These levels each lie in one {'row' if clusters is None else 'cluster'}: "
        f"{listing(dict.fromkeys(levels), 3)}. So the standard errors and tests of their own "
        f"effects, in {listing(terms)}, are not valid. The slopes of other terms are fine."
    ]


def thin_indicators(spec: MatrixSpec, variables: Variables, clusters: Ints | None) -> list[str]:
    """Warn of a two-valued regressor, such as a treatment, with one value in very few units."""
    warnings = []
    for node, factor in spec.factors.items():
        if isinstance(node, Marker) or factor.basis or factor.width > 2:
            continue
        values = variables.series(node)
        if values.iloc[:100].nunique() > 2 or values.nunique() != 2:
            continue
        first = (values == values.iloc[0]).to_numpy(dtype=bool)
        sides = [
            s.sum() if clusters is None else len(np.unique(clusters[s])) for s in (first, ~first)
        ]
        if min(sides) <= (1 if clusters is None else _FEW_TREATED):
            warnings.append(
                f"One value of {factor.label} occurs in only "
                f"{count(min(sides), 'row' if clusters is None else 'cluster')}, so the standard "
                "error of its effect can be far too small."
            )
    return warnings


def ties(ranked: Ranked, coefficients: Measure, right: RightSide, se: Floats) -> list[str]:
    """Say so if the rule for ties moves a slope by more than its standard error."""
    if not any(ranks.ties.tied_rows() for ranks in ranked.stages):
        return []
    try:
        slopes = np.array(
            [coefficients.statistic(ranked.with_omega(w)).values for w in (0, 0.5, 1)]
        )
    except Degenerate:
        return []
    is_slope = right.regressors.ranked_columns()
    # Without a ranked regressor, the slopes are those of the plain regressors.
    is_slope = is_slope if is_slope.any() else np.array([bool(c.parts) for c in right.columns.kept])
    moves = np.ptp(slopes, axis=0) * is_slope / np.maximum(se, 1e-8)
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
    if np.abs(residuals).max() > 1e-10 * np.ptp(outcome):
        return []
    return [
        "The regressors give the outcome exactly, so the standard errors and tests mean nothing."
    ]
