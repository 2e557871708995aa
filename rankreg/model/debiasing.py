"""debias=None: correct the slope for the noise in conditional ranks, where that noise matters."""

from dataclasses import dataclass, replace

import numpy as np

from rankreg.arrays import Floats, Ints
from rankreg.estimators.linear import Estimator
from rankreg.estimators.pair_slope import PairSlope
from rankreg.estimators.small_cells import SmallCells
from rankreg.formula.tree import Marker
from rankreg.model.ranked import RankedModel, pair_grouping
from rankreg.ranks import Ranks
from rankreg.ranks.conditional import ConditionalRanks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.sampling.sampling import Sampling

HARMFUL = 0.5
"""The correction is full from a bias of this many standard errors, and starts at half of that."""
SMALL_CELL = 25
"""Below this many rows, a cell counts as one unit for the errors."""


@dataclass(frozen=True)
class Attenuation:
    stage: int
    share: float
    """The share of itself by which the slope leans toward zero."""
    bias_in_se: float


def _noise(ranks: Ranks) -> float:
    """Return k such that the noise in these ranks lowers a correlation by about k / n of itself."""
    if isinstance(ranks, ConditionalRanks):
        return 0.0 if ranks.model.roughness else len(ranks.model.basis.columns) - 1.0
    # Known ranks have no noise, and those against a second sample have none that this one causes.
    is_own = isinstance(ranks, EmpiricalRanks) and ranks.weights.all()
    return (len(ranks.ties.edges) - 2) / 2 if is_own else 0.0


def attenuation(model: RankedModel) -> list[Attenuation]:
    """Estimate the bias that remains in the slope of each ranked regressor."""
    plan, ranked = model.plan, model.distributions
    noise = [_noise(stage.ranks) for stage in ranked.stages]
    if not any(noise) or model.small_cells:
        return []
    of_outcome, result = (
        noise[plan.stage_of(plan.response)] if isinstance(plan.response, Marker) else 0,
        [],
    )
    for stage in model.layout.groups:
        moments = np.cov(model.fit.data.outcome, ranked.ranks[stage], aweights=ranked.weights)
        rho = moments[0, 1] / max(np.sqrt(moments[0, 0] * moments[1, 1]), 1e-300)
        share = (of_outcome + noise[stage]) / model.rows.sampling.effective_size
        error = max(1 - rho**2, 1e-12) / np.sqrt(model.rows.of_regression.effective_size)
        result.append(Attenuation(stage, share, share * abs(rho) / error))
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
    stages = tuple(replace(own, ranks=_smoothed(own.ranks, strength)) for own in ranked.stages)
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


def _smoothed(ranks: Ranks, strength: float) -> Ranks:
    if not isinstance(ranks, ConditionalRanks) or ranks.model.roughness:
        return ranks
    # A slight penalty already removes much of the noise, hence the power.
    return ranks.model.smoothed(ranks.weights, strength**3).fit(
        ranks.weights, ranks.omega, ranks.coefficients
    )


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
    return ties.cell_totals(ties.copies)[ties.cells()[stage.rows]]


def has_triples(model: RankedModel, groups: Ints) -> bool:
    """Only cells of three rows or more can be corrected, so pairs must be few in each group."""
    sizes, weights = cell_sizes(model), model.distributions.weights
    return bool(
        np.all(
            np.bincount(groups, weights * (sizes > 2))
            > 2 * np.bincount(groups, weights * (sizes == 2))
        )
    )


def sampling_of_errors(model: RankedModel) -> Sampling:
    """Return the sampling from which errors come: after debiasing, a small cell is one unit.

    Much of such a cell's variance lies in pairs and triples of rows, which no single row's
    influence shows. With five rows a cell, errors from single rows cover only 88%.
    """
    sampling = model.rows.sampling
    if not model.small_cells or len(sampling.clusters) == 2:
        return sampling
    cells = model.small_cells.cells
    is_small = np.bincount(cells, sampling.counts) < SMALL_CELL
    if is_small.sum() < 2:
        return sampling
    if sampling.clusters and len(np.unique([cells, *sampling.clusters], axis=1).T) == len(is_small):
        return sampling  # each cell lies in one cluster already
    return sampling.merged(cells, is_small[cells])
