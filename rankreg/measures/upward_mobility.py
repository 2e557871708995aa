"""The share of each origin whose rank rises by more than delta."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Matrix
from rankreg._utils.checks import number
from rankreg.diagnostics import measures as checks
from rankreg.measures import origins, pairs
from rankreg.measures.correcting import AS_SHARES
from rankreg.measures.definition import (
    ON_RANKS,
    Measure,
    OnScale,
    measure,
    product_index,
)
from rankreg.model import RankedModel
from rankreg.ranks.stage import RankStage


@measure(
    ON_RANKS,
    needs_draws=True,
    bins=origins.bins_check(1),
    delta=OnScale(lambda scale: number(-scale, scale, ends=False)),
    regressor=pairs.regressor_name,
)
def upward_mobility(
    model: RankedModel, bins: origins.Edges, delta: float, regressor: str | None
) -> Measure:
    stage = pairs.regressor_stage(model, regressor)
    margin = f" by more than {delta:g}" if delta else ""
    title = f"Share who rise in rank{margin}, {pairs.pair_name(model, stage)}"
    title += origins.in_title(bins, model.plan.options.scale)
    index = product_index(pairs.group_labels(model, stage), origins.bin_labels("origin", bins))
    findings = tuple(checks.percentile_slip(model.plan, "delta", [abs(delta)]))
    delta = delta / model.plan.options.scale
    statistic = Rises(pairs.Pair.of(model, stage), bins, delta)
    result = Measure(title, index, statistic, findings, correcting=AS_SHARES)
    return origins.of_shares(model, stage, result, if_tied="ties_stay")


@dataclass(frozen=True)
class Rises(origins.ByOrigin):
    """P(U - V > delta | origin), for each group, where U and V are mid-ranks.

    Someone who stays in their parent's category differs from them in rank only because the two
    categories differ a little in size. So half the width of the narrower one does not count.
    """

    delta: float

    def outcomes(self, outcome: RankStage, regressor: RankStage) -> Matrix:
        u_low, u_high = outcome.bounds()
        v_low, v_high = regressor.bounds()
        change = (u_low + u_high - v_low - v_high) / 2
        slack = np.minimum(u_high - u_low, v_high - v_low) / 2
        change -= change.clip(-slack, slack)
        return (change - self.delta > origins.NARROWEST).astype(float)[:, None]
