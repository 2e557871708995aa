"""Predictions for new rows, which are ranked against the fitted sample."""

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.data.evaluate import columns_of
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.design.absorption import summed_effects
from rankreg.design.identification import check_identified
from rankreg.design.layout import offset
from rankreg.errors import count
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Imputed, markers_in
from rankreg.model.ranked import RankedModel
from rankreg.plan.specification import data_needed


def predict(model: RankedModel, table: Table) -> tuple[Floats, list[str]]:
    """Return a prediction for each row, and a description of the rows that have none."""
    plan, states, factors = model.plan, model.variables.states, factors_of(model.plan.terms)
    nodes, markers = (
        data_needed([*factors, *plan.offsets, *factors_of(plan.absorbed)]),
        markers_in(*factors),
    )
    staged = [
        node for stage in plan.stages if stage.marker in markers for node in stage.variables()
    ]
    imputed = [name for name in columns_of(nodes + staged) if isinstance(name, Imputed)]
    if model.imputer and imputed:
        table = model.imputer.fill(table)
    rows, problems = model.variables.usable_rows(table, nodes + staged, plan.options.missing)
    for unfit in model.inestimable:
        if len(rows):
            groups = unfit.groups.locate(Variables.of(table, unfit.groups.nodes, rows, states))
            if (lost := unfit.which[groups]).any():
                problems.append(f"{count(lost.sum(), 'row')} in groups that the fit left out")
            rows = rows[~lost]
    result = np.full(len(table.index), np.nan)
    if len(rows):
        new = Variables.of(table, nodes, rows, states)
        inputs = [
            stage.scale * source.rank_new(stage.ranks, table, rows)
            if source.planned.marker in markers
            else np.empty(0)
            for source, stage in zip(model.sources, model.distributions.stages, strict=True)
        ]
        inputs += [table.column(name.name).to_numpy()[rows] for name in imputed]
        matrix, columns = model.layout.all_regressors(plan, new).at(inputs), model.layout.columns
        if plan.absorbed:
            levels = [own.locate(new) for own in model.layout.absorbed]
            check_identified(
                model.layout, model.fit.absorption, model.all_columns(), matrix, levels
            )
            result[rows] = model.fit.predict(columns.selection.apply(matrix))
            result[rows] += summed_effects(model.fit.effects, levels)
        else:
            result[rows] = model.fit.predict(columns.reduce(matrix))
        result[rows] += offset(plan, new)
    return result, problems
