"""The mean outcome in each bin of a regressor's rank, net of the other regressors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Matrix, renumbered
from rankreg._utils.linalg import COLLINEAR, gram
from rankreg.design.absorption import Absorption, summed_effects
from rankreg.design.design import Design, Regressors
from rankreg.diagnostics import measures as checks
from rankreg.estimators.moments import Grouping
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Marker, markers_in
from rankreg.inference.uncertainty import UNLIMITED, Limits
from rankreg.measures import origins, pairs
from rankreg.measures.definition import Measure, measure, product_index
from rankreg.measures.expected_rank import ExpectedRank
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Numbers

_ROWS_A_STEP, _STEPS = 10, (5, 100)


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
    steps = int(np.clip(model.rows.nobs / grouping.count / _ROWS_A_STEP, *_STEPS))
    return Measure(
        f"Mean {plan.label(plan.response)} by bin of {plan.stages[stage].label}"
        + origins.in_title(bins, plan.options.scale)
        + (", net of the other regressors" if ends else ""),
        product_index(pairs.group_labels(model, stage), origins.bin_labels("origin", bins)),
        BinnedMeans(design, stage, bins, grouping, ends, _controls(model, stage), steps),
        (*checks.thin_origins(model, stage, sizes), *checks.same_variable(model, stage)),
        limits=Limits(0, plan.options.scale) if isinstance(plan.response, Marker) else UNLIMITED,
        refits_effects=True,
        groups=grouping.count,
        group_codes=grouping.codes,
        if_undefined=origins.EMPTY_ORIGIN,
    )


def _has_controls(model: RankedModel, stage: int) -> bool:
    plan, groups = model.plan, model.layout.groups[stage].nodes
    others = [f for f in factors_of(plan.terms) if markers_in(f) != [plan.stages[stage].marker]]
    return bool(set(others) - set(groups) or plan.absorbed or plan.offsets)


def _controls(model: RankedModel, stage: int) -> Regressors | None:
    regressors, groups = model.layout.design.regressors, set(model.layout.groups[stage].nodes)
    of_groups = np.array([set(column.term) <= groups for column in model.layout.columns.kept])
    places = np.flatnonzero(~regressors.uses[stage] & ~of_groups)
    return regressors.select(places) if len(places) else None


@dataclass(frozen=True)
class BinnedMeans:
    design: Design
    stage: int
    edges: origins.Edges
    grouping: Grouping
    ends: ExpectedRank | None
    """The fitted curve at the lowest and the highest rank, if there are controls to net out."""
    controls: Regressors | None
    """The columns that depend neither on this rank nor on the groups alone, if there are any."""
    steps: int
    """The number of steps beside which the controls are estimated, whatever the bins."""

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
        net = outcomes - (1 - share) * curve.departures(0) - share * curve.departures(1)
        return np.asarray(net - self._left_by_the_line(curve.fit.residuals, ranked))

    def _left_by_the_line(self, residuals: Floats, ranked: Ranked) -> Floats:
        """Return what the controls still explain, beside fine steps in each group's rank.

        In the fit, a control that goes with the rank also takes up whatever bends the line misses,
        and netting that out would flatten them (Cattaneo, Crump, Farrell and Feng 2024).
        """
        weights, groups = ranked.weights, self.grouping
        middles = np.mean(ranked.stages[self.stage].bounds(), axis=0)
        steps = np.clip(middles * self.steps, 0, self.steps - 1).astype(np.intp)
        bins = renumbered(groups.codes * self.steps + steps)
        absorption = Absorption((bins, *self.design.absorbed), weights)
        explained = np.zeros(len(residuals))
        if self.controls is not None:
            controls = self.controls.at(ranked.inputs)
            explained = controls @ _coefficients(controls, residuals, absorption)
        if self.design.absorbed:
            effects = absorption.effects((residuals - explained)[:, None])
            explained += summed_effects(effects[1:], self.design.absorbed)[:, 0]
        means = groups.sums(weights * explained) / groups.weights(weights)
        return np.asarray(explained - means[groups.codes])


def _coefficients(controls: Matrix, outcome: Floats, absorption: Absorption) -> Floats:
    """Regress on the controls, net of the effects. One that the effects absorb gets zero."""
    weights = absorption.weights
    if len(absorption.factors) == 1:  # by sums of products, so that many dummies stay sparse
        (codes,) = absorption.factors
        sums = sparse.csc_array((weights, codes, np.arange(len(codes) + 1)))
        by_bin = sums @ controls
        own = gram(controls, weights)
        products = own - gram(by_bin, 1 / np.maximum(sums.sum(axis=1), 1e-300))
    else:
        own, products = gram(controls, weights), gram(absorption.within(controls), weights)
    scale = np.sqrt(np.where(np.diag(own) > 0, np.diag(own), 1))
    inverse = linalg.pinvh(products / np.outer(scale, scale), atol=COLLINEAR**2 * 100)
    return np.asarray(
        inverse @ (controls.T @ (weights * absorption.within(outcome)) / scale) / scale
    )
