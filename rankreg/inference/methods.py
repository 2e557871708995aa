"""The sources of a one-way covariance: influences, sums of squares, and bootstrap draws."""

from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg.inference.bootstrap import from_draws
from rankreg.inference.influence import Influence
from rankreg.inference.small_sample.correction import LeverageCorrected
from rankreg.inference.small_sample.rule import Dimension
from rankreg.inference.uncertainty import CovariancePart, Uncertainty
from rankreg.sampling.resampling import Resampling, Reweighting

_ROUNDING = 1e-13
"""A relative change below this is only rounding error."""
_ENOUGH_DRAWS = 100
"""With fewer draws, a standard error has a noise of more than a tenth of itself."""


def analytic(influence: Influence, seed: int) -> Uncertainty:
    """Sum the squared influences, within any clusters first."""
    return Uncertainty.of(
        influence.value.values,
        np.sqrt(influence.variances.total),
        CovariancePart(1, influence.covariance),
        method="analytic",
        description="analytic (H1 + H2 + H3)" if influence.ranked.stages else "Eicker-White errors",
        seed=seed,
        ranking=influence,
    )


def corrected(influence: Influence, dimension: Dimension, marked: Mask, seed: int) -> Uncertainty:
    """Return `analytic`, with the residuals of the marked estimates corrected for leverage."""
    errors = analytic(with_leverage_correction(influence, dimension, marked), seed)
    which = "" if marked.all() else "with the dummies "
    return replace(errors, description=f"{errors.description}, {which}corrected for a small sample")


def with_leverage_correction(influence: Influence, dimension: Dimension, marked: Mask) -> Influence:
    """Return the influence function with that correction, which replaces G / (G - 1)."""
    return replace(
        influence,
        value=LeverageCorrected.of(influence.value, dimension, marked),
        sampling=replace(influence.sampling, is_leverage_corrected=True),
    )


def sum_of_squares(
    estimates: Floats, repeated: Floats, source: Reweighting, seed: int
) -> Uncertainty:
    """Return the uncertainty of the jackknife, of replicate weights, or of a survey's bootstrap.

    `repeated` has the estimates under each of the `source`'s weights, as weights by estimates.
    """
    root = source.covariance_root(_without_rounding_error(repeated - estimates, estimates))
    return Uncertainty.of(
        estimates,
        np.linalg.norm(root, axis=1),
        CovariancePart.from_root(root),
        method=source.method,
        description=source.describe(),
        seed=seed,
    )


def bootstrap(estimates: Floats, draws: Floats, resampling: Resampling) -> Uncertainty:
    """Return the bootstrap's uncertainty.

    `draws` has the estimates in each draw that did not fail altogether, as draws by estimates.
    """
    description = resampling.describe()
    if resampling.reps < _ENOUGH_DRAWS:
        description += " (few, so the standard errors are rough)"
    successes = np.isfinite(draws).sum(axis=0)
    failures = resampling.reps - successes[successes > 0].min(initial=resampling.reps)
    if failures:
        description += f", of which up to {failures:,} failed"
    deviations = _without_rounding_error(draws - estimates, estimates) * resampling.scale
    return from_draws(
        estimates, deviations, method="bootstrap", description=description, seed=resampling.seed
    )


def _without_rounding_error(deviations: Floats, estimates: Floats) -> Floats:
    """An estimate that the formula fixes must get a standard error of exactly zero."""
    is_fixed = ~np.any(np.abs(deviations) > _ROUNDING * np.abs(estimates), axis=0)
    return np.where(is_fixed, 0 * deviations, deviations)


def of_nothing(method: str) -> Uncertainty:
    """Return the uncertainty of no estimates."""
    covariance = CovariancePart.from_matrix(np.zeros((0, 0)))
    return Uncertainty.of(
        np.zeros(0), np.zeros(0), covariance, method=method, description=method, seed=0
    )
