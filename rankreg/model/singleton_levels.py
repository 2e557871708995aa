"""Levels that lie in a single row or cluster, and the coefficients that rest on them.

The residuals of such a level sum to zero, so its noise leaves no trace in any variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask, generator
from rankreg.data.cells import Cells
from rankreg.data.variables import Variables
from rankreg.design.design import Design, Outcome
from rankreg.design.layout import Layout
from rankreg.design.matrix import Factor
from rankreg.estimators.group_lines import least_squares
from rankreg.formula.tree import Marker, Node
from rankreg.plan.plan import Plan
from rankreg.ranks.stage import Ranked

_NEGLIGIBLE = 1e-7
"""Below this share of the shift, a residual or a coefficient's part is taken for rounding error."""


@dataclass(frozen=True)
class SingletonLevels:
    """The levels that lie in a single row or cluster."""

    names: tuple[str, ...]
    coefficients: Mask
    """Marks the coefficients that rest on such a level, and so have no standard error."""


def in_one_unit(cells: Cells, clusters: Sequence[Ints]) -> Mask:
    """Mark the cells that have a single row or, with clusters, lie in a single cluster."""
    if not clusters:
        return np.asarray(cells.sizes() == 1)
    return np.asarray(np.any([cells.constant(codes) for codes in clusters], axis=0))


@dataclass(frozen=True)
class Shift:
    """An outcome that is zero outside the singleton levels of one term."""

    cells: Cells
    amounts: Floats
    """The size of the shift in each of the term's levels."""
    numeric: tuple[Node, ...]
    """The term's numeric factors, by which the amounts are multiplied."""

    def in_rows(self, codes: Ints, plan: Plan, variables: Variables, ranked: Ranked) -> Floats:
        """Return the shift in rows whose levels are `codes`."""
        values = self.amounts[codes]
        for node in self.numeric:
            values *= _numeric_factor(node, plan, variables, ranked)
        return values


def singleton_levels(
    plan: Plan,
    layout: Layout,
    variables: Variables,
    ranked: Ranked,
    clusters: Sequence[Ints],
    moved_by: Callable[[Shift], Mask | None] | None = None,
) -> SingletonLevels:
    """Find the singleton levels of every term, and the coefficients that rest on them.

    A shift in the outcome of those levels is regressed on the design. If the fit is exact, then
    their noise goes wholly into the coefficients that moved, and none into the residuals.
    A fit by blocks passes its own `moved_by`, which runs that regression in the whole table.
    """
    moved_by = moved_by or partial(_moved_by, plan, layout.design, variables, ranked)
    spec = layout.columns.spec
    affected = np.zeros(len(layout.columns.kept), dtype=bool)
    names: list[str] = []
    for term in spec.terms:
        categories = [
            node
            for node in term
            if spec.factors[node].levels or is_two_valued(spec.factors[node], variables)
        ]
        if not categories:
            continue
        cells = Cells.of(categories, variables)
        is_singleton = in_one_unit(cells, clusters)
        if not is_singleton.any():
            continue
        # Each level gets a random amount, so that the shifts cannot cancel in any coefficient.
        amounts = is_singleton * generator(0, "shifts").uniform(1, 2, len(is_singleton))
        numeric = tuple(node for node in term if node not in categories)
        moved = moved_by(Shift(cells, amounts, numeric))
        if moved is not None:
            affected |= moved
            names += [f"({cells.name(cell)})" for cell in np.flatnonzero(is_singleton)]
    return SingletonLevels(tuple(dict.fromkeys(names)), affected)


def _moved_by(
    plan: Plan, design: Design, variables: Variables, ranked: Ranked, shift: Shift
) -> Mask | None:
    """Mark the coefficients that a shift moves, or return None if it leaves a residual."""
    values = shift.in_rows(shift.cells.codes, plan, variables, ranked)
    fit = least_squares(replace(design, outcome=Outcome(values)))(ranked)
    if np.abs(fit.residuals).max() >= _NEGLIGIBLE * np.abs(values).max():
        return None
    columns = fit.net_regressors
    contributions = np.abs(fit.solution) * np.sqrt(ranked.weights @ (columns * columns))
    return np.asarray(contributions > _NEGLIGIBLE * np.sqrt(ranked.weights @ values**2))


def _numeric_factor(node: Node, plan: Plan, variables: Variables, ranked: Ranked) -> Floats:
    """Return a numeric factor's value in each row. Of several columns, the first is taken."""
    if isinstance(node, Marker):
        markers = [stage.marker for stage in plan.stages]
        return ranked.inputs[markers.index(node)]
    return np.asarray(pd.DataFrame(variables.values[node]).iloc[:, 0].to_numpy(dtype=float))


def is_two_valued(factor: Factor, variables: Variables) -> bool:
    """Say whether a factor takes exactly two values, and so acts as a dummy."""
    if isinstance(factor.node, Marker) or factor.basis or factor.width > 2:
        return False
    values = variables.series(factor.node)
    # The first rows rule out most variables, without a pass over all the others.
    return bool(values.iloc[:100].nunique() <= 2 and values.nunique() == 2)
