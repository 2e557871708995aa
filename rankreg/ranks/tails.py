"""Restricted tails (Chernozhukov and others, algorithm 1, step 2).

Beyond the last threshold, the slopes stay as they are there, and the intercept is linear in y.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from rankreg._utils.arrays import Floats, Ints, Keys
from rankreg.ranks.links import Link
from rankreg.ranks.ties import TieGroups


@dataclass(frozen=True)
class Tail:
    end: int
    """Which threshold the tail starts from: 0 for the first, -1 for the last."""
    origin: float
    """That threshold's value, r-bar in the paper."""
    anchor: float
    """The value at which the intercept's slope is estimated, r_0 in the paper."""

    def stretch(self, keys: Keys) -> Floats:
        """Return how far into the tail each value lies, with the anchor at one."""
        return np.asarray(
            np.maximum((keys.astype(float) - self.origin) / (self.anchor - self.origin), 0)
        )

    def terms(self, index: Floats, keys: Keys, link: Link) -> tuple[Floats, Floats]:
        """Return each row's score and curvature, given its index at the anchor."""
        sign = np.where(keys <= self.anchor, 1.0, -1.0)
        _, slope, curvature = link.log_cdf(sign * index)
        return sign * slope, curvature

    def fit(self, index: Floats, keys: Keys, weights: Floats, link: Link) -> float:
        """Return the shift of the index from the origin to the anchor."""
        reach = 40 + np.abs(index).max()

        def score(shift: float) -> float:
            # The tiny ridge keeps a root in the bracket when a draw empties the tail.
            return float(weights @ self.terms(index + shift, keys, link)[0] - 1e-12 * shift)

        return float(optimize.brentq(score, -reach, reach, xtol=1e-13))


def choose_tails(ties: TieGroups, thresholds: Ints, rows: int) -> tuple[Ints, tuple[Tail, ...]]:
    """Trim the thresholds until each tail has `rows` rows on either side of its anchor.

    An end that is a mass point has no tail. The thresholds come back empty if none can stay.
    """
    below = np.cumsum(ties.totals())
    total, last, values = below[-1], ties.count - 1, ties.distinct
    inside = thresholds.clip(0)
    keep = np.ones(len(thresholds), dtype=bool)
    # An anchor halves the rows of its tail.
    low = np.searchsorted(below, below[inside] // 2)
    high = np.searchsorted(below, (below[inside] + total) // 2).clip(max=last)
    has_low, has_high = thresholds[0] > -1, thresholds[-1] < last
    if has_low:
        fits = (below[low] >= rows) & (below[inside] - below[low] >= rows) & (thresholds < last)
        keep &= np.logical_or.accumulate(fits)
    if has_high:
        fits = (total - below[high] >= rows) & (below[high] - below[inside] >= rows)
        keep &= np.logical_or.accumulate((fits & (thresholds > -1))[::-1])[::-1]
    kept = np.flatnonzero(keep)
    tails = [
        Tail(end, float(values[thresholds[kept[end]]]), float(values[anchors[kept[end]]]))
        for end, anchors, present in ((0, low, has_low), (-1, high, has_high))
        if present and len(kept)
    ]
    return thresholds[kept], tuple(tails)
