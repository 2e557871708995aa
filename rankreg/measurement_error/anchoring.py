"""Anchored measures: the observed one, corrected by what the model says that errors do to it.

A fitted copula never reproduces the data exactly, and in the model's own measure that misfit would
pass for a correction. So a measure is taken three times: of the data (*observed*), of the model's
true values (*true*), and of those with the model's errors put back (*noisy*). The last two share
their draws and their misfit, so they differ only by the effect of the errors.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats
from rankreg.measurement_error.joint import Latent
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import RankStage
from rankreg.ranks.ties import TieGroups

_POINTS_PER_ROW = 8
"""The model is simulated at more points than there are rows, so that it adds little noise."""
_LOG2_POINTS_RANGE = (14, 19)
"""The number of points is a power of two, as Sobol points need, from 16,384 to 524,288."""
_NEAR_ZERO = 0.05
"""A ratio of slopes that are smaller than this is unstable, so their difference takes over."""
_SHARE_FLOOR = 0.002
"""This is added to simulated shares, so that a nearly empty cell gives no wild ratio."""
_RAKING_ROUNDS = 100
"""Rescaling columns and rows in turn converges geometrically, so this many rounds are ample."""

RankMeasure = Callable[[RankStage, RankStage, Floats], Floats]
"""A measure, from the outcome's ranks, the regressor's, and the weights."""


@cache
def _sobol_points(log2_points: int) -> Floats:
    """Return seven rows of evenly spread uniform numbers, none of which is 0 or 1."""
    from scipy.stats import qmc  # slow to import, and needed only here

    points = qmc.Sobol(7, scramble=False).random_base2(log2_points).T
    return np.asarray(points + 0.5 / 2**log2_points)


def mid_ranks(values: Floats, weights: Floats, scale: float = 1.0) -> RankStage:
    """Return weighted ranks from 0 to `scale`, with tied values at the middle of their range."""
    ranks = EmpiricalRanks(TieGroups.of(values), weights, 0.5, includes_self=False)
    return RankStage(ranks, slice(None), slice(None), scale)


def _simulated(latent: Latent) -> tuple[list[Floats], list[Floats]]:
    """Simulate the model. Return both sides' true values, and both with their errors added."""
    wanted = np.ceil(np.log2(_POINTS_PER_ROW * latent.sides[0].size))
    uniforms = _sobol_points(int(np.clip(wanted, *_LOG2_POINTS_RANGE)))
    regressor_ranks = uniforms[0]
    outcome_ranks = latent.parameters.copula.h_inverse(uniforms[1], regressor_ranks)
    error_uniforms = uniforms[2:4]
    rows = np.searchsorted(np.cumsum(latent.shares)[:-1], uniforms[4])
    component_uniforms = uniforms[5:7]

    true = []
    noisy = []
    for side, ranks in enumerate((outcome_ranks, regressor_ranks)):
        fit = latent.parameters.sides[side]
        values = fit.margin.quantile(ranks, latent.covariates.columns[side][:, rows])
        errors = fit.margin.noise.draw(component_uniforms[side], error_uniforms[side])
        # The margin's error has a lower limit. Rescaling to fit.sd gives an exact side no error.
        scales = latent.covariates.scales[side, rows] * fit.sd / fit.margin.noise.sd
        true.append(values)
        noisy.append(values + errors * scales)
    return true, noisy


def observed_true_noisy(latent: Latent, measure: RankMeasure) -> tuple[Floats, Floats, Floats]:
    """Return the measure of the data, of the model's true values, and of its noisy ones."""

    def measured(pair: list[Floats], weights: Floats) -> Floats:
        outcome, regressor = pair
        return measure(mid_ranks(outcome, weights), mid_ranks(regressor, weights), weights)

    observed = [side.adjusted_values(latent.all_weights) for side in latent.sides]
    true, noisy = _simulated(latent)
    ones = np.ones(len(true[0]))
    return measured(observed, latent.all_weights), measured(true, ones), measured(noisy, ones)


def correlation(outcome: RankStage, regressor: RankStage, weights: Floats) -> Floats:
    """Return the correlation of two sets of mid-ranks, whose means are 1/2."""
    u = outcome.shares - 0.5
    v = regressor.shares - 0.5
    return np.asarray(weights @ (u * v) / np.sqrt((weights @ u**2) * (weights @ v**2)))


def anchored_slope(latent: Latent) -> float:
    """Return observed * true / noisy. Near zero that turns into observed + true - noisy."""
    observed, true, noisy = observed_true_noisy(latent, correlation)
    # This is observed / noisy, except that it tends to one as noisy tends to zero.
    ratio = (observed * noisy + _NEAR_ZERO**2) / (noisy**2 + _NEAR_ZERO**2)
    return float(np.clip(observed + (true - noisy) * ratio, -1, 1))


def anchored_shares(latent: Latent, measure: RankMeasure) -> Floats:
    """Move the observed odds by the model's odds ratio, which keeps each share within 0 and 1."""

    def model_log_odds(shares: Floats) -> Floats:
        return np.asarray(special.logit((shares + _SHARE_FLOOR) / (1 + 2 * _SHARE_FLOOR)))

    observed, true, noisy = observed_true_noisy(latent, measure)
    log_odds = special.logit(observed.clip(0, 1)) + model_log_odds(true) - model_log_odds(noisy)
    return np.asarray(special.expit(log_odds))


def anchored_matrix(latent: Latent, measure: RankMeasure, widths: Floats) -> Floats:
    """Return an anchored transition matrix, flattened. `widths` holds each bin's share of ranks.

    Each observed share is scaled by the model's ratio. Raking (iterative proportional fitting) then
    makes each row add up to one again, and gives each of the outcome's bins its width.
    """
    observed, true, noisy = (
        matrix.reshape(len(widths), -1) for matrix in observed_true_noisy(latent, measure)
    )
    shares = observed * (true + _SHARE_FLOOR) / (noisy + _SHARE_FLOOR)
    for _ in range(_RAKING_ROUNDS):
        shares *= widths / (widths @ shares)
        shares /= shares.sum(axis=1, keepdims=True)
    return np.asarray(shares.ravel())
