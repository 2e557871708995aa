"""Where distribution regression is fitted, and how ranks are read off between those points.

Everything is on the scale of places among the distinct values, 0 to D - 1. So a monotone
transformation of the variable changes no rank, and F(y-) is F at the place before y's.
"""

from collections.abc import Sequence

import numpy as np

from rankreg._utils.arrays import Floats, Ints

DISCRETE = 50
"""A variable with so few values gets a threshold at each one, however coarse the grid."""
_MASS_POINT = 0.02
"""A value with this share of the weight is a mass point, however coarse the grid."""


def choose_thresholds(shares: Floats, levels: Sequence[float]) -> Ints:
    """Return places from -1 (where F is 0) to D - 1 (where F is 1), given each value's share."""
    last = len(shares) - 1
    if len(shares) <= DISCRETE:
        return np.arange(-1, last + 1)
    # The margin keeps a level that falls exactly on a step from flipping with rounding.
    quantiles = np.searchsorted(np.cumsum(shares), np.asarray(levels) - 1e-6)
    step = (levels[-1] - levels[0]) / (len(levels) - 1)
    masses = np.flatnonzero(shares >= max(min(step, _MASS_POINT), 2 / len(shares)))
    return np.unique(np.concatenate([np.minimum(quantiles, last), masses, masses - 1]))


def widened(thresholds: Ints, count: int) -> Ints:
    """Add thresholds beyond each end of the grid. Each closes a fifth of the gap that is left."""
    ends = np.array([thresholds[0], count - 2 - thresholds[-1]]).clip(0)
    shrinking = 0.8 ** np.arange(1, 100)
    low, high = (ends[:, None] * shrinking).astype(np.intp)
    extra = [low if ends[0] else low[:0], count - 2 - high if ends[1] else high[:0]]
    return np.unique(np.concatenate([thresholds, *extra]))


def interpolation(thresholds: Ints, places: Floats) -> tuple[Ints, Floats]:
    """Return the threshold to the left of each place, and the weight of the next one.

    Beyond the grid, all the weight is on the outermost threshold.
    """
    position = np.interp(places, thresholds, np.arange(len(thresholds)))
    left = np.minimum(position.astype(np.intp), len(thresholds) - 2)
    return left, position - left
