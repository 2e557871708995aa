"""debias=None: correct the slope for the noise in conditional ranks, where that noise matters."""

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

HARMFUL = 0.5
"""The correction is full from a bias of this many standard errors, and starts at half of that."""
_FEWEST_IN_A_GROUP = 30
"""A smaller group's correlation is too noisy to tell its bias."""


@dataclass(frozen=True)
class Attenuation:
    stage: int
    share: float
    """The share of itself by which the slope leans toward zero."""
    bias_in_se: float


def _noise(stage: RankStage, groups: Grouping, sizes: Floats, ranked_rows: float) -> Floats:
    """Return the share by which the noise in a stage's ranks lowers each group's correlation."""
    ranks = stage.ranks
    if isinstance(ranks, ConditionalRanks) and not ranks.model.roughness:
        columns = max(len(ranks.model.basis.columns), ranks.noise)
        return np.full(groups.count, (columns - 1) / ranked_rows)
    # Known ranks have no noise, and those against a second sample have none that this one causes.
    if not (isinstance(ranks, EmpiricalRanks) and ranks.weights.all()):
        return np.zeros(groups.count)
    shares = ranks.weights / ranks.cell_weights[ranks.ties.cells()]
    return np.asarray(np.maximum(groups.sums(shares[stage.rows]) - 1, 0) / 2 / sizes)


def _correlations(first: Floats, second: Floats, groups: Grouping, weights: Floats) -> Floats:
    u, v = (
        own - (groups.sums(weights * own) / groups.weights(weights))[groups.codes]
        for own in (first, second)
    )
    spread = np.sqrt(groups.sums(weights * u * u) * groups.sums(weights * v * v))
    return np.asarray(groups.sums(weights * u * v) / np.maximum(spread, 1e-300))


def _in_worst_group(model: RankedModel, stage: int, groups: Grouping) -> Attenuation:
    plan, ranked, sampling = model.plan, model.distributions, model.rows.of_regression
    weights, ranked_rows = ranked.weights, model.rows.sampling.effective_size
    sizes = groups.sums(weights) ** 2 / groups.sums(sampling.per_observation(weights**2))
    stages = [stage, plan.stage_of(plan.response)] if isinstance(plan.response, Marker) else [stage]
    shares = np.sum(
        [_noise(ranked.stages[own], groups, sizes, ranked_rows) for own in stages], axis=0
    )
    rho = _correlations(model.fit.data.outcome, ranked.ranks[stage], groups, weights)
    in_errors = shares * np.abs(rho) * np.sqrt(sizes) / np.maximum(1 - rho**2, 1e-12)
    if groups.count > 1:
        in_errors[sizes < _FEWEST_IN_A_GROUP] = 0
    worst = in_errors.argmax()
    return Attenuation(stage, float(shares[worst]), float(in_errors[worst]))


def attenuation(model: RankedModel) -> list[Attenuation]:
    """Estimate the bias that remains in each ranked regressor's slope: pooled, or in any group."""
    if model.small_cells or not any(own.given for own in model.plan.stages):
        return []
    result = []
    for stage, cells in model.layout.groups.items():
        groupings = Grouping.single(len(cells.codes)), Grouping(cells.codes, len(cells))
        each = [_in_worst_group(model, stage, groups) for groups in groupings]
        result.append(max(each, key=lambda own: own.bias_in_se))
    return result


def debiased(model: RankedModel) -> RankedModel:
    """The correction sets in gradually, so that the slope does not jump as covariates are added."""
    debias = model.plan.options.debias
    if debias is False or model.plan.backend != "crrr":
        return model
    worst = max((own.bias_in_se for own in attenuation(model)), default=0.0)
    strength = 1.0 if debias else float(np.clip(2 * worst / HARMFUL - 1, 0, 1))
    if not strength:
        return model
    ranked, estimator = model.distributions, _for_small_cells(model, strength)
    # An outer threshold has few rows beyond it, and needs the pull of its neighbours.
    may_widen = model.plan.options.may_widen_grid and strength > 0.5
    stages = tuple(
        replace(own, ranks=_smoothed(own.ranks, strength, may_widen)) for own in ranked.stages
    )
    if estimator is model.estimator and not any(
        isinstance(own.ranks, ConditionalRanks) for own in stages
    ):
        return model
    return replace(
        model,
        estimator=estimator,
        fit=estimator(replace(ranked, stages=stages)),
        debiasing=strength,
    )


def _smoothed(ranks: Ranks, strength: float, may_widen: bool) -> Ranks:
    if not isinstance(ranks, ConditionalRanks) or ranks.model.roughness:
        return ranks
    # A slight penalty already removes much of the noise, hence the power.
    model = ranks.model.smoothed(ranks.weights, strength**3)
    smooth = model.fit(ranks.weights, ranks.omega, ranks.coefficients)
    return smooth.widened_if_needed() if may_widen else smooth


def _for_small_cells(model: RankedModel, strength: float) -> Estimator:
    """Return the unbiased estimator for exact cells, if each lies whole in a group of the fit."""
    plan, stages = model.plan, model.distributions.stages
    is_exact = all(isinstance(own.ranks, EmpiricalRanks) for own in stages)
    if not (plan.is_conditional_pair and is_exact and isinstance(model.rows.regressed, slice)):
        return model.estimator
    outcome, regressor = (own.ranks.ties for own in stages)
    groups, (term,) = model.layout.groups.get(1), plan.terms
    if (
        groups is None
        or len(model.fit.solution) != 2 * len(groups)
        or len(term) != len(groups.nodes) + 1
    ):
        return model.estimator
    if len(np.unique(outcome.cells() * len(groups) + groups.codes)) > len(outcome.edges) - 1:
        return model.estimator
    if not has_triples(model, groups.codes):
        return model.estimator
    cells = SmallCells(outcome, regressor, strength)
    return PairSlope(
        model.layout.design, plan.estimator, pair_grouping(groups), plan.options.scale, cells
    )


def cell_sizes(model: RankedModel) -> Floats:
    """Return, for each row of the regression, the number of rows in its cell."""
    stage = model.distributions.stages[0]
    ties = stage.ranks.ties
    return ties.cell_totals(ties.frequency_or_ones)[ties.cells()[stage.rows]]


def has_triples(model: RankedModel, groups: Ints) -> bool:
    """Only cells of three rows or more can be corrected, so pairs must be few in each group."""
    sizes, weights = cell_sizes(model), model.distributions.weights
    return bool(
        np.all(
            np.bincount(groups, weights * (sizes > 2))
            > 2 * np.bincount(groups, weights * (sizes == 2))
        )
    )
