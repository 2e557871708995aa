"""Intervals that span everything that the data cannot tell apart.

Where the size of an error is estimated, the likelihood often allows a wide range of sizes, and a
bootstrap around one of them misses. So each interval runs from the fit at the smallest allowed
error to that at the largest, and each end is widened by its own sampling error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.inference import Wald, normal
from rankreg.inference.vanishing import Widened


@dataclass(frozen=True)
class Spanned:
    estimate: Floats
    extremes: tuple[tuple[Floats, Widened], ...]
    """The values at the smallest and at the largest error, each with its sampling error."""
    df: ClassVar[float] = np.inf

    @property
    def _cases(self) -> list[tuple[Floats, Widened]]:
        """An estimate need not lie between the extremes, so it counts as one more case."""
        return [*self.extremes, (self.estimate, self.extremes[0][1])]

    def _reach(self, level: float, simultaneous: bool) -> Floats:
        """Return how far the intervals reach below the estimates, and above them."""
        reaches = []
        for values, errors in self._cases:
            own, shift = (
                errors.critical_values(level, simultaneous) * errors.se(),
                values - self.estimate,
            )
            reaches.append([own - shift, own + shift])
        return np.asarray(np.max(reaches, axis=0))

    @cached_property
    def _se(self) -> Floats:
        return np.asarray(self._reach(0.95, False).max(axis=0) / normal.two_sided(0.95))

    def se(self) -> Floats:
        """Return what makes the estimate plus or minus 1.96 errors hold the whole interval."""
        return self._se

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        return normal.ratios(self._reach(level, simultaneous), self._se)

    def p_values(self, statistics: Floats) -> Floats:
        """Return the p-values for zero that agree with the intervals."""
        each = [own.p_values(normal.ratios(values, own.se())) for values, own in self._cases]
        signs = np.sign([values for values, _ in self._cases])
        return np.where(np.ptp(signs, axis=0) > 0, 1.0, np.max(each, axis=0))

    def vcov(self) -> Floats:
        total = sum(
            np.nan_to_num(own.vcov()) + np.outer(*[np.nan_to_num(values - self.estimate)] * 2) / 4
            for values, own in self.extremes
        )
        return np.asarray(normal.correlation(np.asarray(total)) * np.outer(self._se, self._se))

    def covariance(self, contrast: Floats) -> Floats:
        return np.asarray(contrast @ np.nan_to_num(self.vcov()) @ contrast.T)

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        """Reject only what is rejected all the way from the estimate to each extreme."""
        tests = [Wald(np.inf, len(gap), 0.0, "by the range of errors")]
        for values, errors in self.extremes:
            step = contrast @ np.nan_to_num(values - self.estimate)
            vcov = errors.covariance(contrast)
            # The second term lets a quantity that an extreme fixes, such as the error's sd, count.
            precision = np.linalg.pinv(vcov + 1e-12 * np.outer(step, step), hermitian=True)
            share = normal.ratios(-step @ precision @ gap, np.asarray(step @ precision @ step))
            nearest = gap + np.clip(share, 0, 1) * step
            if np.allclose(nearest, 0, atol=1e-9 * np.abs(step).max()):
                return Wald(0.0, len(gap), 1.0, "by the range of errors")
            if len(gap) > 1 or vcov.any():
                tests.append(errors.wald(contrast, nearest))
        return max(tests, key=lambda test: test.p_value)

    def describe(self) -> str:
        method = self.extremes[0][1].describe()
        return f"{method}, at the smallest and the largest error that the data allow"
