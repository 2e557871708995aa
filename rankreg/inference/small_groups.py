"""Joint statements about many groups, each of whose variances is estimated from its own rows.

A group's t statistic is then a little wider than a normal one. That hardly matters for one
interval, but it adds up: taken as normal, the equal slopes of 100 groups of 30 rows are rejected
in half of all samples. Here each statistic is taken as t, with its own degrees of freedom `df`.
"""

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats
from rankreg.inference import Wald, normal

_FOR_VARIANCE, _FOR_KURTOSIS = 3.0, 5.0
"""Floors under the degrees of freedom, at which those moments of t still exist."""


def rescaled(test: Wald, df: Floats, clusters: float) -> Wald:
    """Judge a sum of squared t statistics by the chi-squared with its mean and variance."""
    means = 1 / (1 - 2 / np.maximum(df, _FOR_VARIANCE))
    inverse = 1 / np.maximum(df, _FOR_KURTOSIS)
    half_variances = means**2 * (1 - inverse) / (1 - 4 * inverse)
    scale = half_variances.mean() / means.mean()
    count = test.df * means.mean() / scale
    p_value = normal.wald_p_value(test.statistic / scale, count, clusters - 1)
    if p_value <= test.p_value:
        return test
    return test._replace(p_value=p_value, reference="allowing for the sizes of the groups")


def widening(df: Floats, level: float) -> Floats:
    """Return the factors on the errors that give each t the normal's tail in a joint statement."""
    tail = (1 - level) / (2 * max(len(df), 1))
    factors = special.stdtrit(np.clip(df, _FOR_VARIANCE, 1e9), tail) / special.ndtri(tail)
    return np.where(np.isinf(df), 1.0, factors)
