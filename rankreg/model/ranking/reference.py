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
    """Those of its own sampling design."""
    table: Table
    rows: UsedRows
    available: dict[PlannedStage, Ints]

    @classmethod
    def of(cls, plan: Plan) -> "Reference | None":
        if (sample := plan.options.against) is None:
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
        """Sort the regression's rows in among the reference's, where they have no weight."""
        own, regressed = self.available[planned], np.arange(len(main.positions))[main.regressed]
        if not len(own):
            raise DataError(f"in against=: no row has a value of {planned.marker.value}")
        weights = self.rows.sampling.weights[own]
        with prefixed("in against="):
            variables = Variables.of(
                self.table, planned.variables(), self.rows.positions[own], self.rows.states
            )
            ((source, _),) = StageBuilder(variables, weights, self.plan.options).fit_all([planned])
        for name in planned.marker.value.columns():
            if conflict := order_conflict(name, table.column(name), self.table.column(name)):
                raise DataError(f"{conflict} in the table of against=. Give them one order.")
        cells = source.given
        assert isinstance(cells, Cells)
        try:
            placed = source.variables(table, main.positions[regressed])
            codes = np.append(cells.locate(placed), cells.codes)
        except DataError as error:
            raise DataError(
                str(error).replace("the fitted sample", "the table of against=")
            ) from None
        keys = np.concatenate(common_precision(source.keys(placed), source.keys(variables)))
        zeros, copies = np.zeros(len(regressed)), variables.frequency
        ties = TieGroups.of(keys, np.append(zeros, np.ones(len(own)) if copies is None else copies))
        ranks = EmpiricalRanks(
            ties.within(codes) if len(cells) > 1 else ties, np.append(zeros, weights), planned.omega
        )
        members, counted = np.append(regressed, len(main.positions) + own), ranks.weights > 0
        return source, RankStage(ranks, members, main.regressed, self.plan.options.scale, counted)
