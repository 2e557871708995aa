"""Uncertainty for any statistic of the row weights. Knows no estimator by name."""

from typing import NamedTuple, Protocol

from rankreg._utils.arrays import Floats


class Wald(NamedTuple):
    statistic: float
    df: int
    p_value: float
    reference: str
    """The distribution behind the p-value, in words."""


class Uncertainty(Protocol):
    """The sampling distribution of some estimates. Nothing is computed until it is needed."""

    @property
    def df(self) -> float:
        """The degrees of freedom of the covariance, which are infinite in a large sample."""

    def se(self) -> Floats: ...

    def vcov(self) -> Floats: ...

    def covariance(self, contrast: Floats) -> Floats:
        """Return the covariance of contrast @ estimates."""

    def p_values(self, statistics: Floats) -> Floats:
        """Return the two-sided p-value of each estimate's t statistic."""

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        """Return the |t| at which each p-value, or the joint one, is 1 - level.

        Intervals that are not symmetric have two rows: for below the estimate, and for above it.
        """

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        """Test that gap = contrast @ estimates - target is zero."""

    def describe(self) -> str: ...
