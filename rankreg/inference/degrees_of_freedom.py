"""How well a covariance is itself known, which decides the distribution behind an interval."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats, Mask


class JointReference(NamedTuple):
    """The distribution of a Wald statistic of several equations.

    The statistic times `scale` is taken as Hotelling's T-squared with `df` degrees of freedom.
    """

    df: float
    scale: float = 1.0
    share_of_equations: float = 1.0
    """A factor on the number of equations in that distribution. Only the approximation in
    stored_df.py sets it, in order to match the statistic's variance."""
    is_approximate: bool = False
    """Whether it was put together from the degrees of freedom of single estimates."""


class Simultaneous(NamedTuple):
    """The distribution of each t statistic, in a statement about all of them at once."""

    common_df: float
    """The degrees of freedom of a denominator that all the statistics share."""
    df: Floats | float = np.inf
    """The degrees of freedom of each statistic's separate denominator."""
    expected_share: Floats | float = 1.0
    """The mean of each estimated variance, as a share of the true one."""

    def widening(self, level: float, included: Mask) -> Floats:
        """Return a factor on each included error that gives its statistic the normal's tail.

        The tails are matched at Bonferroni's level, which is where a joint statement is decided.
        """
        df = np.broadcast_to(self.df, len(included))[included]
        tail = (1 - level) / (2 * max(len(df), 1))
        ratios = special.stdtrit(np.clip(df, 1e-3, 1e9), tail) / special.ndtri(tail)
        shares = np.broadcast_to(self.expected_share, len(included))[included]
        return np.asarray(np.where(np.isinf(df), 1.0, ratios) / np.sqrt(shares))


class DegreesOfFreedom(Protocol):
    """Supplies the degrees of freedom of some estimates, and of any contrasts of them."""

    @property
    def joint_df(self) -> float:
        """The most that any joint test can have: with G clusters, G - 1."""

    def of_estimates(self, count: int) -> Floats:
        """Return the degrees of freedom of an interval for each of the `count` estimates."""

    def of_each(self, contrast: Floats) -> Floats:
        """Return the degrees of freedom of an interval for each contrast on its own."""

    def of_joint_test(self, contrast: Floats) -> JointReference | None:
        """Return a reference for testing all the contrasts, or None if `joint_df` is enough."""

    def simultaneous(self) -> Simultaneous:
        """Return what simultaneous intervals and rank sets of the estimates need."""

    def composed(self, gradients: Floats) -> "DegreesOfFreedom":
        """Return the same for functions of the estimates, which have these gradients."""

    def lacks_correction(self, contrast: Floats) -> bool:
        """Say whether some contrast needs the rule for small samples, and has not had it."""


@dataclass(frozen=True)
class LargeSample:
    """Degrees of freedom that come from the sampling design, and are the same for any contrast."""

    df: float
    joint_df: float

    def of_estimates(self, count: int) -> Floats:
        return np.full(count, float(self.df))

    def of_each(self, contrast: Floats) -> Floats:
        return self.of_estimates(len(contrast))

    def of_joint_test(self, contrast: Floats) -> None:
        return None

    def simultaneous(self) -> Simultaneous:
        return Simultaneous(self.df)

    def composed(self, gradients: Floats) -> "LargeSample":
        return self

    def lacks_correction(self, contrast: Floats) -> bool:
        return False
