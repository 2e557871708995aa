"""Ranks every marker of a plan, each among the rows that it should be."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rankreg.arrays import Floats, Ints, Rows
from rankreg.data.cells import Cells
from rankreg.data.evaluate import Evaluator, columns_of
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.errors import Degenerate
from rankreg.formula.tree import Imputed
from rankreg.plan.plan import Plan
from rankreg.plan.stages import PlannedStage
from rankreg.ranks.ties import TieGroups
from rankreg.sampling.rows import UsedRows
from rankreg.stages.building import StageBuilder, StageSource
from rankreg.stages.reference import Reference
from rankreg.stages.stage import Ranked, RankStage


def widely_ranked(plan: Plan) -> list[PlannedStage]:
    """Return the stages that rank among all the rows that have their variables."""
    is_available = plan.options.ranks_from == "available"
    return [stage for stage in plan.stages if is_available and stage.in_own_sample]


def rank_markers(
    plan: Plan, table: Table, rows: UsedRows, reference: Reference | None
) -> tuple[Variables, tuple[StageSource, ...], Ranked]:
    """Return the variables of the regression, and the source and the ranks of each marker."""
    members = {stage: _members(plan, stage, rows) for stage in plan.stages if not stage.against}
    built, states, wider, variables = {}, rows.states, [], None
    # Only a pair of ranks within the same cells has a correction of its own for small cells.
    as_columns = bool(plan.options.debias) and not plan.is_conditional_pair
    # Stages that rank the same rows share their variables, and the work on their covariates.
    for key, own in {_key(own): own for own in members.values()}.items():
        stages = [stage for stage in members if _key(members[stage]) == key]
        is_regression = key == _key(rows.regressed) and len(stages) == len(members)
        nodes = (
            plan.variables()
            if is_regression
            else [n for stage in stages for n in stage.variables()]
        )
        wider.append(shared := Variables.of(table, nodes, rows.positions[own], states))
        builder, states = (
            StageBuilder(shared, rows.sampling.weights[own], plan.options, as_columns),
            shared.states,
        )
        variables = shared if is_regression else None
        for planned, (source, ranks) in zip(stages, builder.fit_all(stages), strict=True):
            sort = _Sorter.of(source, table, rows.positions[own]) if planned.is_imputed else None
            built[planned] = (
                source,
                RankStage(ranks, own, rows.regressed, plan.options.scale, sort=sort),
            )
    if reference:
        built |= {own: reference.fit(own, table, rows) for own in plan.stages if own.against}
    if variables is None:
        variables = Variables.of(table, plan.variables(), rows.positions[rows.regressed], states)
        unmatched = [own for other in (*wider, variables) for own in other.unmatched]
        variables = replace(variables, unmatched=tuple(unmatched))
    ranked = Ranked(
        tuple(built[own][1] for own in plan.stages), rows.sampling.all_weights, rows.regressed
    )
    return variables, tuple(built[own][0] for own in plan.stages), ranked


def _members(plan: Plan, stage: PlannedStage, rows: UsedRows) -> Rows:
    if stage.out_of:
        return rows.regressed
    own = np.arange(len(rows.positions))
    if stage in widely_ranked(plan):
        own = rows.available[widely_ranked(plan).index(stage)]
    return slice(None) if len(own) == len(rows.sampling.all_weights) else own


def _key(rows: Rows) -> bytes:
    return b"" if isinstance(rows, slice) else rows.tobytes()


@dataclass(frozen=True)
class _Sorter:
    """Sorts a marker's variable, given new predictions of the imputed value in it."""

    source: StageSource
    evaluator: Evaluator

    @classmethod
    def of(cls, source: StageSource, table: Table, positions: Ints) -> "_Sorter":
        return cls(
            source, Evaluator.of(table, [source.planned.marker.value], positions, source.states)
        )

    def __call__(self, predictions: Floats) -> TieGroups:
        node, cells, fitted = self.source.planned.marker.value, self.source.given, self.evaluator
        new = {
            name.name: pd.Series(predictions)
            for name in columns_of([node])
            if isinstance(name, Imputed)
        }
        value = replace(fitted, columns={**fitted.columns, **new}).series(node)
        if value.isna().any():
            raise Degenerate(f"{node} was undefined at some predictions")
        variables = Variables({node: value}, fitted.rows, fitted.counts, fitted.states, ())
        ties = TieGroups.of(self.source.keys(variables), fitted.counts)
        assert isinstance(cells, Cells)
        return ties.within(cells.codes) if len(cells) > 1 else ties
