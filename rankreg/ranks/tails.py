"""Restricted tails (Chernozhukov and others, algorithm 1, step 2).

Beyond the outermost threshold there are too few rows for a full regression. So the slopes stay as
they are at that threshold, and the intercept is linear in y. That leaves one number to estimate for
each tail: the shift of the index between the threshold and one value in the tail, the anchor.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from rankreg._utils.arrays import Floats, Ints, Keys
from rankreg.ranks.links import Link
from rankreg.ranks.ties import TieGroups


@dataclass(frozen=True)
class Tail:
    """The lower or the upper tail of a distribution regression."""

    end: int
    """Which threshold the tail starts from: 0 for the first, -1 for the last."""
    origin: float
    """That threshold's value, r-bar in the paper."""
    anchor: float
    """The value at which the shift is estimated, r_0 in the paper."""

    def depth(self, keys: Keys) -> Floats:
        """Return how far into the tail each value lies: 0 outside the tail, and 1 at the anchor."""
        distance = (keys.astype(float) - self.origin) / (self.anchor - self.origin)
        return np.asarray(np.maximum(distance, 0))

    def score_and_curvature(self, index: Floats, keys: Keys, link: Link) -> tuple[Floats, Floats]:
        """Return each row's first, and minus its second, derivative of the log-likelihood.

        The likelihood is that of 1{y <= anchor}, and `index` is each row's index at the anchor.
        """
        sign = np.where(keys <= self.anchor, 1.0, -1.0)
        _, slope, curvature = link.log_cdf(sign * index)
        return sign * slope, curvature

    def fit(self, index: Floats, keys: Keys, weights: Floats, link: Link) -> float:
        """Return the maximum likelihood shift, given each row's index at the origin."""

        def total_score(shift: float) -> float:
            score, _ = self.score_and_curvature(index + shift, keys, link)
            # The tiny ridge keeps a root in the bracket when a draw empties the tail.
            return float(weights @ score - 1e-12 * shift)

        # A shift of this size takes every row's probability to 0 or 1.
        limit = 40 + np.abs(index).max()
        return float(optimize.brentq(total_score, -limit, limit, xtol=1e-13))


def choose_tails(ties: TieGroups, thresholds: Ints, min_rows: int) -> tuple[Ints, tuple[Tail, ...]]:
    """Return the thresholds that leave room for the tails, and the tails.

    Thresholds are trimmed from each end, until its tail has `min_rows` rows on either side of its
    anchor. An end that is a mass point has no tail. If no threshold can stay, both are empty.
    """
    rows_up_to = np.cumsum(ties.totals())  # the rows at or below each distinct value
    n_rows = rows_up_to[-1]
    last = ties.count - 1
    up_to_threshold = rows_up_to[thresholds.clip(0)]
    keep = np.ones(len(thresholds), dtype=bool)
    # For each end that has a tail: the anchor that it would have from each threshold. An anchor
    # halves the rows of its tail.
    anchors_by_end = {}
    if thresholds[0] > -1:
        anchors = np.searchsorted(rows_up_to, up_to_threshold // 2)
        outer_rows = rows_up_to[anchors]
        inner_rows = up_to_threshold - rows_up_to[anchors]
        has_room = (outer_rows >= min_rows) & (inner_rows >= min_rows) & (thresholds < last)
        keep &= np.logical_or.accumulate(has_room)  # from the first that has room
        anchors_by_end[0] = anchors
    if thresholds[-1] < last:
        anchors = np.searchsorted(rows_up_to, (up_to_threshold + n_rows) // 2).clip(max=last)
        outer_rows = n_rows - rows_up_to[anchors]
        inner_rows = rows_up_to[anchors] - up_to_threshold
        has_room = (outer_rows >= min_rows) & (inner_rows >= min_rows) & (thresholds > -1)
        keep &= np.logical_or.accumulate(has_room[::-1])[::-1]  # up to the last that has room
        anchors_by_end[-1] = anchors
    kept = thresholds[keep]
    if not len(kept):
        return kept, ()
    values = ties.distinct
    tails = tuple(
        Tail(end, origin=float(values[kept[end]]), anchor=float(values[anchors[keep][end]]))
        for end, anchors in anchors_by_end.items()
    )
    return kept, tails
