"""Uncertainty for any statistic of the row weights. Knows no estimator by name."""

from typing import Protocol

from rankreg.arrays import Floats


class Uncertainty(Protocol):
    """The sampling distribution of some estimates. Nothing is computed until it is needed."""

    def se(self) -> Floats: ...

    def vcov(self) -> Floats: ...

    def p_values(self, statistics: Floats) -> Floats:
        """Return the two-sided p-value of each estimate's t statistic."""

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        """Return the |t| at which each p-value, or the joint one, is 1 - level."""

    def wald(self, contrast: Floats, gap: Floats) -> tuple[float, int, float]:
        """Test that gap = contrast @ estimates - target is zero: statistic, rank, p-value."""

    def describe(self) -> str: ...
