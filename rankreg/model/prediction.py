"""Predictions for new rows, which are ranked against the fitted sample."""

import numpy as np

from rankreg.arrays import Floats
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.design.layout import offset
from rankreg.errors import count
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Marker
from rankreg.model.ranked import RankedModel


def predict(model: RankedModel, table: Table) -> tuple[Floats, list[str]]:
    """Return a prediction for each row, and a description of the rows that have none."""
    plan, states, factors = model.plan, model.variables.states, factors_of(model.plan.terms)
    nodes = [node for node in (*factors, *plan.offsets) if not isinstance(node, Marker)]
    nodes += [n for stage in plan.stages if stage.marker in factors for n in stage.variables()]
    rows, problems = model.variables.usable_rows(table, nodes, plan.options.missing)
    for unfit in model.unfit:
        if len(rows):
            groups = unfit.groups.locate(Variables.of(table, unfit.groups.nodes, rows, states))
            if (lost := unfit.which[groups]).any():
                problems.append(f"{count(lost.sum(), 'row')} in groups that the fit left out")
            rows = rows[~lost]
    result = np.full(len(table.index), np.nan)
    if len(rows):
        new = Variables.of(table, nodes, rows, states)
        ranks = [
            source.rank_new(stage.ranks, new) if source.planned.marker in factors else np.empty(0)
            for source, stage in zip(model.sources, model.distributions.stages, strict=True)
        ]
        result[rows] = model.fit.predict(model.layout.matrix(plan, new, ranks)) + offset(plan, new)
    return result, problems
