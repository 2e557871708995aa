"""Covariances that are added with signs: V(a) + V(b) - V(a and b), for two-way clusters.

Such a difference is noisy, and can come out near zero or below it. The guards here act on the
contrasts in question alone, so that no other coefficient, nor its coding, can change an error.
"""

from collections.abc import Sequence

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.inference import normal

Signed = Sequence[tuple[int, Floats]]
"""Covariance matrices, each after the sign with which it counts."""
ANALYTIC_FLOOR = 0.25
"""Below this share of the larger one-way variance, that variance stands in for the sum."""
BOOTSTRAP_FLOOR = 1.0
"""The share for parts that come from draws, whose noise makes the difference worse."""


def _raw_sum(parts: Signed) -> Floats:
    return np.asarray(np.sum([sign * covariance for sign, covariance in parts], axis=0))


def floored_variances(parts: Signed, floor: float) -> Floats:
    """Return the sum of some signed variances, or the largest one-way variance if that is low."""
    total = _raw_sum(parts)
    one_way = np.max([variances for sign, variances in parts if sign > 0], axis=0)
    return np.where(total < floor * one_way, one_way, total)


def signed_sum(parts: Signed, floor: float = ANALYTIC_FLOOR) -> Floats:
    """Return the sum, with a floor under its variances and no negative eigenvalue."""
    total = _raw_sum(parts)
    se = np.sqrt(floored_variances([(sign, np.diag(part)) for sign, part in parts], floor))
    correlation = np.nan_to_num(normal.ratios(total, np.outer(se, se)), posinf=0, neginf=0)
    np.fill_diagonal(correlation, 1)
    variances, axes = np.linalg.eigh(correlation)
    correlation = normal.correlation((axes * variances.clip(min=0)) @ axes.T)
    return np.asarray(correlation * np.outer(se, se))


def guards_act(parts: Signed, floor: float) -> bool:
    """Say whether `signed_sum` differs visibly from the plain sum."""
    guarded = signed_sum(parts, floor)
    se = np.sqrt(np.diag(guarded))
    return bool(np.any(np.abs(guarded - _raw_sum(parts)) > 1e-3 * np.outer(se, se)))


def for_joint_tests(parts: Signed, floor: float = ANALYTIC_FLOOR) -> list[Floats]:
    """Return the covariances under each of which a joint test has to reject.

    Among several equations, the sum is nearly singular in some direction by chance alone. So the
    one-way covariances must reject too (MacKinnon, Nielsen and Webb 2024).
    """
    if len(parts) == 1:
        return [parts[0][1]]
    total = signed_sum(parts, floor)
    if all(sign > 0 for sign, _ in parts):
        return [total]
    return [total, *(covariance for sign, covariance in parts if sign > 0)]
