"""Checks on a measurement-error fit: whether its model suits the data, and what they can tell."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.data.evaluate import Evaluator
from rankreg.data.levels import bracketed
from rankreg.diagnostics import design
from rankreg.diagnostics.sample import ENOUGH_UNITS
from rankreg.diagnostics.wording import Finding
from rankreg.measurement_error.joint import Latent, residual_correlation
from rankreg.measurement_error.side import Side
from rankreg.model import CorrectedModel
from rankreg.model.true_values.correction import Correction
from rankreg.model.true_values.distributions import TrueValues, rank_correlation
from rankreg.model.true_values.variable import LatentVariable

_LARGEST_TAU = 0.8
"""A Kendall's tau above this is so near perfect dependence that the errors are likely too large."""
_LARGEST_CORRELATION = 0.95
"""The same bound for a correlation: a Gaussian copula with a tau of 0.8 has about this one."""
_INDEPENDENT_TAU = 1e-4
"""A copula that allows only positive dependence has stopped at its bound if tau is below this."""
_MASS_POINT = 0.05
"""A value that holds more of the rows than this is a mass point, and not just rounding."""
_SPREAD_RATIO = 1.5
"""Measurements of one thing whose standard deviations differ by more are likely on two scales."""
_STANDARD_ERRORS = 3
"""A gap must be this many standard errors wide to count, so that chance rarely raises an alarm."""
_SMALLEST_MISFIT = 0.025
"""A smaller gap between the implied and the observed slope is harmless in a sample of any size."""
_CHANCE_MISFIT = 1.1
"""Over the root of the number of rows, this is the gap that chance may leave in a right model."""
_TYPICAL_SLOPE = 0.4
"""Rank-rank slopes of income lie around this."""
_WIDE_RANGE = 0.1
"""The data cannot tell the slope if the errors that they allow move it by more than this, because
even its first decimal is then in doubt."""


def check(correction: Correction) -> Iterator[Finding]:
    """Run the checks on each side of an me() fit, and then on its copula."""
    latent = correction.latent
    for variable, fit in zip(correction.modelled.values(), latent.parameters.sides, strict=True):
        yield from _mass_point(variable)
        yield from _small_ages(variable)
        yield from design.columns(
            variable.covariates, f"the covariates {variable.planned.covariates}"
        )
        if not fit.converged:
            yield Finding("not_converged", name=variable.side.name)
        # Unequal spreads would also make some measurements agree more than others.
        if unequal := list(_unequal_spreads(variable.side)):
            yield from unequal
        else:
            yield from _serial_correlation(latent, variable.side)
        yield from _unlinked(variable)
    if not latent.has_copula:
        return
    # A copula at its bound is the cause of any misfit, so only it is reported.
    if at_bound := list(_copula_bounds(latent)):
        yield from at_bound
    else:
        yield from _misfit(correction.true_values)


def selected_on_noise(model: CorrectedModel) -> Iterator[Finding]:
    """Find a subset= that cuts off a part of a noisy variable's range.

    The rows that remain near the cut are those whose errors point away from it. Leaving out a mass
    point, such as zeros, is another matter, so the commonest value beyond the cut does not count.
    """
    condition = model.plan.condition
    if condition is None:
        return
    dropped = np.delete(np.arange(len(model.table.index)), model.rows.positions)
    for variable in model.correction.modelled.values():
        planned = variable.planned
        if variable.side.is_exact or planned.repeated:
            continue
        if not (len(dropped) and set(planned.value.columns()) & set(condition.columns())):
            continue
        evaluator = Evaluator.of(
            model.table, [planned.value], dropped, dict(model.variables.states)
        )
        left_out = pd.to_numeric(evaluator.value(planned.value), errors="coerce").astype(float)
        kept = model.variables.series(planned.value)
        beyond = left_out[np.isfinite(left_out) & ~left_out.between(kept.min(), kept.max())]
        cut = beyond.value_counts().iloc[1:].sum()
        if cut > _MASS_POINT * (cut + len(kept)):
            yield Finding("selected_on_noise", name=planned.value, share=cut / (cut + len(kept)))


def _mass_point(variable: LatentVariable) -> Iterator[Finding]:
    """Find a value, such as zero or a top code, that many rows share."""
    side = variable.side
    distinct, codes = np.unique(side.values, return_inverse=True)
    shares = np.bincount(codes, side.weights) / side.weights.sum()
    is_repeated = np.bincount(codes, side.frequency)[shares.argmax()] > 1
    # A variable that is taken as exact may well have zeros. Only an error could not produce them.
    if shares.max() > _MASS_POINT and is_repeated and not side.is_exact:
        yield Finding(
            "mass_point", name=side.name, share=shares.max(), value=distinct[shares.argmax()]
        )


def _small_ages(variable: LatentVariable) -> Iterator[Finding]:
    """Find ages with too few rows to estimate their factor in the life-cycle model."""
    side = variable.side
    if not side.life_cycle:
        return
    small = np.flatnonzero(np.bincount(side.life_cycle.ages, side.frequency) < ENOUGH_UNITS)
    if len(small):
        ages = [variable.ages[age] for age in small]
        yield Finding("small_ages", age=variable.planned.age, ages=ages, enough=ENOUGH_UNITS)


def _unequal_spreads(side: Side) -> Iterator[Finding]:
    """Find repeated measurements whose standard deviations differ much."""
    if side.repeats is None:
        return
    values = side.repeats.values[:, side.repeats.present.sum(axis=0) >= ENOUGH_UNITS]
    spreads = np.nanstd(values, axis=0)
    if len(spreads) > 1 and spreads.max() > _SPREAD_RATIO * spreads.min():
        yield Finding(
            "unequal_spreads", name=side.name, ratio=spreads.max() / max(spreads.min(), 1e-300)
        )


def _unlinked(variable: LatentVariable) -> Iterator[Finding]:
    """Find measurements whose level cannot be taken out, and differs enough to move the slope."""
    side = variable.side
    repeated = variable.planned.repeated
    if side.repeats is None or repeated is None:
        return
    sets = side.repeats.linked_sets()
    if not sets.any():
        return
    set_of_row = sets[side.repeats.present.argmax(axis=1)]
    means = np.bincount(set_of_row, side.weights * side.values) / np.bincount(
        set_of_row, side.weights
    )
    share = np.cov(means[set_of_row], aweights=side.weights, ddof=0) / side.variance(side.weights)
    if share > 1 / np.sqrt(side.size):
        names = [
            item
            for item, number in zip(repeated.items, sets, strict=True)
            if number == means.argmax()
        ]
        yield Finding("unlinked", name=side.name, names=names, gap=np.ptp(means))


def _serial_correlation(latent: Latent, side: Side) -> Iterator[Finding]:
    """Errors that last make neighbouring measurements agree, and so look smaller than they are."""
    if side.repeats is None or side.repeats.values.shape[1] < 3:
        return
    near, far = side.repeats.disagreement(side.weights)
    rows = np.flatnonzero(np.isfinite(near + far))
    if rows.size < ENOUGH_UNITS:
        return
    weights = side.weights[rows]
    gaps = (far - near)[rows]
    gap = np.average(gaps, weights=weights)
    size = side.size * weights.sum() / side.weights.sum()
    is_beyond_chance = gap > _STANDARD_ERRORS * np.sqrt(np.cov(gaps, aweights=weights) / size)
    # At least gap / 2 of the error's variance passes for the true value's. The slope falls by half
    # of that share. Without a second side to go by, a typical slope stands in.
    observed = abs(observed_correlation(latent)) if latent.has_copula else _TYPICAL_SLOPE
    shift = observed * gap / 4 / side.variance(side.weights)
    slope_se = (1 - observed**2) / np.sqrt(side.size)
    if is_beyond_chance and shift > slope_se / 2:
        yield Finding("serial_errors", name=side.name)


def _copula_bounds(latent: Latent) -> Iterator[Finding]:
    """Find a copula that has run up against independence, or against perfect dependence."""
    dependence = latent.parameters.dependence
    taus = np.array([copula.kendall_tau() for copula in dependence.by_group])
    pairs = zip(latent.sides, latent.parameters.sides, strict=True)
    attenuation = np.sqrt(
        np.prod([1 - min(fit.sd / side.residual_sd, 1) ** 2 for side, fit in pairs])
    )
    observed = abs(residual_correlation(latent.sides, latent.all_weights))
    if not dependence.common.negative and taus.min() < _INDEPENDENT_TAU:
        yield Finding("copula_not_negative", family=dependence.family.title())
    elif np.abs(taus).max() > _LARGEST_TAU or observed > _LARGEST_CORRELATION * attenuation:
        yield Finding("copula_at_bound")


def observed_correlation(latent: Latent) -> float:
    """Return the rank correlation of the two sides, as they are in the data."""
    return rank_correlation([side.values for side in latent.sides], latent.all_weights)


def _misfit(true_values: TrueValues) -> Iterator[Finding]:
    """With the errors put back, the model should give the rank correlation that the data have."""
    latent = true_values.latent
    weights = latent.all_weights
    observed = rank_correlation([side.adjusted_values(weights) for side in latent.sides], weights)
    implied = rank_correlation(true_values.simulated.noisy, true_values.noisy.all_weights)
    tolerance = max(_SMALLEST_MISFIT, _CHANCE_MISFIT / np.sqrt(latent.sides[0].size))
    if abs(implied - observed) >= tolerance:
        yield Finding(
            "anchored_misfit" if true_values.anchor else "latent_misfit",
            implied=implied,
            observed=observed,
        )


def shrunken(true_values: TrueValues) -> Iterator[Finding]:
    """Find true ranks that are less correlated than the observed ones, against the theory."""
    latent = true_values.latent
    if true_values.anchor or not latent.has_copula or any(side.life_cycle for side in latent.sides):
        return
    true = rank_correlation(true_values.simulated.true, true_values.true.all_weights)
    if abs(true) < abs(observed_correlation(latent)):
        yield Finding("shrunken")


def undecided(true_values: TrueValues, units: pd.Series) -> Finding | None:
    """Find a coefficient that depends on the prior, because the data allow such different errors.

    `units` has the `Measure.unit` of each coefficient, or NaN for one that is not of interest.
    """
    cases = np.array([extreme.coefficients() for extreme in true_values.extremes])
    if not cases.size:
        return None
    widths = np.nan_to_num(np.ptp(cases, axis=0) / units.to_numpy())
    widest = widths.argmax()
    if widths[widest] <= _WIDE_RANGE:
        return None
    low, high = np.sort(cases[:, widest])
    return Finding("cannot_tell", name=units.index[widest], low=low, high=high)


def undecided_measure(
    index: pd.Index, cases: Sequence[Floats], unit: Floats | float | None
) -> Iterator[Finding]:
    """Find the values of a measure that depend much on the unknown size of the error.

    `cases` holds the values at each size that was fitted, and `unit` is `Measure.unit`.
    """
    low = np.min(cases, axis=0)
    high = np.max(cases, axis=0)
    if unit is None:
        unit = np.max(np.abs(cases), axis=0)
    widths = np.nan_to_num((high - low) / np.maximum(unit, 1e-300))
    places = [place for place in np.argsort(-widths) if widths[place] > _WIDE_RANGE]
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
