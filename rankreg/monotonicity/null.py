"""The statistic's distribution when Y and X are independent, the least favourable null."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError, RankregError

_ROUNDING = 1e-9


def norming_constant(spans: Floats, curvature: float) -> float:
    """Return the largest root of equation 7 or 16. `spans` is the grid's size in bandwidths."""
    d = len(spans)
    size = np.prod(spans) * 2.0 ** (1 - d) * (8 * curvature / np.pi) ** (d / 2)

    def excess(beta: float) -> float:
        return float(size * beta**d * np.exp(-2 * beta**2) - 1)

    if excess(np.sqrt(d) / 2) <= 0:
        raise DataError(
            "the grid is too short, against the bandwidth, for the asymptotic distribution. "
            "Use method='bootstrap', a wider grid or a smaller bandwidth."
        )
    return float(optimize.brentq(excess, np.sqrt(d) / 2, 30, xtol=1e-14))


@dataclass(frozen=True)
class ExtremeValue:
    """Theorems 3.1 and 6.1. Groups are independent, so their distribution functions multiply."""

    constants: Floats
    regressors: int
    refined: bool

    @property
    def _start(self) -> float:
        """The refined F_n falls until here, which would give p = 0 to perfectly monotone data."""
        return float(np.sqrt(self.regressors) / 2) if self.refined else 0.0

    def p_value(self, statistic: float) -> float:
        beta = self.constants
        if statistic <= self._start:
            return 1.0
        if self.refined:
            tails = np.exp(-2 * (statistic**2 - beta**2)) * (statistic / beta) ** self.regressors
        else:
            tails = np.exp(-4 * beta * (statistic - beta))
        return float(-np.expm1(-tails.sum()))

    def critical_value(self, size: float) -> float:
        return float(optimize.brentq(lambda s: self.p_value(s) - size, self._start, 1e3))


@dataclass(frozen=True)
class Shuffled:
    """The statistic counts as one more draw, which makes the test's size exact."""

    draws: Floats

    def p_value(self, statistic: float) -> float:
        return float((1 + np.sum(self.draws >= statistic - _ROUNDING)) / (1 + len(self.draws)))

    def critical_value(self, size: float) -> float:
        allowed = int(size * (len(self.draws) + 1) + _ROUNDING)
        if not allowed:
            raise RankregError(f"a test of size {size:g} needs reps={round(1 / size)} or more")
        return float(np.sort(self.draws)[-allowed])
