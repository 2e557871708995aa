"""Checks on a measurement-error fit: whether its model suits the data, and what they can tell."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.data.levels import bracketed
from rankreg.diagnostics import design
from rankreg.diagnostics.sample import ENOUGH_UNITS
from rankreg.diagnostics.wording import Finding
from rankreg.measurement_error.anchoring import correlation, observed_true_noisy
from rankreg.measurement_error.integrals import observed_slope, slope
from rankreg.measurement_error.joint import Latent, residual_correlation
from rankreg.measurement_error.side import Side
from rankreg.model import LatentModel
from rankreg.model.latent import LatentVariable

_LARGEST_TAU, _LARGEST_CORRELATION = 0.8, 0.95
_MASS_POINT = 0.05
_UNEQUAL = 1.5
_WIDE = 0.1
"""The data cannot tell the slope if the errors that they allow move it by more than this."""


def check(model: LatentModel) -> Iterator[Finding]:
    latent = model.distributions
    for variable, fit in zip(model.pair, latent.parameters.sides, strict=True):
        yield from _values(variable)
        yield from design.columns(
            variable.covariates, f"the covariates {variable.planned.covariates}"
        )
        if not fit.converged:
            yield Finding("not_converged", name=variable.side.name)
        yield from list(_unequal_spreads(variable.side)) or _serial_correlation(
            latent, variable.side
        )
        yield from _unlinked(variable)
    yield from list(_copula_bounds(latent)) or _misfit(latent)


def _values(variable: LatentVariable) -> Iterator[Finding]:
    side = variable.side
    distinct, codes = np.unique(side.values, return_inverse=True)
    shares = np.bincount(codes, side.weights) / side.weights.sum()
    is_repeated = np.bincount(codes, side.frequency)[shares.argmax()] > 1
    # A variable that is taken as exact may well have zeros. Only an error could not produce them.
    if shares.max() > _MASS_POINT and is_repeated and not side.is_exact:
        yield Finding(
            "mass_point", name=side.name, share=shares.max(), value=distinct[shares.argmax()]
        )
    if side.life_cycle and len(
        small := np.flatnonzero(np.bincount(side.life_cycle.ages, side.frequency) < ENOUGH_UNITS)
    ):
        ages = [variable.ages[age] for age in small]
        yield Finding("small_ages", age=variable.planned.age, ages=ages, enough=ENOUGH_UNITS)


def _unequal_spreads(side: Side) -> Iterator[Finding]:
    if side.repeats is None:
        return
    values = side.repeats.values[:, side.repeats.present.sum(axis=0) >= ENOUGH_UNITS]
    spreads = np.nanstd(values, axis=0)
    if len(spreads) > 1 and spreads.max() > _UNEQUAL * spreads.min():
        yield Finding(
            "unequal_spreads", name=side.name, ratio=spreads.max() / max(spreads.min(), 1e-300)
        )


def _unlinked(variable: LatentVariable) -> Iterator[Finding]:
    """Find measurements whose level cannot be taken out, and differs enough to move the slope."""
    side, repeated = variable.side, variable.planned.repeated
    if side.repeats is None or repeated is None or not (sets := side.repeats.linked_sets()).any():
        return
    of_rows = sets[side.repeats.present.argmax(axis=1)]
    means = np.bincount(of_rows, side.weights * side.values) / np.bincount(of_rows, side.weights)
    share = np.cov(means[of_rows], aweights=side.weights, ddof=0) / side.variance(side.weights)
    if share > 1 / np.sqrt(side.size):
        names = [
            item for item, own in zip(repeated.items, sets, strict=True) if own == means.argmax()
        ]
        yield Finding("unlinked", name=side.name, names=names, gap=np.ptp(means))


def _serial_correlation(latent: Latent, side: Side) -> Iterator[Finding]:
    """Errors that last make neighbouring measurements agree, and so look smaller than they are."""
    if side.repeats is None or side.repeats.values.shape[1] < 3:
        return
    near, far = side.repeats.disagreement(side.weights)
    if (rows := np.flatnonzero(np.isfinite(near + far))).size < ENOUGH_UNITS:
        return
    weights, gaps = side.weights[rows], (far - near)[rows]
    gap, size = np.average(gaps, weights=weights), side.size * weights.sum() / side.weights.sum()
    is_beyond_chance = gap > 3 * np.sqrt(np.cov(gaps, aweights=weights) / size)
    # At least gap / 2 of the error's variance passes for the true value's. The slope falls by half
    # of that share.
    observed = abs(observed_slope(latent))
    shift = observed * gap / 4 / side.variance(side.weights)
    if is_beyond_chance and shift > 0.5 * (1 - observed**2) / np.sqrt(side.size):
        yield Finding("serial_errors", name=side.name)


def _copula_bounds(latent: Latent) -> Iterator[Finding]:
    copula = latent.parameters.copula
    pairs = zip(latent.sides, latent.parameters.sides, strict=True)
    attenuation = np.sqrt(
        np.prod([1 - min(fit.sd / side.residual_sd, 1) ** 2 for side, fit in pairs])
    )
    observed = abs(residual_correlation(latent.sides, latent.all_weights))
    if not copula.negative and copula.kendall_tau() < 1e-4:
        yield Finding("copula_not_negative", family=latent.family.title())
    elif abs(copula.kendall_tau()) > _LARGEST_TAU or observed > _LARGEST_CORRELATION * attenuation:
        yield Finding("copula_at_bound")


def _misfit(latent: Latent) -> Iterator[Finding]:
    """With the errors put back, the model should give the slope that the data have."""
    observed, _, implied = observed_true_noisy(latent, correlation)
    if abs(implied - observed) >= max(0.025, 1.1 / np.sqrt(latent.sides[0].size)):
        yield Finding(
            "anchored_misfit" if latent.anchor else "latent_misfit",
            implied=implied,
            observed=observed,
        )


def shrunken(latent: Latent, corrected: float) -> Iterator[Finding]:
    if (
        abs(corrected) < abs(observed_slope(latent))
        and not latent.anchor
        and not any(side.life_cycle for side in latent.sides)
    ):
        yield Finding("shrunken")


def undecided(latent: Latent) -> Finding | None:
    """Find a slope that depends on the prior, because the data allow such different errors."""
    slopes = [slope(own) for own in latent.extremes]
    if slopes and np.ptp(slopes) > _WIDE:
        return Finding("cannot_tell", low=min(slopes), high=max(slopes))
    return None


def undecided_measure(
    index: pd.Index, cases: Sequence[Floats], unit: Floats | float | None
) -> Iterator[Finding]:
    """Do the same for any measure, given its values at each size of error that was fitted."""
    low = np.min(cases, axis=0)
    high = np.max(cases, axis=0)
    if unit is None:
        unit = np.max(np.abs(cases), axis=0)
    widths = np.nan_to_num((high - low) / np.maximum(unit, 1e-300))
    places = [place for place in np.argsort(-widths) if widths[place] > _WIDE]
    ranges = [
        Finding("value_range", name=bracketed(index[place]), low=low[place], high=high[place])
        for place in places
    ]
    if ranges:
        yield Finding("cannot_tell_measure", ranges=ranges)


def beyond_the_data(side: Side, points: Sequence[float]) -> Iterator[Finding]:
    """Find values of the outcome that no row comes near, such as dollars where it is in logs."""
    low = side.values.min()
    high = side.values.max()
    if outside := [f"{point:g}" for point in points if not low <= point <= high]:
        yield Finding("beyond_the_data", name=side.name, points=outside, low=low, high=high)
