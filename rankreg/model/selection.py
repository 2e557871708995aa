"""A subset= that depends on ranks, such as "r(father) < 0.5".

Each draw of the bootstrap ranks again, and so selects other rows than the sample did. The draws
therefore use a second model, which holds every row that could be selected, and gives no weight to
those that fail the condition.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Ints
from rankreg.data.levels import Levels, combinations
from rankreg.data.variables import Variables
from rankreg.formula.tree import Node, is_derived
from rankreg.model.ranked import RankedModel, condition_in, estimator_of
from rankreg.plan.rank_functions import has_steps


def with_selectable_rows(model: RankedModel) -> RankedModel:
    """Return the model, with that second model attached if its subset needs one."""
    plan = model.plan
    if plan.condition is None or not has_steps(plan.condition, plan.is_estimated):
        return model
    rows = replace(model.candidates, regressed=_selectable_rows(model))
    positions = rows.positions[rows.regressed]
    variables = Variables.of(model.table, plan.variables(), positions, model.variables.states)
    layout = model.layout.in_rows(plan, variables)
    ranked = model.distributions.restricted(rows.regressed)
    ranked = replace(ranked, condition=condition_in(plan, model.table, rows).selects)
    estimator = estimator_of(plan, variables, layout)
    wider = replace(
        model,
        rows=rows,
        variables=variables,
        layout=layout,
        estimator=estimator,
        fit=estimator(ranked),
    )
    return replace(model, for_draws=wider)


def _selectable_rows(model: RankedModel) -> Ints:
    """Return the places, among the ranked rows, of those that a draw could select.

    Such a row is complete, and has only levels and groups that the fit has a coefficient for.
    """
    nodes = model.plan.variables()
    positions = model.candidates.positions
    places = np.arange(len(positions))[model.candidates.regressed]
    usable = model.variables.usable_rows(model.table, nodes, "drop")[0]
    places = places[np.isin(positions[places], usable)]
    variables = Variables.of(model.table, nodes, positions[places], model.variables.states)
    is_fitted = np.isin(places, np.arange(len(positions))[model.rows.regressed])
    is_selectable = np.ones(len(places), dtype=bool)
    for factors in _categorical_factors(model):
        codes = combinations(
            [Levels.of(variables.series(factor))[1] for factor in factors], len(places)
        )[0]
        is_selectable &= np.isin(codes, codes[is_fitted])
    return np.asarray(places[is_selectable])


def _categorical_factors(model: RankedModel) -> Iterator[Sequence[Node]]:
    """Yield each categorical factor alone, and then the factors of each division into groups."""
    layout = model.layout
    for columns in filter(None, (layout.columns, layout.instruments)):
        for node, factor in columns.spec.factors.items():
            if factor.levels and not is_derived(node):
                yield (node,)
    for groups in layout.groups.values():
        yield groups.nodes
