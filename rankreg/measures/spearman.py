"""Spearman's rank correlation, in each group."""

from dataclasses import dataclass

import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.diagnostics import measures as checks
from rankreg.estimators.moments import PairMoments, PairValue
from rankreg.estimators.pair_slope import SLOPES
from rankreg.estimators.small_cells import SmallCells
from rankreg.measures import pairs
from rankreg.measures.correcting import AS_CORRELATIONS
from rankreg.measures.definition import ON_RANKS, Measure, limits_of, measure, product_index
from rankreg.model import RankedModel
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import Ranked, RankStage


@measure(ON_RANKS, regressor=pairs.regressor_name)
def spearman(model: RankedModel, regressor: str | None) -> Measure:
    stage = pairs.regressor_stage(model, regressor)
    title = f"Spearman's rank correlation, {pairs.pair_name(model, stage)}"
    groups = pairs.group_labels(model, stage)
    index = product_index(groups) if groups else pd.Index(["spearman"])
    pair = pairs.Pair((pairs.outcome_side(model, stage), stage), pairs.grouping(model, stage))
    stages = pair.stages(model.distributions)
    plan = model.plan
    # Conditional ranks stay as they are. Others must be among the rows of their own group.
    is_conditional = [
        isinstance(side, int) and plan.stages[side].kind == "cr" for side in pair.sides
    ]
    statistic = Correlation(
        pair, tuple(is_conditional), model.rows.of_regression.frequency, model.small_cells
    )
    return Measure(
        title,
        index,
        statistic,
        tuple(checks.tie_rule(stages)),
        groups=len(index),
        limits=limits_of(model, -1, 1),
        correcting=AS_CORRELATIONS,
    )


@dataclass(frozen=True)
class Correlation:
    """The correlation of two ranks in each group. `is_conditional` marks the sides from cr()."""

    pair: pairs.Pair
    is_conditional: tuple[bool, ...]
    frequency: Floats | None
    small_cells: SmallCells | None

    def __call__(self, ranked: Ranked) -> PairValue:
        outcome, regressor = (
            stage if is_conditional else self._among_own_rows(stage, ranked)
            for stage, is_conditional in zip(
                self.pair.stages(ranked), self.is_conditional, strict=True
            )
        )
        moments = PairMoments.of(outcome, regressor, ranked.weights, self.pair.grouping)
        if self.small_cells:
            moments = self.small_cells.corrected(moments)
        return PairValue.of(moments, lambda means: SLOPES["correlation"](*means))

    def _among_own_rows(self, stage: RankStage, ranked: Ranked) -> RankStage:
        """Rank the regression's rows again, within each combination of cell and group."""
        ranks = stage.ranks
        groups = self.pair.grouping
        has_same_rows = len(ranks.weights) == len(ranked.weights) and not ranked.condition
        if has_same_rows and groups.count == 1 and isinstance(ranks, EmpiricalRanks):
            return stage
        ties = pairs.ties_within_groups(stage, groups, self.frequency)
        return RankStage(
            EmpiricalRanks(ties, ranked.weights, ranks.omega), ranked.rows, ranked.rows
        )
