"""The design of a model with some of its controls set to the same value in every row."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from rankreg._utils.checks import number
from rankreg.data.evaluate import columns_of
from rankreg.data.variables import Variables
from rankreg.design.design import Design
from rankreg.design.identification import check_identified
from rankreg.design.layout import offset
from rankreg.errors import FormulaError, hint
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Derived, Node
from rankreg.model.ranked import RankedModel
from rankreg.plan.specification import data_needed


def at_fixed_covariates(
    model: RankedModel, stage: int, covariates: Mapping[str, Any]
) -> tuple[Design, dict[int, float]]:
    """Return the design with some controls held fixed, and the fixed ranks by their stage.

    `stage` is that of the regressor whose rank varies. `covariates` gives values to columns of the
    data, and to other ranked regressors by their labels, such as "r(mother)".
    """
    plan = model.plan
    other_stages = {
        plan.stages[other].label: other for other in model.layout.groups if other != stage
    }
    ranks = {
        other_stages[name]: number(0, plan.options.scale)(name, value)
        for name, value in covariates.items()
        if name in other_stages
    }
    columns = {name: value for name, value in covariates.items() if name not in other_stages}
    if not columns:
        return model.layout.design, ranks
    nodes = data_needed([*factors_of(plan.terms), *plan.offsets])
    controls = [name.name for name in columns_of(nodes) if not isinstance(name, Derived)]
    for name in columns:
        _check_name(model, stage, name, [*controls, *other_stages])
    return _design_at(model, nodes, columns), ranks


def _design_at(model: RankedModel, nodes: list[Node], columns: Mapping[str, Any]) -> Design:
    """Build the design again from the variables `nodes`, with each of `columns` at one value."""
    plan = model.plan
    layout = model.layout
    rows = pd.RangeIndex(len(model.table.index))
    table = model.table.with_columns(
        {name: pd.Series(value, rows) for name, value in columns.items()}
    )
    positions = model.rows.positions[model.rows.regressed]
    variables = Variables.of(table, nodes, positions, model.variables.states)
    regressors = layout.all_regressors(plan, variables)
    if layout.columns.dropped:
        # Both calls raise an error if the new rows break a collinearity that the fitted rows had.
        matrix = regressors.at(model.distributions.inputs)
        if plan.absorbed:
            levels = list(layout.design.absorbed)
            check_identified(layout, model.fit.absorption, model.all_columns(), matrix, levels)
        else:
            layout.columns.reduce(matrix)
    kept = regressors.select(layout.columns.selection.kept)
    return replace(layout.design, regressors=kept, offset=offset(plan, variables))


def _check_name(model: RankedModel, stage: int, name: str, choices: list[str]) -> None:
    """Raise a FormulaError unless `name` is among the `choices` and can be held fixed."""
    plan = model.plan
    refusal = f"covariates= cannot hold {name!r} fixed:"
    if any(name in node.columns() for node in model.layout.groups[stage].nodes):
        raise FormulaError(f"{refusal} it defines the groups, each of which gets its own value")
    if any(name in node.columns() for node in factors_of(plan.absorbed)):
        raise FormulaError(f"{refusal} its effects are absorbed. Write C({name}) for fe({name}).")
    if name not in choices:
        cure = hint(name, choices) if choices else "There is none."
        raise FormulaError(f"{refusal} it is no control. {cure}")
