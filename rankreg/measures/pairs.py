"""The two ranks that a measure of mobility relates, and the groups that it is given for."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from rankreg.checks import text
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.errors import FormulaError, hint
from rankreg.estimators.moments import Grouping
from rankreg.formula.tree import Marker
from rankreg.model import LatentModel, Model, RankedModel
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.ties import TieGroups
from rankreg.stages.stage import Ranked, RankStage

Side = int | RankStage
"""The number of one of the fit's stages, or ranks that only a measure needs."""


def regressor_name(name: str, value: Any) -> Any:
    return value if value is None else text("a ranked regressor, such as 'r(x)'")(name, value)


def regressor_stage(model: Model, label: str | None) -> int:
    """Return the stage of the ranked regressor with this label, or of the first one."""
    numbers = [1] if isinstance(model, LatentModel) else model.layout.groups
    stages = {model.plan.stages[number].label: number for number in numbers}
    if not stages:
        raise FormulaError("this needs a ranked regressor, as in r(y) ~ r(x)")
    if label is not None and label not in stages:
        raise FormulaError(f"no ranked regressor named {label!r}. {hint(label, stages)}")
    return min(stages.values()) if label is None else stages[label]


def group_labels(model: Model, stage: int) -> list[pd.Index]:
    return [] if isinstance(model, LatentModel) else model.layout.groups[stage].index()


def grouping(model: RankedModel, stage: int) -> Grouping:
    return Grouping(model.layout.groups[stage].codes, len(model.layout.groups[stage]))


def pair_name(model: Model, stage: int) -> str:
    plan = model.plan
    is_ranked = isinstance(plan.response, Marker)
    outcome = plan.label(plan.response) if is_ranked else f"r({plan.response})"
    return f"{plan.stages[stage].label} to {outcome}"


@dataclass(frozen=True)
class Pair:
    sides: tuple[Side, ...]
    """The outcome, and the regressor."""
    grouping: Grouping

    @classmethod
    def of(cls, model: RankedModel, stage: int) -> "Pair":
        """An outcome that the formula leaves unranked is ranked here, as the regressor is."""
        plan, rows = model.plan, model.rows
        if isinstance(plan.response, Marker):
            return cls((plan.stage_of(plan.response), stage), grouping(model, stage))
        if plan.response not in model.variables.values:
            raise FormulaError(f"{plan.response} is no variable of the data, so it has no ranks")
        wide = Variables.of(model.table, [plan.response], rows.positions, model.variables.states)
        ties = TieGroups.of(numbers(wide.series(plan.response), str(plan.response)), wide.counts)
        ranks = EmpiricalRanks(ties, rows.sampling.weights, plan.stages[stage].omega)
        return cls((RankStage(ranks, rows.regressed), stage), grouping(model, stage))

    def stages(self, ranked: Ranked) -> list[RankStage]:
        """Return both sides under the weights of `ranked`."""
        return [
            ranked.stages[side] if isinstance(side, int) else side.reweighted(ranked.all_weights)
            for side in self.sides
        ]
