"""The two ranks that a measure of mobility relates, and the groups that it is given for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import text
from rankreg.data.cells import Cells
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.errors import FormulaError, hint
from rankreg.estimators.moments import Grouping
from rankreg.formula.tree import is_derived, markers_in
from rankreg.model import RankedModel
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.ranks.ties import TieGroups
from rankreg.sampling.sampling import Sampling

Side = int | RankStage
"""The number of one of the fit's stages, or ranks that only a measure needs."""


def regressor_name(name: str, value: Any) -> Any:
    """Check the argument regressor=, which is a label or None."""
    return value if value is None else text("a ranked regressor, such as 'r(x)'")(name, value)


def regressor_stage(model: RankedModel, label: str | None) -> int:
    """Return the stage of the ranked regressor with this label, or of the first one."""
    stages = {model.plan.stages[number].label: number for number in model.layout.groups}
    if not stages:
        raise FormulaError("this needs a ranked regressor, as in r(y) ~ r(x)")
    if label is not None and label not in stages:
        raise FormulaError(f"no ranked regressor named {label!r}. {hint(label, stages)}")
    return min(stages.values()) if label is None else stages[label]


def group_labels(model: RankedModel, stage: int) -> list[pd.Index]:
    """Return the labels of the groups in which this regressor has its own slope, if any."""
    return model.layout.groups[stage].index()


def grouping(model: RankedModel, stage: int) -> Grouping:
    return Grouping(model.layout.groups[stage].codes, len(model.layout.groups[stage]))


def group_weights(model: RankedModel, stage: int) -> Floats:
    """Return how much each group counts when the spread of the groups is measured."""
    ranks = model.distributions.ranks[stage]
    return weights_from(group_sums(model.layout.groups[stage], ranks, model.rows.of_regression))


def group_sums(cells: Cells, ranks: Floats, sampling: Sampling) -> Floats:
    """Return each group's sums of weights, of their squares, of ranks, and of squared ranks."""
    groups = Grouping(cells.codes, len(cells))
    weights = sampling.weights
    squares = weights * sampling.per_observation(weights)
    weighted = weights * ranks
    return np.array(
        [groups.sums(terms) for terms in (weights, squares, weighted, weighted * ranks)]
    )


def weights_from(sums: Floats) -> Floats:
    """Return the `group_weights`, given the `group_sums`.

    A group counts by Kish's effective number of its rows. But a few rows with nearly the same rank
    give a line whose variance has no bound. So a group whose ranks vary less than is usual counts
    less, in proportion. The outcome plays no part.
    """
    totals, squares, of_ranks, of_squared_ranks = sums
    rows = totals**2 / squares
    variances = of_squared_ranks / totals - (of_ranks / totals) ** 2
    usual = max(float(np.average(variances, weights=rows)), 1e-300)
    return np.asarray(rows * np.clip(variances / usual, 0, 1))


def pair_name(model: RankedModel, stage: int) -> str:
    """Return the words for a title, such as "r(father) to r(child)"."""
    plan = model.plan
    markers = markers_in(plan.response)
    outcome = plan.label(markers[0]) if len(markers) == 1 else f"r({plan.response})"
    return f"{plan.stages[stage].label} to {outcome}"


def outcome_unit(model: RankedModel) -> float:
    """Return the outcome's standard deviation, as the `Measure.unit` of its means."""
    return float(np.std(model.fit.data.outcome))


def outcome_side(model: RankedModel, stage: int) -> Side:
    """Return the outcome's ranks. One that the formula leaves unranked is ranked here."""
    plan = model.plan
    rows = model.rows
    markers = markers_in(plan.response)
    if len(markers) == 1:
        return plan.stage_of(markers[0])
    if is_derived(plan.response) or plan.response not in model.variables.values:
        raise FormulaError(f"this needs the rank of one outcome, and {plan.response} has none")
    members = np.arange(len(rows.positions))
    if plan.options.ranks_from != "all":
        members = members[rows.regressed]
    variables = Variables.of(
        model.table, [plan.response], rows.positions[members], model.variables.states
    )
    ties = TieGroups.of(
        numbers(variables.series(plan.response), str(plan.response)), variables.frequency
    )
    ranks = EmpiricalRanks(ties, rows.sampling.weights[members], plan.stages[stage].omega)
    return RankStage(ranks, members, rows.regressed, plan.options.scale)


def ties_within_groups(stage: RankStage, groups: Grouping, frequency: Floats | None) -> TieGroups:
    """Order the regression's rows alone, within each combination of their cell and their group."""
    old = stage.ranks.ties
    ties = TieGroups.of(old.places()[stage.rows], frequency)
    return ties.within(old.cells()[stage.rows] * groups.count + groups.codes)


@dataclass(frozen=True)
class Pair:
    """The two ranks that a measure relates, and the group of each row."""

    sides: tuple[Side, ...]
    """The outcome, and the regressor."""
    grouping: Grouping

    @classmethod
    def of(cls, model: RankedModel, stage: int) -> "Pair":
        plan = model.plan
        outcome = outcome_side(model, stage)
        is_wider = plan.options.ranks_from == "available" or not plan.stages[stage].in_own_sample
        if is_wider and not isinstance(outcome, int):
            raise FormulaError(
                f"this compares two ranks, and {plan.response} would not be ranked among the same "
                f"people as {plan.stages[stage].label}. Fit r({plan.response})."
            )
        return cls((outcome, stage), grouping(model, stage))

    def stages(self, ranked: Ranked) -> list[RankStage]:
        """Return both sides under the weights of `ranked`."""
        return [
            ranked.stages[side] if isinstance(side, int) else side.reweighted(ranked.all_weights)
            for side in self.sides
        ]
