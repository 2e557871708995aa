"""Where distribution regression is fitted, and how ranks are read off between those points.

A variable with D distinct values is replaced by their places in rising order, 0 to D - 1. So a
monotone transformation of the variable changes no rank, and F(y-) is F at the place before y's.
"""

from collections.abc import Sequence

import numpy as np

from rankreg._utils.arrays import Floats, Ints

DISCRETE = 50
"""A variable with so few values gets a threshold at each one, however coarse the grid."""
_MASS_POINT = 0.02
"""A value with this share of the weight is a mass point, however coarse the grid."""


def choose_thresholds(shares: Floats, levels: Sequence[float]) -> Ints:
    """Return the thresholds, as places from -1 (where F is 0) to D - 1 (where F is 1).

    `shares` holds each distinct value's share of the weight. The thresholds are the quantiles at
    `levels`. F jumps at a mass point, so each gets one threshold, and so does the value before it.
    """
    n_values = len(shares)
    if n_values <= DISCRETE:
        return np.arange(-1, n_values)
    # The margin keeps a level that falls exactly on a step from flipping with rounding.
    quantiles = np.searchsorted(np.cumsum(shares), np.asarray(levels) - 1e-6)
    quantiles = np.minimum(quantiles, n_values - 1)
    spacing = (levels[-1] - levels[0]) / (len(levels) - 1)
    # In a small sample every value outweighs the spacing, so twice the mean share is needed too.
    least_mass = max(min(spacing, _MASS_POINT), 2 / n_values)
    mass_points = np.flatnonzero(shares >= least_mass)
    return np.unique(np.concatenate([quantiles, mass_points, mass_points - 1]))


def widened(thresholds: Ints, n_values: int) -> Ints:
    """Add thresholds beyond each end of the grid. Each closes a fifth of the gap that is left."""
    highest = n_values - 2  # the last place that has a value above it
    gap_below = thresholds[0]
    gap_above = highest - thresholds[-1]
    shrinking = 0.8 ** np.arange(1, 100)
    parts = [thresholds]
    if gap_below > 0:
        parts.append((gap_below * shrinking).astype(np.intp))
    if gap_above > 0:
        parts.append(highest - (gap_above * shrinking).astype(np.intp))
    return np.unique(np.concatenate(parts))


def interpolation(thresholds: Ints, places: Floats) -> tuple[Ints, Floats]:
    """Return the number of the threshold to the left of each place, and the weight of the next.

    Beyond the grid, all the weight is on the outermost threshold.
    """
    position = np.interp(places, thresholds, np.arange(len(thresholds)))
    left = np.minimum(position.astype(np.intp), len(thresholds) - 2)
    return left, position - left
