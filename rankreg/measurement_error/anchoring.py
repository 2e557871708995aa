"""Anchored measures: the observed one, corrected by what the model says that errors do to it.

A fitted copula never reproduces the data exactly, and in the model's own measure that misfit would
pass for a correction. So a measure is taken three times: of the data, of the model's true values,
and of those with the model's errors put back. The last two share their draws and their misfit.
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

_FEWEST, _MOST = 14, 19
"""The model is integrated over 2 to the power of so many points: about eight for each row."""
_NEAR_ZERO = 0.05
_TRACE = 0.002
"""Added to simulated shares, so that a nearly empty cell gives no wild ratio."""
OfRanks = Callable[[RankStage, RankStage, Floats], Floats]
"""A measure, from the outcome's ranks, the regressor's, and the weights."""


@cache
def _points(power: int) -> Floats:
    from scipy.stats import qmc  # slow to import, and needed only here

    return np.asarray(qmc.Sobol(7, scramble=False).random_base2(power).T + 0.5 / 2**power)


def mid_ranks(values: Floats, weights: Floats, scale: float = 1.0) -> RankStage:
    ranks = EmpiricalRanks(TieGroups.of(values), weights, 0.5, counts_self=False)
    return RankStage(ranks, slice(None), slice(None), scale)


def _simulated(latent: Latent) -> tuple[list[Floats], list[Floats]]:
    """Return both true values, and both with their errors, at evenly spread points."""
    power = int(np.clip(np.ceil(np.log2(8 * latent.sides[0].size)), _FEWEST, _MOST))
    v, chances, *errors, places, first, second = _points(power)
    rows = np.searchsorted(np.cumsum(latent.shares)[:-1], places)
    levels, true, noisy = (latent.parameters.copula.h_inverse(chances, v), v), [], []
    for side, (fit, components) in enumerate(
        zip(latent.parameters.sides, (first, second), strict=True)
    ):
        noise, scales = fit.margin.noise, latent.covariates.scales[side, rows]
        true.append(fit.margin.quantile(levels[side], latent.covariates.columns[side][:, rows]))
        noisy.append(true[-1] + noise.at(components, errors[side]) * (scales * fit.sd / noise.sd))
    return true, noisy


def three_ways(latent: Latent, measure: OfRanks) -> tuple[Floats, Floats, Floats]:
    """Return the measure of the data, of the model's true values, and of its noisy ones."""

    def of(pair: list[Floats], weights: Floats) -> Floats:
        return measure(mid_ranks(pair[0], weights), mid_ranks(pair[1], weights), weights)

    weights, (true, noisy) = latent.all_weights, _simulated(latent)
    ones = np.ones(len(true[0]))
    return (
        of([side.adjusted(weights)[0] for side in latent.sides], weights),
        of(true, ones),
        of(noisy, ones),
    )


def correlation(outcome: RankStage, regressor: RankStage, weights: Floats) -> Floats:
    u, v = outcome.shares - 0.5, regressor.shares - 0.5
    return np.asarray(weights @ (u * v) / np.sqrt((weights @ u**2) * (weights @ v**2)))


def anchored_slope(latent: Latent) -> float:
    """Return observed * true / noisy. Near zero that turns into observed + true - noisy."""
    observed, true, noisy = three_ways(latent, correlation)
    fit = (observed * noisy + _NEAR_ZERO**2) / (noisy**2 + _NEAR_ZERO**2)
    return float(np.clip(observed + (true - noisy) * fit, -1, 1))


def anchored_shares(latent: Latent, measure: OfRanks) -> Floats:
    """Move the observed odds by the model's odds ratio, which keeps each share within 0 and 1."""
    observed, *model = three_ways(latent, measure)
    true, noisy = ((own + _TRACE) / (1 + 2 * _TRACE) for own in model)
    return np.asarray(
        special.expit(
            special.logit(observed.clip(0, 1)) + special.logit(true) - special.logit(noisy)
        )
    )


def anchored_matrix(latent: Latent, measure: OfRanks, widths: Floats) -> Floats:
    """Scale each observed share by the model's ratio, and then make the margins right again."""
    observed, true, noisy = (own.reshape(len(widths), -1) for own in three_ways(latent, measure))
    shares = observed * (true + _TRACE) / (noisy + _TRACE)
    for _ in range(100):
        shares *= widths / (widths @ shares)
        shares /= shares.sum(axis=1, keepdims=True)
    return np.asarray(shares.ravel())
