"""Spearman's rank correlation, in each group."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rankreg.diagnostics import measures as checks
from rankreg.estimators.measurement_error.integrals import Line
from rankreg.estimators.moments import PairMoments, PairValue
from rankreg.estimators.pair_slope import SLOPES
from rankreg.measures import pairs
from rankreg.measures.definition import ON_RANKS, Measure, measure, product_index
from rankreg.model import LatentModel, Model, RankedModel
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.stages.stage import Ranked


@measure(ON_RANKS, regressor=pairs.regressor_name)
def spearman(model: Model, regressor: str | None) -> Measure:
    stage = pairs.regressor_stage(model, regressor)
    title, groups = (
        f"Spearman's rank correlation, {pairs.pair_name(model, stage)}",
        pairs.group_labels(model, stage),
    )
    index = product_index(groups) if groups else pd.Index(["spearman"])
    if isinstance(model, LatentModel):
        return Measure(title, index, Line((0.0,), (1.0,)))
    pair = pairs.Pair.of(model, stage)
    findings = tuple(checks.tie_rule(pair.stages(model.distributions)))
    return Measure(title, index, Correlation(_within_groups(model, pair)), findings)


def _within_groups(model: RankedModel, pair: pairs.Pair) -> pairs.Pair:
    """A group's rank correlation is that of its own rows, so r() ranks them again among those."""
    sides = list(pair.sides)
    for place, stage in enumerate(pair.stages(model.distributions)):
        side, ranks = sides[place], stage.ranks
        cells = np.zeros(len(ranks.values), dtype=np.intp)
        cells[stage.rows] = pair.grouping.codes + 1
        is_conditional = isinstance(side, int) and model.plan.stages[side].kind == "cr"
        if isinstance(ranks, EmpiricalRanks) and not is_conditional and np.ptp(cells):
            sides[place] = replace(stage, ranks=replace(ranks, ties=ranks.ties.within(cells)))
    return replace(pair, sides=tuple(sides))


@dataclass(frozen=True)
class Correlation:
    pair: pairs.Pair

    def __call__(self, ranked: Ranked) -> PairValue:
        outcome, regressor = self.pair.stages(ranked)
        moments = PairMoments.of(outcome, regressor, ranked.weights, self.pair.grouping)
        return PairValue.of(moments, lambda means: SLOPES["correlation"](*means))
