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
    """Say whether the correction for small cells suits the formula.

    Under debias=True, other formulas turn their cells into columns, which can be smoothed.
    """
    return (
        plan.is_conditional_pair
        and plan.has_groups_in_cells
        and plan.options.ranks_from == "subset"
    )


def rank_markers(
    plan: Plan, table: Table, rows: UsedRows, reference: Reference | None
) -> tuple[Variables, tuple[StageSource, ...], Ranked]:
    """Return the variables of the regression, and the source and the ranks of each marker."""
    built: dict[PlannedStage, tuple[StageSource, RankStage]] = {}
    states = rows.states
    unmatched: list[Unmatched] = []
    variables = None
    # Stages that rank the same rows share their variables, and the work on their covariates.
    batches = _stages_by_members(plan, rows)
    for members, stages in batches:
        # Usually all stages rank the regression's rows, whose variables are then computed once.
        serves_regression = len(batches) == 1 and _key(members) == _key(rows.regressed)
        if serves_regression:
            nodes = plan.variables()
        else:
            nodes = [node for stage in stages for node in stage.variables()]
        shared = Variables.of(table, nodes, rows.positions[members], states)
        states = shared.states
        unmatched += shared.unmatched
        if serves_regression:
            variables = shared
        built |= _rank_members(plan, table, rows, members, stages, shared)
    if reference:
        for planned in plan.stages:
            if planned.against:
                built[planned] = reference.fit(planned, table, rows)
    if variables is None:
        variables = Variables.of(table, plan.variables(), rows.positions[rows.regressed], states)
        variables = replace(variables, unmatched=(*unmatched, *variables.unmatched))
    ordered = [built[planned] for planned in plan.stages]
    ranked = Ranked(tuple(stage for _, stage in ordered), rows.sampling.all_weights, rows.regressed)
    return variables, tuple(source for source, _ in ordered), ranked


def _stages_by_members(plan: Plan, rows: UsedRows) -> list[tuple[Rows, list[PlannedStage]]]:
    """Return each distinct set of rows that is ranked, with the stages that rank it."""
    batches: dict[bytes, tuple[Rows, list[PlannedStage]]] = {}
    for stage in plan.stages:
        if not stage.against:
            members = _members(plan, stage, rows)
            _, stages = batches.setdefault(_key(members), (members, []))
            stages.append(stage)
    return list(batches.values())


def _rank_members(
    plan: Plan,
    table: Table,
    rows: UsedRows,
    members: Rows,
    stages: list[PlannedStage],
    variables: Variables,
) -> dict[PlannedStage, tuple[StageSource, RankStage]]:
    """Build the `stages` that rank the rows `members`, in which `variables` were computed."""
    cells_as_columns = bool(plan.options.debias) and not corrects_cells(plan)
    weights = rows.sampling.weights[members]
    builder = StageBuilder(variables, weights, plan.options, cells_as_columns)
    built = {}
    for planned, (source, ranks) in zip(stages, builder.fit_all(stages), strict=True):
        if isinstance(ranks, KnownRanks):
            ranks = _with_coding(ranks, planned, table, variables)
        sort = _Sorter.of(source, table, rows.positions[members]) if planned.is_imputed else None
        stage = RankStage(
            ranks,
            members,
            rows.regressed,
            plan.options.scale,
            sort=sort,
            keeps_tie_rule=planned.is_mid_rank,
        )
        built[planned] = source, stage
    return built


def _with_coding(
    ranks: KnownRanks, planned: PlannedStage, table: Table, fitted: Variables
) -> KnownRanks:
    """Record how known ranks are coded: whether in whole steps, and whether as 0 to 99 or 1 to 100.

    The whole column decides this, since a subset may lack its bottom and highest values.
    """
    node = planned.value
    highest = planned.out_of or 1
    rows = fitted.usable_rows(table, [node], "drop")[0]
    if table.frequency is not None:
        rows = rows[table.frequency[rows] > 0]
    values = numbers(Variables.of(table, [node], rows, fitted.states).series(node), str(node))
    bottom, top = (0, highest) if planned.increasing else (highest, 0)
    from_zero = bool(np.any(values == bottom) and not np.any(values == top))
    is_whole = highest > 1 and np.all(values % 1 == 0)
    return replace(ranks, starts_bins=from_zero, step=1 / highest if is_whole else 0.0)


def _members(plan: Plan, stage: PlannedStage, rows: UsedRows) -> Rows:
    """Return which of the weighted rows a stage ranks. A slice stands for all of them."""
    if stage.out_of:
        return rows.regressed
    members = np.arange(len(rows.positions))
    if stage in widely_ranked(plan):
        members = rows.available[widely_ranked(plan).index(stage)]
    return slice(None) if len(members) == len(rows.sampling.all_weights) else members


def _key(rows: Rows) -> bytes:
    """Return a hashable value that is equal for equal sets of rows."""
    return b"" if isinstance(rows, slice) else rows.tobytes()


@dataclass(frozen=True)
class _Sorter:
    """Sorts a marker's variable, given new predictions of the imputed value in it."""

    source: StageSource
    evaluator: Evaluator

    @classmethod
    def of(cls, source: StageSource, table: Table, positions: Ints) -> "_Sorter":
        return cls(source, Evaluator.of(table, [source.planned.value], positions, source.states))

    def __call__(self, predictions: Floats) -> TieGroups:
        node = self.source.planned.value
        cells = self.source.given
        fitted = self.evaluator
        imputed_columns = {
            name.name: pd.Series(predictions)
            for name in columns_of([node])
            if isinstance(name, Imputed)
        }
        value = replace(fitted, columns={**fitted.columns, **imputed_columns}).series(node)
        if value.isna().any():
            raise Degenerate(f"{node} was undefined at some predictions")
        variables = Variables({node: value}, fitted.rows, fitted.frequency, fitted.states, ())
        ties = TieGroups.of(self.source.keys(variables), fitted.frequency)
        assert isinstance(cells, Cells)
        return ties.within(cells.codes) if len(cells) > 1 else ties
