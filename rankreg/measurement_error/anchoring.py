"""Anchoring: the observed measure, corrected by what the model says that errors do to it.

A fitted copula never reproduces the data exactly, and in the model's own measure that misfit would
pass for a correction. So a measure is taken three times: of the data (*observed*), of the model's
true values (*true*), and of those with the model's errors put back (*noisy*). The last two share
their random numbers and their misfit, so they differ only by the effect of the errors.

Each function here joins those three, on the scale that suits one kind of measure. All of them
return the observed measure if there is no error.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats

_NEAR_ZERO = 0.05
"""A ratio of correlations that are smaller than this is unstable, so a difference takes over."""
_DAMPING = 0.25
"""With this, the miss is at most tripled, and the miss in a slope is hardly damped at all."""
_SHARE_FLOOR = 0.002
"""This is added to simulated shares, so that a nearly empty cell gives no wild ratio."""
_RAKING_ROUNDS = 100
"""Rescaling columns and rows in turn converges geometrically, so this many rounds are ample."""


def by_difference(observed: Floats, true: Floats, noisy: Floats) -> Floats:
    """Anchor a mean: observed + true - noisy."""
    return observed + (true - noisy)


def by_ratio(observed: Floats, true: Floats, noisy: Floats) -> Floats:
    """Anchor a correlation: observed * true / noisy. Near zero that turns into the difference."""
    # This is observed / noisy, except that it tends to one as noisy tends to zero.
    ratio = (observed * noisy + _NEAR_ZERO**2) / (noisy**2 + _NEAR_ZERO**2)
    return np.asarray(np.clip(observed + (true - noisy) * ratio, -1, 1))


class Attenuation(NamedTuple):
    """How a regression's coefficients (rows) respond to some changes in the outcome (columns)."""

    true: Floats
    noisy: Floats
    norm: Floats
    """It turns a change in the coefficients into a vector as long as that in the fitted values."""


def by_attenuation(observed: Floats, true: Floats, noisy: Floats, response: Attenuation) -> Floats:
    """Anchor the coefficients of a regression. This is `by_ratio` for several numbers at once.

    The model misses the data by observed - noisy, and errors have shrunk that miss as they shrink
    everything. So find the change in the outcome that explains the miss, and add what errors have
    taken from it.

    Errors all but erase some patterns, such as a zigzag from one decile to the next. Undoing that
    would only blow up the data's noise. So what is added has a penalty, as in ridge regression,
    and for such patterns this turns into `by_difference`.
    """
    miss = observed - noisy
    lost = response.true - response.noisy
    equations = np.vstack([response.norm @ response.noisy, _DAMPING * response.norm @ lost])
    targets = np.append(response.norm @ miss, np.zeros(len(miss)))
    sizes = np.linalg.norm(equations, axis=0)  # the regressors may be in any units
    change = np.linalg.lstsq(equations / sizes, targets)[0] / sizes
    return np.asarray(true + miss + lost @ change)


def by_odds(observed: Floats, true: Floats, noisy: Floats) -> Floats:
    """Anchor a share: move its odds by the model's odds ratio, which keeps it within 0 and 1."""

    def model_log_odds(shares: Floats) -> Floats:
        return np.asarray(special.logit((shares + _SHARE_FLOOR) / (1 + 2 * _SHARE_FLOOR)))

    log_odds = special.logit(observed.clip(0, 1)) + model_log_odds(true) - model_log_odds(noisy)
    return np.asarray(special.expit(log_odds))


def by_raking(observed: Floats, true: Floats, noisy: Floats) -> Floats:
    """Anchor transition matrices, and return each origin's share in each destination.

    Each argument holds the weight of every cell, as groups by origins by destinations. The observed
    weights are scaled by the model's ratio. Raking (iterative proportional fitting) then gives each
    origin, destination and group its total weight back, since errors change none of those. What
    they do change is how many of a group start in each origin.
    """

    def with_floor(weights: Floats) -> Floats:
        # Each origin of a group counts as at least _SHARE_FLOOR of the group.
        of_group = weights.sum(axis=(1, 2), keepdims=True)
        of_origin = weights.sum(axis=2, keepdims=True) + _SHARE_FLOOR * of_group
        return np.asarray(weights + _SHARE_FLOOR * of_origin)

    cells = observed * _divided(with_floor(true), with_floor(noisy))
    for _ in range(_RAKING_ROUNDS):
        for others in ((1, 2), (0, 1), (0, 2)):
            wanted = observed.sum(axis=others, keepdims=True)
            cells *= _divided(wanted, cells.sum(axis=others, keepdims=True))
    totals = cells.sum(axis=2, keepdims=True)
    return np.asarray(cells / np.where(totals > 0, totals, np.nan))


def _divided(numerator: Floats, denominator: Floats) -> Floats:
    """Divide. An empty cell, in which both are zero, gets the result zero."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, 1))
