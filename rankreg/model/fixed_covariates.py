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
from rankreg.formula.tree import Derived
from rankreg.model.ranked import RankedModel
from rankreg.plan.specification import data_needed


def at_fixed_covariates(
    model: RankedModel, stage: int, covariates: Mapping[str, Any]
) -> tuple[Design, dict[int, float]]:
    """Return the design at these values, and the ranks among them by their stage."""
    plan, layout = model.plan, model.layout
    others = {plan.stages[own].label: own for own in layout.groups if own != stage}
    ranks = {
        others[name]: number(0, plan.options.scale)(name, value)
        for name, value in covariates.items()
        if name in others
    }
    columns = {name: value for name, value in covariates.items() if name not in others}
    if not columns:
        return layout.design, ranks
    nodes = data_needed([*factors_of(plan.terms), *plan.offsets])
    controls = [name.name for name in columns_of(nodes) if not isinstance(name, Derived)]
    for name in columns:
        _check_name(model, stage, name, [*controls, *others])
    rows = pd.RangeIndex(len(model.table.index))
    table = model.table.with_columns(
        {name: pd.Series(value, rows) for name, value in columns.items()}
    )
    positions = model.rows.positions[model.rows.regressed]
    variables = Variables.of(table, nodes, positions, model.variables.states)
    regressors = layout.all_regressors(plan, variables)
    if layout.columns.dropped:
        matrix = regressors.at(model.distributions.inputs)
        if plan.absorbed:
            levels = list(layout.design.absorbed)
            check_identified(layout, model.fit.absorption, model.all_columns(), matrix, levels)
        else:
            layout.columns.reduce(matrix)
    kept = regressors.select(layout.columns.selection.kept)
    return replace(layout.design, regressors=kept, offset=offset(plan, variables)), ranks


def _check_name(model: RankedModel, stage: int, name: str, choices: list[str]) -> None:
    plan, refusal = model.plan, f"covariates= cannot hold {name!r} fixed:"
    if any(name in node.columns() for node in model.layout.groups[stage].nodes):
        raise FormulaError(f"{refusal} it defines the groups, each of which gets its own value")
    if any(name in node.columns() for node in factors_of(plan.absorbed)):
        raise FormulaError(f"{refusal} its effects are absorbed. Write C({name}) for fe({name}).")
    if name not in choices:
        cure = hint(name, choices) if choices else "There is none."
        raise FormulaError(f"{refusal} it is no control. {cure}")
