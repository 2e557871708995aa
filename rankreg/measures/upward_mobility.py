"""The share of each origin whose rank rises by more than delta."""

from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Matrix
from rankreg._utils.checks import number
from rankreg.diagnostics import measures as checks
from rankreg.measurement_error.anchoring import anchored_shares
from rankreg.measurement_error.integrals import by_block, pooled_quantiles
from rankreg.measurement_error.joint import Latent
from rankreg.measures import origins, pairs
from rankreg.measures.definition import (
    ON_RANKS,
    Measure,
    OnScale,
    limits_of,
    measure,
    product_index,
)
from rankreg.model import LatentModel, Model
from rankreg.ranks.stage import RankStage
from rankreg.statistic import Numbers

_STEPS = 200
"""Steps of the regressor's rank, over which the share of the true values is integrated."""


@measure(
    ON_RANKS,
    needs_draws=True,
    bins=origins.bins_check(1),
    delta=OnScale(lambda scale: number(-scale, scale, ends=False)),
    regressor=pairs.regressor_name,
)
def upward_mobility(
    model: Model, bins: origins.Edges, delta: float, regressor: str | None
) -> Measure:
    stage = pairs.regressor_stage(model, regressor)
    margin = f" by more than {delta:g}" if delta else ""
    title = f"Share who rise in rank{margin}, {pairs.pair_name(model, stage)}"
    title += origins.in_title(bins, model.plan.options.scale)
    index = product_index(pairs.group_labels(model, stage), origins.bin_labels("origin", bins))
    findings = tuple(checks.percentile_slip(model.plan, "delta", [abs(delta)]))
    delta = delta / model.plan.options.scale
    if isinstance(model, LatentModel):
        return Measure(
            title, index, LatentRises(bins, delta), findings, limits=limits_of(model, 0, 1)
        )
    result = Measure(title, index, Rises(pairs.Pair.of(model, stage), bins, delta), findings)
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


@dataclass(frozen=True)
class LatentRises:
    """The share of each origin whose true rank rises by more than delta.

    Each origin is cut into short steps. In each step, the copula gives the chance that the outcome
    passes the value at which its rank exceeds the regressor's by delta.
    """

    edges: origins.Edges
    delta: float

    def __call__(self, latent: Latent) -> Numbers:
        if latent.anchor:
            return Numbers(anchored_shares(latent, Rises.pooled(self.edges, self.delta)))
        widths = np.diff(self.edges)
        steps_per_bin = np.ceil(_STEPS * widths - 1e-9).astype(int)
        ranks = np.append(0, np.cumsum(np.repeat(widths / steps_per_bin, steps_per_bin)))
        starts = pooled_quantiles(latent, 1, ranks)
        steps = int(steps_per_bin.sum())
        thresholds = pooled_quantiles(latent, 0, (ranks[1:] + ranks[:-1]) / 2 + self.delta)
        risen = np.zeros(steps)
        for shares, of_outcome, of_regressor in by_block(latent, steps):
            u = latent.margin(0).cdf(thresholds, of_outcome)
            v = latent.margin(1).cdf(starts, of_regressor)
            below = latent.parameters.copula.h(u, (v[:, 1:] + v[:, :-1]) / 2)
            risen += shares @ (np.diff(v, axis=1) * (1 - below))
        return Numbers(np.add.reduceat(risen, np.cumsum(steps_per_bin) - steps_per_bin) / widths)
