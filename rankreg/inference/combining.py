"""The uncertainty of smooth functions of estimates: by the delta method, or from the draws."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from rankreg._utils.arrays import Floats, Mask
from rankreg.errors import DataError
from rankreg.inference import adjustments, bootstrap, partial_identification, vanishing
from rankreg.inference.uncertainty import UNLIMITED, CovariancePart, Uncertainty
from rankreg.sampling.resampling import Resampling


class Smooth(Protocol):
    """A function from estimates to other ones. Both run along the first axis.

    `gradients` returns its derivatives, as new estimates by old ones.
    """

    def __call__(self, estimates: Floats, /) -> Floats: ...

    def gradients(self, estimates: Floats, /) -> Floats: ...


def combined(errors: Uncertainty, function: Smooth) -> Uncertainty:
    """Return the uncertainty of function(estimates), given that of the estimates."""
    if errors.table:
        raise DataError(errors.table.refusal)
    values = function(errors.estimates)
    gradients = np.nan_to_num(function.gradients(errors.estimates))
    is_lacking = np.isnan(values) | (np.abs(gradients) @ np.isnan(errors.se) > 0)
    if errors.extremes:
        extremes = [combined(extreme, function) for extreme in errors.extremes]
        return adjustments.withheld(partial_identification.spanning(values, extremes), is_lacking)
    if errors.draws is None:
        result = _by_delta_method(errors, values, gradients)
    else:
        result = _by_draws(errors, function, values, ~is_lacking)
    degrees_of_freedom = errors.degrees_of_freedom.composed(gradients)
    result = adjustments.with_degrees_of_freedom(result, degrees_of_freedom)
    ranking = errors.ranking.composed(values, gradients) if errors.ranking else None
    # The variance that `smallest_se` adds to the estimates carries over to their functions.
    below_floor = gradients**2 @ vanishing.below_smallest(errors)
    smallest_se = np.sqrt(np.nan_to_num(result.sampling_se) ** 2 + below_floor)
    result = vanishing.widened(result, ranking, np.where(below_floor > 0, smallest_se, 0))
    if errors.corrected:
        result = replace(result, corrected=partial(_combined_later, errors.corrected, function))
    return adjustments.withheld(result, is_lacking)


def _combined_later(errors: Callable[[], Uncertainty], function: Smooth) -> Uncertainty:
    return combined(errors(), function)


def _by_delta_method(errors: Uncertainty, values: Floats, gradients: Floats) -> Uncertainty:
    """Return the uncertainty of `values`, whose derivatives in the estimates are `gradients`."""
    parts = [CovariancePart(sign, partial(_chained, of, gradients)) for sign, of in errors.parts]
    se = np.sqrt(np.diag(errors.sampling_covariance(gradients)).clip(min=0))
    return replace(
        errors,
        estimates=values,
        sampling_se=se,
        se=se,
        parts=tuple(parts),
        description=f"{errors.description}, by the delta method",
        limits=UNLIMITED,
    )


def _chained(covariance: Callable[[Floats], Floats], gradients: Floats, contrast: Floats) -> Floats:
    return covariance(contrast @ gradients)


def _by_draws(errors: Uncertainty, function: Smooth, values: Floats, wanted: Mask) -> Uncertainty:
    """Apply the function to each draw. Only the `values` that are `wanted` get an error."""
    assert errors.draws is not None
    draws = function((errors.estimates + errors.draws).T).T
    if np.any(np.isnan(draws).mean(axis=0)[wanted] > Resampling.most_failures):
        raise DataError(
            "an expression is undefined in more than a tenth of the draws, as a logarithm or "
            "a root is near zero. So it has no standard error."
        )
    return bootstrap.from_draws(
        values,
        np.where(wanted, draws - values, np.nan),
        method=errors.method,
        description=errors.description,
        seed=errors.seed,
    )
