"""Inference where the first-order variance vanishes (docs/reference/standard-errors.md).

The mean rank in a cell is 1/2 + 1/(2n) whatever the data. So some estimates have no first-order
variance: in their influence function, the corrections for ranking cancel H1. What is left of such
an estimate is a bias of order 1/n, which then has to count as part of its error.

H1 is the influence that a row would have if the ranks were known.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats
from rankreg.inference import normal
from rankreg.inference.uncertainty import RankingEffect, Uncertainty

_CANCELLED = 0.25
"""The corrections count as cancelling H1 if they leave less than this share of its variance."""
_HARMLESS_BIAS = 1 / 3
"""A bias of up to this many standard errors keeps a 5% test's size below 6.3%."""


def widened(
    errors: Uncertainty, ranking: RankingEffect | None, smallest_se: Floats | float
) -> Uncertainty:
    """Return `errors` with larger standard errors for the estimates whose variance vanishes.

    `ranking` shows where the corrections cancel H1, and is None for a statistic with no derivative.
    `smallest_se` is a floor that the measure states for each estimate, as for a share near 0 or 1.
    The result keeps both, because tests and combinations of the estimates need them again.
    """
    se = errors.se
    if ranking is not None:
        se = np.hypot(se, np.sqrt(_added_variances(ranking)))
    return replace(errors, se=np.maximum(se, smallest_se), ranking=ranking, smallest_se=smallest_se)


def below_smallest(errors: Uncertainty) -> Floats:
    """Return how far each sampling variance lies below `smallest_se` squared, or else zero."""
    lacking = np.square(errors.smallest_se) - errors.sampling_se**2
    return np.asarray(np.nan_to_num(lacking).clip(min=0))


def added_covariance(errors: Uncertainty, contrast: Floats) -> Floats:
    """Return the matrix to add to the sampling covariance of contrast @ estimates.

    It does for a joint test what `widened` does for single estimates. A combination of the
    contrasts can have a vanishing variance even if none of them has.
    """
    added = (contrast * below_smallest(errors)) @ contrast.T
    if errors.ranking is not None:
        added += _added_where_cancelled(errors.ranking, contrast)
    return np.asarray(added)


def _shortfall(remaining: Floats, squared_bias: Floats | float, rows: float) -> Floats:
    """Return the variance to add where the corrections cancel H1.

    That is the squared bias, unless it is harmless, and at least enough to bring the `remaining`
    variance up to 1 / `rows`. Both variances and the squared bias are shares of the variance of H1.
    """
    bias = np.where(squared_bias > _HARMLESS_BIAS**2 * remaining, squared_bias, 0)
    return np.maximum(bias, 1 / rows - remaining)


def _added_variances(ranking: RankingEffect) -> Floats:
    """Return the variance to add to each estimate, taken on its own."""
    total, of_h1 = ranking.unclustered_variances
    added = np.zeros(len(total))
    places = np.flatnonzero(total < _CANCELLED * of_h1)
    if len(places):
        contrast = sparse.eye_array(len(total), format="csr")[places]
        remaining = total[places] / of_h1[places]
        squared_bias = ranking.bias(contrast) ** 2 / of_h1[places]
        added[places] = of_h1[places] * _shortfall(remaining, squared_bias, ranking.sample_size)
    return added


def _added_where_cancelled(ranking: RankingEffect, contrast: Floats) -> Floats:
    """Return the covariance to add, along each combination of contrasts in which H1 cancels."""
    total, of_h1 = ranking.with_and_without_ranking(contrast)
    scale = np.sqrt(np.diag(total + of_h1))
    variances, axes = normal.principal_axes(total + of_h1)
    whitener = (axes / np.sqrt(variances)).T / np.where(scale > 0, scale, 1)
    # Along these directions both covariances are diagonal, and the two variances add up to one.
    shares, directions = np.linalg.eigh(whitener @ total @ whitener.T)
    is_cancelled = shares < _CANCELLED * (1 - shares)
    if not is_cancelled.any():
        return np.zeros_like(total)
    shares = shares[is_cancelled]
    directions = directions[:, is_cancelled]
    bias = directions.T @ whitener @ ranking.bias(contrast) / np.sqrt(1 - shares)
    added = (1 - shares) * _shortfall(shares / (1 - shares), bias @ bias, ranking.sample_size)
    in_original_units = scale[:, None] * (axes * np.sqrt(variances)) @ directions
    return np.asarray((in_original_units * added) @ in_original_units.T)
