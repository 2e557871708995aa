"""A subset= that depends on ranks. Each draw ranks again, and so selects other rows."""

from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Ints
from rankreg.data.levels import Levels, combinations
from rankreg.data.variables import Variables
from rankreg.formula.tree import is_derived
from rankreg.model.ranked import RankedModel, condition_in, estimator_of
from rankreg.plan.rank_functions import has_steps


def with_pool(model: RankedModel) -> RankedModel:
    """Add the model on all rows that a draw could select, where the others have no weight."""
    plan, table, candidates = model.plan, model.table, model.candidates
    if plan.condition is None or not has_steps(plan.condition, plan.is_estimated):
        return model
    rows = replace(candidates, regressed=_possible_rows(model))
    variables = Variables.of(
        table, plan.variables(), rows.positions[rows.regressed], model.variables.states
    )
    layout, ranked = (
        model.layout.in_rows(plan, variables),
        model.distributions.restricted(rows.regressed),
    )
    ranked = replace(ranked, condition=condition_in(plan, table, rows).selects)
    estimator = estimator_of(plan, variables, layout)
    pool = replace(
        model,
        rows=rows,
        variables=variables,
        layout=layout,
        estimator=estimator,
        fit=estimator(ranked),
    )
    return replace(model, pool=pool)


def _possible_rows(model: RankedModel) -> Ints:
    """Return the complete rows that the fitted columns and groups can describe."""
    plan, table, candidates, fitted = model.plan, model.table, model.candidates, model.variables
    places = np.arange(len(candidates.positions))[candidates.regressed]
    usable = fitted.usable_rows(table, plan.variables(), "drop")[0]
    places = places[np.isin(candidates.positions[places], usable)]
    variables = Variables.of(table, plan.variables(), candidates.positions[places], fitted.states)
    is_fitted = np.isin(places, np.arange(len(candidates.positions))[model.rows.regressed])
    specs = [own.spec for own in (model.layout.columns, model.layout.instruments) if own]
    categories = [
        (n,)
        for spec in specs
        for n, own in spec.factors.items()
        if own.levels and not is_derived(n)
    ]
    is_possible = np.ones(len(places), dtype=bool)
    for nodes in (*categories, *(groups.nodes for groups in model.layout.groups.values())):
        codes = combinations([Levels.of(variables.series(node))[1] for node in nodes], len(places))[
            0
        ]
        is_possible &= np.isin(codes, codes[is_fitted])
    return np.asarray(places[is_possible])
