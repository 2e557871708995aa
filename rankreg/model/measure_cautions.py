"""Measures of mobility that can be computed, but that rest on few rows or none."""

from collections.abc import Sequence

import numpy as np

from rankreg.arrays import Floats, Matrix
from rankreg.design.groups import SMALL_GROUP
from rankreg.errors import listing
from rankreg.ranks import Ranks

_FAR = 0.1
"""How far beyond a group's own ranks a point must lie to count as an extrapolation."""
_HEAVY_TIES = 0.05
"""The mean stretch of ranks that a row's tie group covers."""


def extrapolated(
    label: str, points: Sequence[float], reach: Floats, groups: Sequence[str], is_tied: bool
) -> list[str]:
    """`reach` holds each group's lowest and highest rank."""
    far = np.flatnonzero((min(points) < reach[:, 0] - _FAR) | (max(points) > reach[:, 1] + _FAR))
    if not len(far):
        return []
    ranges = listing(
        (f"{reach[g, 0]:.2f} to {reach[g, 1]:.2f} in {groups[g]}" for g in far.tolist()), 3
    )
    return [
        f"This extrapolates: {label} runs only from {ranges}. Choose p within that"
        + (", or see what omega=0.5 does to the ties." if is_tied else ".")
    ]


def impossible_ranks(values: Floats) -> list[str]:
    worst = values[np.nan_to_num(np.abs(values - 0.5)).argmax()]
    if np.isnan(worst) or abs(worst - 0.5) <= 0.5 + 1e-9:
        return []
    return [f"The line gives {worst:.3g}, which no rank can be. It fits poorly at that p."]


def origin_sizes(origins: Matrix, weights: Floats) -> Floats:
    """Return each origin's effective number of rows, from its weight on each row."""
    return np.asarray(origins.sum(axis=1) ** 2 / np.maximum(origins @ weights, 1e-300))


def thin_origins(sizes: Floats, groups: Sequence[str]) -> list[str]:
    bins = len(sizes) // len(groups)
    thin = [
        f"origin {place % bins + 1} of {groups[place // bins]} ({sizes[place]:.0f})"
        for place in np.flatnonzero((sizes > 0) & (sizes.round() < SMALL_GROUP)).tolist()
    ]
    if not thin:
        return []
    return [
        f"Intervals and tests are unreliable in origins of fewer than {SMALL_GROUP} rows: "
        f"{listing(thin, 4)}. Use fewer bins."
    ]


def smallest_share_errors(sizes: Floats, shares: Floats) -> Floats:
    """A share near 0 or 1 hardly varies, but is not certain. It gets the error of four rows."""
    sizes = np.repeat(np.maximum(sizes, 4), len(shares) // len(sizes))
    return np.where(np.minimum(shares, 1 - shares) * sizes < 5, 2 / sizes, 0)


def heavy_ties(pair: Sequence[Ranks]) -> bool:
    return any(np.mean(high - low) > _HEAVY_TIES for low, high in (r.bounds() for r in pair))
