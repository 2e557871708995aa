"""Levels that lie in a single row or cluster, and the coefficients that rest on them.

The residuals of such a level sum to zero, so its noise leaves no trace in any variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Ints, Mask, generator
from rankreg.data.cells import Cells
from rankreg.data.variables import Variables
from rankreg.design.design import Outcome
from rankreg.design.layout import Layout
from rankreg.design.matrix import Factor
from rankreg.estimators.least_squares import LeastSquares
from rankreg.formula.tree import Marker
from rankreg.plan.plan import Plan
from rankreg.ranks.stage import Ranked


@dataclass(frozen=True)
class SingletonLevels:
    names: tuple[str, ...]
    coefficients: Mask


def in_one_unit(cells: Cells, clusters: Sequence[Ints]) -> Mask:
    """Mark the cells that have a single row or, with clusters, lie in a single cluster."""
    if not clusters:
        return np.asarray(cells.sizes() == 1)
    return np.asarray(np.any([cells.constant(codes) for codes in clusters], axis=0))


def singleton_levels(
    plan: Plan, layout: Layout, variables: Variables, ranked: Ranked, clusters: Sequence[Ints]
) -> SingletonLevels:
    spec, withheld = layout.columns.spec, np.zeros(len(layout.columns.kept), dtype=bool)
    levels: list[str] = []
    for term in spec.terms:
        nodes = [
            n for n in term if spec.factors[n].levels or is_two_valued(spec.factors[n], variables)
        ]
        if (
            not nodes
            or not (lone := in_one_unit(cells := Cells.of(nodes, variables), clusters)).any()
        ):
            continue
        # Shift each lone level by its own amount, and see which coefficients take that up.
        shift = (lone * generator(0, "shifts").uniform(1, 2, len(lone)))[cells.codes]
        for node in set(term) - set(nodes):
            if isinstance(node, Marker):
                shift *= ranked.inputs[[stage.marker for stage in plan.stages].index(node)]
            else:
                shift *= pd.DataFrame(variables.values[node]).iloc[:, 0].to_numpy(dtype=float)
        fit = LeastSquares(replace(layout.design, outcome=Outcome(shift)))(ranked)
        if np.abs(fit.residuals).max() < 1e-7 * np.abs(shift).max():
            sizes = np.abs(fit.solution) * np.linalg.norm(fit.upper, axis=0)
            withheld |= sizes > 1e-7 * np.sqrt(ranked.weights @ shift**2)
            levels += [f"({cells.name(cell)})" for cell in np.flatnonzero(lone)]
    return SingletonLevels(tuple(dict.fromkeys(levels)), withheld)


def is_two_valued(factor: Factor, variables: Variables) -> bool:
    if isinstance(factor.node, Marker) or factor.basis or factor.width > 2:
        return False
    values = variables.series(factor.node)
    return bool(values.iloc[:100].nunique() <= 2 and values.nunique() == 2)
