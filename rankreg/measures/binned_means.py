"""The mean outcome in each bin of a regressor's rank, net of the other regressors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Ints, Matrix, renumbered
from rankreg._utils.linalg import COLLINEAR, gram
from rankreg.design.absorption import Absorption, summed_effects
from rankreg.design.design import Design, Regressors
from rankreg.diagnostics import measures as checks
from rankreg.estimators.moments import Grouping
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Marker, markers_in
from rankreg.inference.uncertainty import UNLIMITED, Limits
from rankreg.measures import origins, pairs
from rankreg.measures.correcting import AS_MEANS
from rankreg.measures.definition import ON_RANKS, Measure, measure, product_index
from rankreg.measures.expected_rank import ExpectedRank, ExpectedRankValue
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Numbers

_ROWS_PER_STEP = 10
"""The controls are estimated beside a step function of the rank. With this many rows in a step,
the steps use up only a tenth of the degrees of freedom."""
_FEWEST_STEPS = 5
"""Even in a small sample, the steps must be able to follow a bend."""
_MOST_STEPS = 100
"""One step for each percentile is as fine as the finest bins that can be asked for."""


@measure(ON_RANKS, needs_draws=True, bins=origins.bins_check(1), regressor=pairs.regressor_name)
def binned_means(model: RankedModel, bins: origins.Edges, regressor: str | None) -> Measure:
    """Build the mean outcome in each group and bin: the points of a binned scatter plot."""
    plan = model.plan
    stage = pairs.regressor_stage(model, regressor)
    ranked = model.distributions
    grouping = pairs.grouping(model, stage)
    design = model.layout.design
    ends = None
    if has_controls(model, stage):
        ranks = ranked.inputs[stage]
        ends = ExpectedRank(model.estimator, design, stage, (ranks.min(), ranks.max()), grouping)
    sizes = origins.origin_sizes(
        model, origins.origin_weights(ranked.stages[stage], bins, grouping, ranked.weights)
    )
    steps = step_count(model.rows.nobs / grouping.count)
    return Measure(
        f"Mean {plan.label(plan.response)} by bin of {plan.stages[stage].label}"
        + origins.in_title(bins, plan.options.scale)
        + (", net of the other regressors" if ends else ""),
        product_index(pairs.group_labels(model, stage), origins.bin_labels("origin", bins)),
        BinnedMeans(design, stage, bins, grouping, ends, control_columns(model, stage), steps),
        (*checks.thin_origins(model, stage, sizes), *checks.same_variable(model, stage)),
        limits=Limits(0, plan.options.scale) if isinstance(plan.response, Marker) else UNLIMITED,
        refits_effects=True,
        groups=grouping.count,
        group_codes=grouping.codes,
        if_undefined=origins.EMPTY_ORIGIN,
        unit=pairs.outcome_unit(model),
        correcting=AS_MEANS,
    )


def step_count(rows_per_group: float) -> int:
    """Return the number of steps in each group's rank, beside which the controls are estimated."""
    return int(np.clip(rows_per_group / _ROWS_PER_STEP, _FEWEST_STEPS, _MOST_STEPS))


def has_controls(model: RankedModel, stage: int) -> bool:
    """Say whether the formula has anything beside this rank and its groups."""
    plan = model.plan
    groups = model.layout.groups[stage].nodes
    marker = plan.stages[stage].marker
    others = [factor for factor in factors_of(plan.terms) if markers_in(factor) != [marker]]
    return bool(set(others) - set(groups) or plan.absorbed or plan.offsets)


def control_columns(model: RankedModel, stage: int) -> Regressors | None:
    """Return the columns that depend neither on this rank nor on the groups alone, if any."""
    regressors = model.layout.design.regressors
    groups = set(model.layout.groups[stage].nodes)
    of_groups = np.array([set(column.term) <= groups for column in model.layout.columns.kept])
    places = np.flatnonzero(~regressors.uses[stage] & ~of_groups)
    return regressors.select(places) if len(places) else None


@dataclass(frozen=True)
class BinnedMeans:
    """The mean outcome, net of any controls, for each group and then each bin."""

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
        """Return each outcome, less what its controls add beyond the average in its group."""
        outcomes = self.design.outcome.at(ranked.inputs) + self.design.offset
        if self.ends is None:
            return outcomes
        curve = self.ends(ranked)
        net = outcomes - self.added_by_controls(curve)
        return np.asarray(net - self._still_explained(curve.fit.residuals, ranked))

    def added_by_controls(self, curve: ExpectedRankValue) -> Floats:
        """Return what each row's controls add to its fitted value, beyond its group's average.

        That is the same at every rank or, in an interaction, linear in the rank. So it can be
        interpolated between the two ranks at which `curve` was computed.
        """
        low, high = curve.statistic.points
        share = (curve.fit.ranked.inputs[self.stage] - low) / (high - low)
        return (1 - share) * curve.departures(0) + share * curve.departures(1)

    def step_codes(self, ranked: Ranked) -> Ints:
        """Return each row's step. Those of the first group come first."""
        mid_ranks = np.mean(ranked.stages[self.stage].bounds(), axis=0)
        # A rank on the edge of a step must not fall to either side as its sum was rounded.
        steps = ((mid_ranks + origins.NARROWEST) * self.steps).astype(np.intp)
        steps = steps.clip(0, self.steps - 1)
        return np.asarray(self.grouping.codes * self.steps + steps)

    def _still_explained(self, residuals: Floats, ranked: Ranked) -> Floats:
        """Return what the controls still explain, beside fine steps in each group's rank.

        In the fit, a control that goes with the rank also takes up whatever bends the line misses,
        and netting that out would flatten them (Cattaneo, Crump, Farrell and Feng 2024).
        """
        weights = ranked.weights
        groups = self.grouping
        bins = renumbered(self.step_codes(ranked))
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
    """Return the coefficients of the controls (rows by columns), net of the absorbed effects.

    A control that the effects absorb gets a coefficient of zero.
    """
    weights = absorption.weights
    if len(absorption.factors) == 1:  # by sums of products, so that many dummies stay sparse
        (codes,) = absorption.factors
        sums = sparse.csc_array((weights, codes, np.arange(len(codes) + 1)))
        by_bin = sums @ controls
        raw_products = gram(controls, weights)
        products = raw_products - gram(by_bin, 1 / np.maximum(sums.sum(axis=1), 1e-300))
    else:
        raw_products = gram(controls, weights)
        products = gram(absorption.within(controls), weights)
    with_outcome = controls.T @ (weights * absorption.within(outcome))
    return np.asarray(net_inverse(products, raw_products) @ with_outcome)


def net_inverse(products: Floats, raw_products: Floats) -> Floats:
    """Invert the controls' products net of some effects, given also those before.

    Measured against its size before the effects were removed, an absorbed control is near zero.
    """
    scale = np.sqrt(np.where(np.diag(raw_products) > 0, np.diag(raw_products), 1))
    scales = np.outer(scale, scale)
    return np.asarray(linalg.pinvh(products / scales, atol=COLLINEAR**2 * 100) / scales)
