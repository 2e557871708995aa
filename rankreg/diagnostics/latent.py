"""Checks on a measurement-error fit: whether its model suits the data, and what they can tell."""

from collections.abc import Iterator

import numpy as np

from rankreg.arrays import generator
from rankreg.diagnostics import design
from rankreg.diagnostics.sample import ENOUGH_UNITS
from rankreg.diagnostics.wording import Finding
from rankreg.estimators.measurement_error.integrals import observed_slope
from rankreg.estimators.measurement_error.joint import Latent, residual_correlation
from rankreg.estimators.measurement_error.side import Side, SideFit
from rankreg.model import LatentModel
from rankreg.model.latent import LatentVariable

_FLAT = 0.3
"""The likelihood counts as flat if the plausible shares of error span more than this."""
_SLIGHT_SHARE, _NOTABLE_SHARE, _LARGEST_SHARE = 0.04, 0.1, 0.85
_LARGEST_TAU, _LARGEST_CORRELATION = 0.8, 0.95
_MASS_POINT = 0.05
_SIMULATED_ROWS = 50_000


def check(model: LatentModel) -> Iterator[Finding]:
    latent = model.distributions
    for variable, fit in zip(model.pair, latent.parameters.sides, strict=True):
        yield from _values(variable)
        yield from design.columns(
            variable.covariates, f"the covariates {variable.planned.covariates}"
        )
        yield from _error_size(variable.side, fit)
    yield from list(_copula_bounds(latent)) or _misfit(latent)


def _values(variable: LatentVariable) -> Iterator[Finding]:
    side = variable.side
    distinct, codes = np.unique(side.values, return_inverse=True)
    shares = np.bincount(codes, side.weights) / side.weights.sum()
    if shares.max() > _MASS_POINT and np.bincount(codes, side.frequencies)[shares.argmax()] > 1:
        yield Finding(
            "mass_point", name=side.name, share=shares.max(), value=distinct[shares.argmax()]
        )
    if side.life_cycle and len(
        small := np.flatnonzero(np.bincount(side.life_cycle.ages, side.frequencies) < ENOUGH_UNITS)
    ):
        ages = [variable.ages[age] for age in small]
        yield Finding("small_ages", age=variable.planned.age, ages=ages, enough=ENOUGH_UNITS)


def _error_size(side: Side, fit: SideFit) -> Iterator[Finding]:
    if not fit.converged:
        yield Finding("not_converged", name=side.name)
    if not (fit.converged and side.is_estimated):
        return
    (low, high), share = side.profile.plausible(), (fit.sd / side.units[1]) ** 2
    if high - low > _FLAT:
        yield Finding("flat_likelihood", name=side.name, low=low, high=high)
    elif share > _NOTABLE_SHARE and side.spread_p_value() > 0.01:
        yield Finding("constant_spread", name=side.name)
    elif share > _SLIGHT_SHARE and side.profile.allows_no_error():
        yield Finding("maybe_no_error", name=side.name, share=share)
    elif share > _LARGEST_SHARE:
        yield Finding("error_at_bound", name=side.name)


def _copula_bounds(latent: Latent) -> Iterator[Finding]:
    copula = latent.parameters.copula
    pairs = zip(latent.sides, latent.parameters.sides, strict=True)
    attenuation = np.sqrt(np.prod([1 - min(fit.sd / side.units[1], 1) ** 2 for side, fit in pairs]))
    observed = abs(residual_correlation(latent.sides, latent.all_weights))
    if not copula.negative and copula.kendall_tau() < 1e-4:
        yield Finding("copula_not_negative", family=latent.family.title())
    elif abs(copula.kendall_tau()) > _LARGEST_TAU or observed > _LARGEST_CORRELATION * attenuation:
        yield Finding("copula_at_bound")


def _misfit(latent: Latent) -> Iterator[Finding]:
    """With the errors put back, the model should give the slope that the data have."""
    weights, rng = latent.all_weights, generator(0, "misfit")
    rows = rng.choice(len(weights), _SIMULATED_ROWS, p=weights / weights.sum())
    chances, v = rng.random((2, len(rows)))
    simulated = [
        fit.margin.quantile(levels, side.columns[:, rows])
        + fit.margin.noise.draw(rng, len(rows)) * fit.sd / fit.margin.noise.sd
        for side, fit, levels in zip(
            latent.sides,
            latent.parameters.sides,
            (latent.parameters.copula.h_inverse(chances, v), v),
            strict=True,
        )
    ]
    implied = observed_slope(simulated, np.ones(len(rows)))
    observed = observed_slope([side.adjusted(weights)[0] for side in latent.sides], weights)
    if abs(implied - observed) >= max(0.025, 1.1 / np.sqrt(latent.sides[0].size)):
        yield Finding("latent_misfit", implied=implied, observed=observed)


def shrunken(latent: Latent, slope: float) -> Iterator[Finding]:
    observed = observed_slope([side.values for side in latent.sides], latent.all_weights)
    if abs(slope) < abs(observed) and not any(side.life_cycle for side in latent.sides):
        yield Finding("shrunken")
