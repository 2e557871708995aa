"""Predictions for new rows, which are ranked against the fitted sample."""

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg.data.evaluate import columns_of
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.design.absorption import summed_effects
from rankreg.design.identification import check_identified
from rankreg.design.layout import offset
from rankreg.errors import count
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Imputed, Node, markers_in
from rankreg.model.ranked import RankedModel
from rankreg.plan.plan import Plan
from rankreg.plan.specification import data_needed


def predict(model: RankedModel, table: Table) -> tuple[Floats, list[str]]:
    """Return a prediction for each row, and a description of the rows that have none (NaN)."""
    plan = model.plan
    design_nodes, needed = needed_nodes(plan)
    imputed = [name for name in columns_of(needed) if isinstance(name, Imputed)]
    if model.imputer and imputed:
        table = model.imputer.fill(table)
    rows, problems = _predictable_rows(model, table, needed)
    result = np.full(len(table.index), np.nan)
    if len(rows):
        variables = Variables.of(table, design_nodes, rows, model.variables.states)
        inputs = _new_ranks(model, table, rows)
        inputs += [table.column(name.name).to_numpy()[rows] for name in imputed]
        result[rows] = _linear_prediction(model, variables, inputs)
        result[rows] += offset(plan, variables)
    return result, problems


def needed_nodes(plan: Plan) -> tuple[list[Node], list[Node]]:
    """Return the expressions that the design needs in new rows, and all that a prediction needs."""
    factors = factors_of(plan.terms)
    design_nodes = data_needed([*factors, *plan.offsets, *factors_of(plan.absorbed)])
    markers = markers_in(*factors)
    ranking_nodes = [
        node for stage in plan.stages if stage.marker in markers for node in stage.variables()
    ]
    return design_nodes, design_nodes + ranking_nodes


def _predictable_rows(
    model: RankedModel, table: Table, needed: list[Node]
) -> tuple[Ints, list[str]]:
    """Return the complete rows that lie in fitted groups, and a description of the others."""
    rows, problems = model.variables.usable_rows(table, needed, model.plan.options.missing)
    for inestimable in model.inestimable:
        if not len(rows):
            break
        groups = inestimable.groups
        codes = groups.locate(Variables.of(table, groups.nodes, rows, model.variables.states))
        is_left_out = inestimable.which[codes]
        if is_left_out.any():
            problems.append(f"{count(is_left_out.sum(), 'row')} in groups that the fit left out")
        rows = rows[~is_left_out]
    return rows, problems


def _new_ranks(model: RankedModel, table: Table, rows: Ints) -> list[Floats]:
    """Return the new rows' ranks for each stage. A stage that no regressor uses gets none."""
    markers = markers_in(*factors_of(model.plan.terms))
    ranks = []
    for source, stage in zip(model.sources, model.distributions.stages, strict=True):
        if source.planned.marker in markers:
            ranks.append(stage.scale * source.rank_new(stage.ranks, table, rows))
        else:
            ranks.append(np.empty(0))
    return ranks


def _linear_prediction(model: RankedModel, variables: Variables, inputs: list[Floats]) -> Floats:
    """Return the regressors times their coefficients, plus any fixed effects, for new rows."""
    layout = model.layout
    matrix = layout.all_regressors(model.plan, variables).at(inputs)
    if not model.plan.absorbed:
        return model.fit.predict(layout.columns.reduce(matrix))
    levels = [factor.locate(variables) for factor in layout.absorbed]
    check_identified(layout, model.fit.absorption, model.all_columns(), matrix, levels)
    prediction = model.fit.predict(layout.columns.selection.apply(matrix))
    prediction += summed_effects(model.fit.effects, levels)
    return prediction
