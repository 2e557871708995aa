"""The chance of each bin of the outcome's rank, given each bin of the regressor's."""

from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Matrix
from rankreg.measurement_error.anchoring import anchored_matrix
from rankreg.measurement_error.integrals import by_block, pooled_quantiles
from rankreg.measurement_error.joint import Latent
from rankreg.measures import origins, pairs
from rankreg.measures.definition import ON_RANKS, Measure, limits_of, measure, product_index
from rankreg.measures.transition_derivative import TransitionValue, is_analytic
from rankreg.model import LatentModel, Model
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.statistic import Numbers


@measure(
    ON_RANKS,
    needs_draws=True,
    bins=origins.bins_check(2),
    regressor=pairs.regressor_name,
)
def transition_matrix(model: Model, bins: origins.Edges, regressor: str | None) -> Measure:
    stage = pairs.regressor_stage(model, regressor)
    title = f"Transition matrix, {pairs.pair_name(model, stage)}"
    title += origins.in_title(bins, model.plan.options.scale)
    labels = (origins.bin_labels(name, bins) for name in ("origin", "destination"))
    index = product_index(pairs.group_labels(model, stage), *labels)
    if isinstance(model, LatentModel):
        limits = limits_of(model, 0, 1)
        return Measure(title, index, LatentTransitions(bins), is_matrix=True, limits=limits)
    pair = pairs.Pair.of(model, stage)
    result = origins.of_shares(
        model,
        stage,
        Measure(title, index, Transitions(pair, bins), is_matrix=True),
        if_tied="ties_spread",
    )
    if is_analytic(model, pair.stages(model.distributions), len(index)):
        return replace(result, statistic=WithDerivative(Transitions(pair, bins)))
    return result


class Transitions(origins.ByOrigin):
    """The share of each origin that ends in each destination."""

    def outcomes(self, outcome: RankStage, regressor: RankStage) -> Matrix:
        return origins.bin_shares(outcome, self.edges)


@dataclass(frozen=True)
class WithDerivative:
    """The same shares, as a value that can have analytic standard errors."""

    transitions: Transitions

    def __call__(self, ranked: Ranked) -> TransitionValue:
        pair = self.transitions.pair
        outcome, regressor = pair.stages(ranked)
        return TransitionValue(
            values=self.transitions(ranked).values,
            outcome=outcome,
            regressor=regressor,
            weights=ranked.weights,
            groups=pair.grouping.codes,
            edges=self.transitions.edges,
        )


@dataclass(frozen=True)
class LatentTransitions:
    """The transition matrix of the true values (Callaway and others, equation 5)."""

    edges: origins.Edges

    def __call__(self, latent: Latent) -> Numbers:
        ranks = np.array(self.edges)
        if latent.anchor:
            return Numbers(anchored_matrix(latent, Transitions.pooled(self.edges), np.diff(ranks)))
        edges = [pooled_quantiles(latent, side, ranks[1:-1]) for side in (0, 1)]
        # The joint cdf of the ranks at the edges. Where one rank is 0 or 1, it is their minimum.
        joint = np.minimum.outer(ranks, ranks)
        joint[1:-1, 1:-1] = 0
        for shares, *columns in by_block(latent, len(ranks) ** 2):
            u, v = (latent.margin(side).cdf(edges[side], columns[side]) for side in (0, 1))
            cdf = latent.parameters.copula.cdf(u[:, None, :], v[:, :, None])
            joint[1:-1, 1:-1] += np.tensordot(shares, cdf, 1)
        masses = np.maximum(np.diff(np.diff(joint, axis=0), axis=1), 0)
        return Numbers((masses / np.diff(ranks)[:, None]).ravel())
