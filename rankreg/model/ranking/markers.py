"""Ranks every marker of a plan, each among the rows that it should be."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Rows
from rankreg.data.cells import Cells
from rankreg.data.evaluate import Evaluator, Unmatched, columns_of
from rankreg.data.table import Table
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.errors import Degenerate
from rankreg.formula.tree import Imputed
from rankreg.model.ranking.building import StageBuilder, StageSource
from rankreg.model.ranking.reference import Reference
from rankreg.plan.plan import Plan
from rankreg.plan.stages import PlannedStage
from rankreg.ranks.known import KnownRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.ranks.ties import TieGroups
from rankreg.sampling.rows import UsedRows


def widely_ranked(plan: Plan) -> list[PlannedStage]:
    """Return the stages that rank among all the rows that have their variables."""
    is_available = plan.options.ranks_from == "available"
    return [stage for stage in plan.stages if is_available and stage.in_own_sample]


def corrects_cells(plan: Plan) -> bool:
    """Whether the formula has the correction for small cells. Others can smooth them as columns."""
    return (
        plan.is_conditional_pair
        and plan.has_groups_in_cells
        and plan.options.ranks_from == "subset"
    )


def rank_markers(
    plan: Plan, table: Table, rows: UsedRows, reference: Reference | None
) -> tuple[Variables, tuple[StageSource, ...], Ranked]:
    """Return the variables of the regression, and the source and the ranks of each marker."""
    members = {stage: _members(plan, stage, rows) for stage in plan.stages if not stage.against}
    built, states, unmatched, variables = {}, rows.states, list[Unmatched](), None
    as_columns = bool(plan.options.debias) and not corrects_cells(plan)
    # Stages that rank the same rows share their variables, and the work on their covariates.
    for key, ranked_rows in {_key(each): each for each in members.values()}.items():
        stages = [stage for stage in members if _key(members[stage]) == key]
        is_regression = key == _key(rows.regressed) and len(stages) == len(members)
        nodes = plan.variables() if is_regression else [n for s in stages for n in s.variables()]
        positions = rows.positions[ranked_rows]
        shared = Variables.of(table, nodes, positions, states)
        states, variables = shared.states, shared if is_regression else None
        unmatched += shared.unmatched
        builder = StageBuilder(shared, rows.sampling.weights[ranked_rows], plan.options, as_columns)
        for planned, (source, ranks) in zip(stages, builder.fit_all(stages), strict=True):
            if isinstance(ranks, KnownRanks):
                ranks = _with_coding(ranks, planned, table, shared)
            sort = _Sorter.of(source, table, positions) if planned.is_imputed else None
            stage = RankStage(ranks, ranked_rows, rows.regressed, plan.options.scale, sort=sort)
            built[planned] = source, stage
    if reference:
        built |= {each: reference.fit(each, table, rows) for each in plan.stages if each.against}
    if variables is None:
        variables = Variables.of(table, plan.variables(), rows.positions[rows.regressed], states)
        variables = replace(variables, unmatched=(*unmatched, *variables.unmatched))
    ordered = [built[planned] for planned in plan.stages]
    ranked = Ranked(tuple(stage for _, stage in ordered), rows.sampling.all_weights, rows.regressed)
    return variables, tuple(source for source, _ in ordered), ranked


def _with_coding(
    ranks: KnownRanks, planned: PlannedStage, table: Table, fitted: Variables
) -> KnownRanks:
    """Tell 0 to 99 from 1 to 100 by the whole column, since a subset may lack its ends."""
    node, highest = planned.marker.value, planned.out_of or 1
    rows = fitted.usable_rows(table, [node], "drop")[0]
    if table.frequency is not None:
        rows = rows[table.frequency[rows] > 0]
    values = numbers(Variables.of(table, [node], rows, fitted.states).series(node), str(node))
    lowest, top = (0, highest) if planned.increasing else (highest, 0)
    from_zero = bool(np.any(values == lowest) and not np.any(values == top))
    is_whole = highest > 1 and np.all(values % 1 == 0)
    return replace(ranks, starts_bins=from_zero, step=1 / highest if is_whole else 0.0)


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
        variables = Variables({node: value}, fitted.rows, fitted.frequency, fitted.states, ())
        ties = TieGroups.of(self.source.keys(variables), fitted.frequency)
        assert isinstance(cells, Cells)
        return ties.within(cells.codes) if len(cells) > 1 else ties
