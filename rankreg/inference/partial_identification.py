"""Intervals that span everything that the data cannot tell apart.

Where the size of a measurement error is estimated, the likelihood often allows a wide range of
sizes, and a bootstrap around one of them misses. So each interval runs from the fit at the smallest
allowed error to that at the largest, and each end is widened by its own sampling error.
intervals.py and wald.py do that, given the `extremes` that are attached here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.inference import normal
from rankreg.inference.intervals import interval
from rankreg.inference.uncertainty import CovariancePart, Uncertainty


def spanning(estimates: Floats, extremes: Sequence[Uncertainty]) -> Uncertainty:
    """Return an uncertainty whose intervals hold those at the smallest and the largest error.

    Such an interval has no standard error. For programs that ask for one, `se` is what makes the
    estimate plus or minus 1.96 of it hold the whole interval. It is never printed.
    """
    smallest = extremes[0]
    spanned = replace(smallest, estimates=estimates, extremes=tuple(extremes))
    longer_arm = np.abs(interval(spanned, 0.95) - estimates).max(axis=0)
    se = longer_arm / normal.two_sided(0.95)
    # Only the correlations of `total` are used. Each extreme adds its sampling covariance, and its
    # distance from the estimates, which counts as two standard errors.
    total = np.zeros((len(estimates), len(estimates)))
    for extreme in extremes:
        shift = np.nan_to_num(extreme.estimates - estimates)
        total += np.nan_to_num(extreme.vcov()) + np.outer(shift, shift) / 4
    return Uncertainty.of(
        estimates,
        se,
        CovariancePart.from_matrix(normal.correlation(total) * np.outer(se, se)),
        method=f"{smallest.method}, over all sizes of error",
        description=(
            f"{smallest.description}, at the smallest and the largest measurement error that the "
            "data allow"
        ),
        seed=smallest.seed,
        extremes=tuple(extremes),
        limits=smallest.limits,
    )
