"""Covariances that are added with signs: V(a) + V(b) - V(a and b), for two-way clusters.

Such a difference is noisy, and can come out near zero or below it. The guards here act on the
contrasts in question alone, so that no other coefficient, nor its coding, can change an error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.inference import Uncertainty, normal
from rankreg.inference.covariance import FromCovariance

Signed = Sequence[tuple[int, Floats]]
ANALYTIC_FLOOR, BOOTSTRAP_FLOOR = 0.25, 1.0
"""Below this share of the larger one-way variance, that variance stands in for the sum."""


def _raw_sum(parts: Signed) -> Floats:
    return np.asarray(np.sum([sign * own for sign, own in parts], axis=0))


def signed_sum(parts: Signed, floor: float = ANALYTIC_FLOOR) -> Floats:
    """Return the sum, with a floor under its variances and no negative eigenvalue."""
    total = _raw_sum(parts)
    one_way = np.max([np.diag(own) for sign, own in parts if sign > 0], axis=0)
    scale = np.sqrt(np.where(np.diag(total) < floor * one_way, one_way, np.diag(total)))
    shape = normal.ratios(total, np.outer(scale, scale))
    shape = np.nan_to_num(shape, posinf=0, neginf=0)
    np.fill_diagonal(shape, 1)
    variances, axes = np.linalg.eigh(shape)
    shape = normal.correlation((axes * variances.clip(min=0)) @ axes.T)
    return np.asarray(shape * np.outer(scale, scale))


def for_joint_tests(parts: Signed, floor: float = ANALYTIC_FLOOR) -> list[Floats]:
    """Return the covariances under each of which a joint test has to reject.

    Among several equations, the sum is nearly singular in some direction by chance alone. So the
    one-way covariances must reject too (MacKinnon, Nielsen and Webb 2024).
    """
    total = signed_sum(parts, floor)
    if all(sign > 0 for sign, _ in parts):
        return [total]
    return [total, *(own for sign, own in parts if sign > 0)]


@dataclass(frozen=True)
class Summed(FromCovariance):
    """Two-way clusters, or a jackknife with the covariance of a second sample added."""

    parts: tuple[tuple[int, Uncertainty], ...]
    floor: float

    def _of_parts(self, contrast: Floats) -> Signed:
        return [
            (sign, contrast @ np.nan_to_num(own.vcov()) @ contrast.T) for sign, own in self.parts
        ]

    def se(self) -> Floats:
        is_lacking = np.isnan(sum(own.se() for _, own in self.parts))
        return np.where(is_lacking, np.nan, np.sqrt(np.diag(self.vcov())))

    def covariance(self, contrast: Floats) -> Floats:
        return signed_sum(self._of_parts(contrast), self.floor)

    def for_joint_tests(self, contrast: Floats) -> list[Floats]:
        return for_joint_tests(self._of_parts(contrast), self.floor)

    def _method(self) -> str:
        text = self.parts[0][1].describe().split(";")[0]
        if any(sign < 0 for sign, _ in self.parts):
            text += ", two-way"
        vcov, raw = self.vcov(), _raw_sum(self._of_parts(np.eye(self.count)))
        if np.any(np.abs(vcov - raw) > 1e-3 * np.sqrt(np.outer(*[np.diag(vcov)] * 2))):
            text += ", with negative eigenvalues set to zero, or a one-way variance as a floor"
        return text
