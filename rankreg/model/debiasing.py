"""Corrects the slope for the noise in conditional ranks, which pulls it toward zero.

With debias=None, the correction is applied as far as that bias matters beside the standard error.
Ranks from a distribution regression are smoothed, and ranks within exact cells get the estimator of
estimators/small_cells.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg.estimators.linear import Estimator
from rankreg.estimators.moments import Grouping
from rankreg.estimators.pair_slope import PairSlope
from rankreg.estimators.small_cells import SmallCells
from rankreg.formula.tree import Marker
from rankreg.model.ranked import RankedModel, pair_grouping
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import RankStage

HARMFUL_BIAS_IN_SE = 0.5
"""The correction is full from a bias of this many standard errors, and starts at half of that."""
_FEWEST_IN_A_GROUP = 30
"""A smaller group's correlation is too noisy to tell its bias."""


@dataclass(frozen=True)
class Attenuation:
    """The estimated bias toward zero of one ranked regressor's slope."""

    stage: int
    share: float
    """The bias as a share of the slope."""
    bias_in_se: float
    """The bias as a multiple of the slope's standard error."""

    @classmethod
    def in_worst_group(
        cls, stage: int, shares: Floats, correlations: Floats, sizes: Floats
    ) -> "Attenuation":
        """Choose the group where it matters most. `sizes` are effective numbers of rows."""
        # The standard error of a correlation is about (1 - rho^2) / sqrt(n).
        errors = np.maximum(1 - correlations**2, 1e-12) / np.sqrt(sizes)
        bias_in_se = shares * np.abs(correlations) / errors
        if len(sizes) > 1:
            bias_in_se[sizes < _FEWEST_IN_A_GROUP] = 0
        worst = bias_in_se.argmax()
        return cls(stage, float(shares[worst]), float(bias_in_se[worst]))


def share_from_cells(shares_of_cells: Floats, sizes: Floats) -> Floats:
    """Return the share by which ranking within cells lowers each group's correlation.

    `shares_of_cells` adds up, for each group, the share that each of its rows has in its cell.
    """
    return np.asarray(np.maximum(shares_of_cells - 1, 0) / 2 / sizes)


def _attenuation_share(
    stage: RankStage, groups: Grouping, sizes: Floats, ranked_rows: float
) -> Floats:
    """Return the share by which the noise in a stage's ranks lowers each group's correlation.

    `sizes` holds the effective number of rows in each group, and `ranked_rows` that of all ranked
    rows.
    """
    ranks = stage.ranks
    if isinstance(ranks, ConditionalRanks) and not ranks.model.roughness:
        columns = max(len(ranks.model.basis.columns), ranks.noise)
        return np.full(groups.count, (columns - 1) / ranked_rows)
    # Known ranks have no noise, and those against a second sample have none that this one causes.
    if not (isinstance(ranks, EmpiricalRanks) and ranks.weights.all()):
        return np.zeros(groups.count)
    shares = ranks.weights / ranks.cell_weights[ranks.ties.cells()]
    return share_from_cells(groups.sums(shares[stage.rows]), sizes)


def _correlations(first: Floats, second: Floats, groups: Grouping, weights: Floats) -> Floats:
    """Return the weighted correlation of two variables in each group, or 0 if one is constant."""

    def centred(values: Floats) -> Floats:
        means = groups.sums(weights * values) / groups.weights(weights)
        return np.asarray(values - means[groups.codes])

    u = centred(first)
    v = centred(second)
    spread = np.sqrt(groups.sums(weights * u * u) * groups.sums(weights * v * v))
    return np.asarray(groups.sums(weights * u * v) / np.maximum(spread, 1e-300))


def _in_worst_group(model: RankedModel, stage: int, groups: Grouping) -> Attenuation:
    """Return the attenuation of a stage's slope in the group where it matters most."""
    plan = model.plan
    ranked = model.distributions
    weights = ranked.weights
    sampling = model.rows.of_regression
    ranked_rows = model.rows.sampling.effective_size
    # These are Kish's effective sample sizes.
    sizes = groups.sums(weights) ** 2 / groups.sums(sampling.per_observation(weights**2))
    shares = _attenuation_share(ranked.stages[stage], groups, sizes, ranked_rows)
    if isinstance(plan.response, Marker):
        outcome = ranked.stages[plan.stage_of(plan.response)]
        shares = shares + _attenuation_share(outcome, groups, sizes, ranked_rows)
    rho = _correlations(model.fit.data.outcome, ranked.ranks[stage], groups, weights)
    return Attenuation.in_worst_group(stage, shares, rho, sizes)


def attenuation(model: RankedModel) -> list[Attenuation]:
    """Estimate the bias that remains in each ranked regressor's slope.

    It is that of the whole sample or that of the worst group, whichever matters more.
    """
    if model.small_cells or not any(planned.given for planned in model.plan.stages):
        return []
    result = []
    for stage, cells in model.layout.groups.items():
        pooled = _in_worst_group(model, stage, Grouping.single(len(cells.codes)))
        by_group = _in_worst_group(model, stage, Grouping(cells.codes, len(cells)))
        result.append(max(pooled, by_group, key=lambda bias: bias.bias_in_se))
    return result


def debiased(model: RankedModel) -> RankedModel:
    """Return the model with the correction that debias= asks for, which may be none."""
    if model.plan.options.debias is False or model.plan.backend != "crrr":
        return model
    strength = _strength(model)
    if not strength:
        return model
    ranked = model.distributions
    estimator = _for_small_cells(model, strength)
    # An outer threshold has few rows beyond it, so it is only added under strong smoothing.
    may_widen = model.plan.options.may_widen_grid and strength > 0.5
    stages = tuple(
        replace(stage, ranks=_smoothed(stage.ranks, strength, may_widen)) for stage in ranked.stages
    )
    is_smoothed = any(isinstance(stage.ranks, ConditionalRanks) for stage in stages)
    if estimator is model.estimator and not is_smoothed:
        return model
    return replace(
        model,
        estimator=estimator,
        fit=estimator(replace(ranked, stages=stages)),
        debiasing=strength,
    )


def _strength(model: RankedModel) -> float:
    """Return how much of the correction to apply, from 0 to 1.

    By default it sets in gradually, so that the slope does not jump as covariates are added.
    """
    if model.plan.options.debias:
        return 1.0
    worst = max((bias.bias_in_se for bias in attenuation(model)), default=0.0)
    return float(np.clip(2 * worst / HARMFUL_BIAS_IN_SE - 1, 0, 1))


def _smoothed(ranks: Ranks, strength: float, may_widen: bool) -> Ranks:
    """Fit a distribution regression again with a penalty on roughness. Other ranks stay as they
    are.
    """
    if not isinstance(ranks, ConditionalRanks) or ranks.model.roughness:
        return ranks
    # A slight penalty already removes much of the noise, hence the power.
    model = ranks.model.smoothed(ranks.weights, strength**3)
    smooth = model.fit(ranks.weights, ranks.omega, ranks.coefficients)
    return smooth.widened_if_needed() if may_widen else smooth


def _for_small_cells(model: RankedModel, strength: float) -> Estimator:
    """Return the estimator that corrects for small cells or, where it cannot, the present one."""
    if not _can_correct_cells(model):
        return model.estimator
    outcome, regressor = model.distributions.stages
    return PairSlope(
        design=model.layout.design,
        estimator=model.plan.estimator,
        grouping=pair_grouping(model.layout.groups[1]),
        scale=model.plan.options.scale,
        small_cells=SmallCells(outcome.ranks.ties, regressor.ranks.ties, strength),
    )


def _can_correct_cells(model: RankedModel) -> bool:
    """Say whether the model relates two ranks within exact cells that each lie in one group."""
    stages = model.distributions.stages
    has_exact_cells = all(isinstance(stage.ranks, EmpiricalRanks) for stage in stages)
    regresses_all_rows = isinstance(model.rows.regressed, slice)
    if not (model.plan.is_conditional_pair and has_exact_cells and regresses_all_rows):
        return False
    groups = model.layout.groups.get(1)
    if groups is None:
        return False
    # The model must have an intercept and a slope for each group, and nothing else.
    (term,) = model.plan.terms
    if len(model.fit.solution) != 2 * len(groups) or len(term) != len(groups.nodes) + 1:
        return False
    ties = stages[0].ranks.ties
    n_cells = len(ties.edges) - 1
    n_cells_by_group = len(np.unique(ties.cells() * len(groups) + groups.codes))
    return n_cells_by_group <= n_cells and has_enough_triples(model, groups.codes)


def cell_sizes(model: RankedModel) -> Floats:
    """Return, for each row of the regression, the number of rows in its cell."""
    stage = model.distributions.stages[0]
    ties = stage.ranks.ties
    return ties.cell_totals(ties.frequency_or_ones)[ties.cells()[stage.rows]]


def has_enough_triples(model: RankedModel, groups: Ints) -> bool:
    """Say whether every group has enough of its weight in cells of three rows or more.

    Only such cells can be corrected, so they must weigh over twice as much as the cells of two
    rows. `groups` holds the group of each row of the regression.
    """
    sizes = cell_sizes(model)
    weights = model.distributions.weights
    in_larger_cells = np.bincount(groups, weights * (sizes > 2))
    in_pairs = np.bincount(groups, weights * (sizes == 2))
    return bool(np.all(in_larger_cells > 2 * in_pairs))
