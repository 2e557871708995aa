"""The chance of each bin of the outcome's rank, given each bin of the regressor's."""

from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.linalg import dense
from rankreg.measurement_error import anchoring
from rankreg.measures import origins, pairs
from rankreg.measures.definition import ON_RANKS, Measure, measure, product_index
from rankreg.measures.transition_derivative import TransitionValue, is_analytic
from rankreg.model import RankedModel
from rankreg.model.true_values.distributions import TrueValues
from rankreg.ranks.stage import Ranked, RankStage
from rankreg.statistic import Numbers


@measure(
    ON_RANKS,
    needs_draws=True,
    bins=origins.bins_check(2),
    regressor=pairs.regressor_name,
)
def transition_matrix(model: RankedModel, bins: origins.Edges, regressor: str | None) -> Measure:
    stage = pairs.regressor_stage(model, regressor)
    title = f"Transition matrix, {pairs.pair_name(model, stage)}"
    title += origins.in_title(bins, model.plan.options.scale)
    labels = (origins.bin_labels(name, bins) for name in ("origin", "destination"))
    index = product_index(pairs.group_labels(model, stage), *labels)
    pair = pairs.Pair.of(model, stage)
    result = origins.of_shares(
        model,
        stage,
        Measure(
            title, index, Transitions(pair, bins), is_matrix=True, edges=bins, correcting=Raked
        ),
        if_tied="ties_spread",
    )
    if is_analytic(model, pair.stages(model.distributions), len(index), pair.grouping.count):
        return replace(result, statistic=WithDerivative(Transitions(pair, bins)))
    return result


class Transitions(origins.ByOrigin):
    """The share of each origin that ends in each destination."""

    def outcomes(self, outcome: RankStage, regressor: RankStage) -> Matrix:
        return origins.bin_shares(outcome, self.edges)

    def cell_weights(self, ranked: Ranked) -> Floats:
        """Return each cell's share of all weight, as groups by origins by destinations."""
        bins = len(self.edges) - 1
        weights = dense(self.origins(ranked) @ self.outcomes(*self.pair.stages(ranked)))
        return np.asarray(weights.reshape(-1, bins, bins) / weights.sum())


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
class Raked:
    """The transition matrices of the true values, in a fit with me()."""

    in_data: Transitions
    in_table: Transitions

    def __call__(self, true_values: TrueValues) -> Numbers:
        if not true_values.anchor:
            return self.in_table(true_values.true)
        shares = anchoring.by_raking(
            self.in_data.cell_weights(true_values.observed),
            self.in_table.cell_weights(true_values.true),
            self.in_table.cell_weights(true_values.noisy),
        )
        return Numbers(shares.ravel())
