"""Ranks against a second sample."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Ints
from rankreg._utils.precision import common_precision
from rankreg.data.cells import Cells
from rankreg.data.table import Table
from rankreg.data.values import order_conflict
from rankreg.data.variables import Variables
from rankreg.errors import DataError, prefixed
from rankreg.model.ranking.building import StageBuilder, StageSource
from rankreg.plan.options import Options, checked_options
from rankreg.plan.plan import Plan
from rankreg.plan.samples import design_of
from rankreg.plan.stages import PlannedStage
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import RankStage
from rankreg.ranks.ties import TieGroups
from rankreg.sampling.rows import UsedRows, choose_rows, with_frequency


@dataclass(frozen=True)
class Reference:
    """The table of against=. Each marker ranks against all its rows that have the variables."""

    plan: Plan
    options: Options
    """The options of the reference's sampling design, such as its weights and clusters."""
    table: Table
    rows: UsedRows
    available: dict[PlannedStage, Ints]
    """For each stage, the places among `rows` of those that have its variables."""

    @classmethod
    def of(cls, plan: Plan) -> "Reference | None":
        """Choose the rows of the table of against=, or return None if there is no such table."""
        sample = plan.options.against
        if sample is None:
            return None
        stages = [stage for stage in plan.stages if stage.against]
        options = checked_options(design_of(sample) | {"missing": plan.options.missing})
        with prefixed("in against="):
            table = with_frequency(sample.data, options.frequency)
            rows = choose_rows(table, [], None, options, [stage.variables() for stage in stages])
        return cls(plan, options, table, rows, dict(zip(stages, rows.available, strict=True)))

    def fit(
        self, planned: PlannedStage, table: Table, main: UsedRows
    ) -> tuple[StageSource, RankStage]:
        """Rank the regression's rows against the reference, and return the source and the stage.

        `table` and `main` belong to the main sample. The regression's rows come first in the
        stage. They are sorted in among the reference's rows with no weight, so they move no rank.
        """
        available = self.available[planned]
        regressed = np.arange(len(main.positions))[main.regressed]
        if not len(available):
            raise DataError(f"in against=: no row has a value of {planned.marker.value}")
        weights = self.rows.sampling.weights[available]
        with prefixed("in against="):
            variables = Variables.of(
                self.table, planned.variables(), self.rows.positions[available], self.rows.states
            )
            ((source, _),) = StageBuilder(variables, weights, self.plan.options).fit_all([planned])
        for name in planned.marker.value.columns():
            if conflict := order_conflict(name, table.column(name), self.table.column(name)):
                raise DataError(f"{conflict} in the table of against=. Give them one order.")
        ties = _sort_together(source, variables, table, main.positions[regressed])
        ranks = EmpiricalRanks(
            ties, np.append(np.zeros(len(regressed)), weights), planned.omega, planned.includes_self
        )
        stage = RankStage(
            ranks,
            members=np.append(regressed, len(main.positions) + available),
            regressed=main.regressed,
            scale=self.plan.options.scale,
            is_reference=ranks.weights > 0,
            keeps_tie_rule=planned.is_mid_rank,
        )
        return source, stage


def _sort_together(
    source: StageSource, reference: Variables, table: Table, positions: Ints
) -> TieGroups:
    """Sort the main table's rows at `positions`, followed by the reference's, within cells."""
    cells = source.given
    assert isinstance(cells, Cells)
    main = source.variables(table, positions)
    codes = np.append(cells.locate(main, "the table of against="), cells.codes)
    keys = np.concatenate(common_precision(source.keys(main), source.keys(reference)))
    frequency = np.ones(reference.rows) if reference.frequency is None else reference.frequency
    ties = TieGroups.of(keys, np.append(np.zeros(len(positions)), frequency))
    return ties.within(codes) if len(cells) > 1 else ties
