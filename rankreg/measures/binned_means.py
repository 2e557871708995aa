"""The mean outcome in each bin of a regressor's rank, net of the other regressors."""

from dataclasses import dataclass

import numpy as np

from rankreg.arrays import Floats
from rankreg.design.design import Design
from rankreg.diagnostics import measures as checks
from rankreg.estimators.moments import Grouping
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import markers_in
from rankreg.measures import origins, pairs
from rankreg.measures.definition import Measure, measure, product_index
from rankreg.measures.expected_rank import ExpectedRank
from rankreg.model import RankedModel
from rankreg.stages.stage import Ranked
from rankreg.statistic import Numbers


@measure(
    ("rrr", "crrr"), needs_draws=True, bins=origins.bins_check(1), regressor=pairs.regressor_name
)
def binned_means(model: RankedModel, bins: origins.Edges, regressor: str | None) -> Measure:
    plan, stage, ranked = model.plan, pairs.regressor_stage(model, regressor), model.distributions
    grouping, design, ends = pairs.grouping(model, stage), model.layout.design, None
    if _has_controls(model, stage):
        own = ranked.inputs[stage]
        ends = ExpectedRank(model.estimator, design, stage, (own.min(), own.max()), grouping)
    sizes = origins.origin_sizes(
        model, origins.origin_weights(ranked.stages[stage], bins, grouping, ranked.weights)
    )
    return Measure(
        f"Mean {plan.label(plan.response)} by bin of {plan.stages[stage].label}"
        + origins.in_title(bins, plan.options.scale)
        + (", net of the other regressors" if ends else ""),
        product_index(pairs.group_labels(model, stage), origins.bin_labels("origin", bins)),
        BinnedMeans(design, stage, bins, grouping, ends),
        tuple(checks.thin_origins(model, stage, sizes)),
        groups=grouping.count,
        if_undefined=origins.EMPTY_ORIGIN,
    )


def _has_controls(model: RankedModel, stage: int) -> bool:
    plan, groups = model.plan, model.layout.groups[stage].nodes
    others = [f for f in factors_of(plan.terms) if markers_in(f) != [plan.stages[stage].marker]]
    return bool(set(others) - set(groups) or plan.absorbed or plan.offsets)


@dataclass(frozen=True)
class BinnedMeans:
    design: Design
    stage: int
    edges: origins.Edges
    grouping: Grouping
    ends: ExpectedRank | None
    """The fitted curve at the lowest and the highest rank, if there are controls to net out."""

    def __call__(self, ranked: Ranked) -> Numbers:
        weights = origins.origin_weights(
            ranked.stages[self.stage], self.edges, self.grouping, ranked.weights
        )
        return Numbers(origins.origin_means(weights, self._outcomes(ranked)[:, None]).ravel())

    def _outcomes(self, ranked: Ranked) -> Floats:
        """Take from each outcome what its controls add to it, beyond its group's average ones."""
        outcomes = self.design.outcome.at(ranked.inputs) + self.design.offset
        if self.ends is None:
            return outcomes
        # What they add is the same at every rank or, in an interaction, linear in it.
        curve, (low, high) = self.ends(ranked), self.ends.points
        share = (ranked.inputs[self.stage] - low) / (high - low)
        return np.asarray(
            outcomes - (1 - share) * curve.departures(0) - share * curve.departures(1)
        )
