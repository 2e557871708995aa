"""The table of true values: the same regression, on the points of the simulated model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Rows
from rankreg.data.evaluate import columns_of
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.formula.terms import factors_of
from rankreg.model.ranked import RankedModel, estimator_of
from rankreg.plan.specification import data_needed
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.known import KnownRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.ranks.ties import TieGroups
from rankreg.sampling.sampling import Sampling


def simulated_model(
    model: RankedModel, sources: Ints, weights: Floats, keys: Mapping[int, Floats]
) -> RankedModel:
    """Return the model with the same columns and groups, on a table with one row for each point.

    A point has the exact variables of the ranked row that `sources` names for it. `keys` holds the
    values by which the points are ranked, for each modelled stage.
    """
    plan = model.plan
    nodes = data_needed([*plan.factors(), *factors_of(plan.absorbed), *plan.offsets])
    positions = model.rows.positions[sources]
    index = pd.RangeIndex(len(sources))
    columns = {
        name.name: model.table.column(name.name).take(positions).set_axis(index)
        for name in columns_of(nodes)
    }
    table = Table.of(pd.DataFrame(columns, index))
    regressed = _points_of(model.rows.regressed, sources)
    rows = replace(
        model.rows, chosen=slice(None), index=index, regressed=regressed, sampling=Sampling(weights)
    )
    variables = Variables.of(table, nodes, rows.positions[regressed], model.variables.states)

    observed = model.distributions
    stages = tuple(_copied(stage, sources, regressed, weights) for stage in observed.stages)
    copies = replace(observed, stages=stages, all_weights=weights, rows=regressed)
    layout = model.layout.in_rows(plan, variables)
    estimator = estimator_of(plan, variables, layout)
    return replace(
        model,
        table=table,
        rows=rows,
        variables=variables,
        layout=layout,
        estimator=estimator,
        fit=estimator(ranked_by(copies, keys)),
    )


def _points_of(rows: Rows, sources: Ints) -> Rows:
    """Return the points that come from these rows."""
    return rows if isinstance(rows, slice) else np.flatnonzero(np.isin(sources, rows))


def _copied(stage: RankStage, sources: Ints, regressed: Rows, weights: Floats) -> RankStage:
    """Return a stage in which each point has the value, and so the rank, of its source."""
    members = _points_of(stage.members, sources)
    places = sources[members]
    if not isinstance(stage.members, slice):
        places = np.searchsorted(stage.members, places)
    ranks = stage.ranks
    assert isinstance(ranks, EmpiricalRanks | KnownRanks)
    ties = replace(ranks.ties, group=ranks.ties.group[places], frequency=None)
    copies = replace(ranks, ties=ties, weights=weights[members])
    return RankStage(copies, members, regressed, stage.scale)


def ranked_by(ranked: Ranked, keys: Mapping[int, Floats]) -> Ranked:
    """Give some stages the mid-ranks of other values, within the cells that they had."""
    stages = list(ranked.stages)
    for number, values in keys.items():
        old = stages[number].ranks
        ties = TieGroups.of(values, old.ties.frequency)
        if len(old.ties.edges) > 2:
            ties = ties.within(old.ties.cells())
        ranks = EmpiricalRanks(ties, old.weights, 0.5, includes_self=False)
        stages[number] = replace(stages[number], ranks=ranks)
    return replace(ranked, stages=tuple(stages))
