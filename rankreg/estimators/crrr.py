"""The slope between two ranks (Chernozhukov and others, section 4.2 and appendix A)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg.estimators.moments import Grouping, PairMoments, PairValue
from rankreg.statistic import Ranked

# Each takes the means of u, v, u^2, v^2 and uv, with the ranks centred at 1/2.
SLOPES: dict[str, Callable[..., Any]] = {
    "correlation": lambda u, v, uu, vv, uv: (uv - u * v) / np.sqrt((uu - u * u) * (vv - v * v)),
    "regression": lambda u, v, uu, vv, uv: (uv - u * v) / (vv - v * v),
    "restricted": lambda u, v, uu, vv, uv: 12 * uv,
    "restricted_regression": lambda u, v, uu, vv, uv: uv / vv,
    "reverse": lambda u, v, uu, vv, uv: uv / uu,
}


@dataclass(frozen=True)
class PairSlope:
    """Each group's intercept, mean(U) - slope * mean(V), and then each group's slope."""

    estimator: str
    outcome: int
    regressor: int
    grouping: Grouping

    def __call__(self, ranked: Ranked) -> PairValue:
        pair = ranked.stages[self.outcome], ranked.stages[self.regressor]
        return PairValue.of(PairMoments.of(ranked, *pair, self.grouping), self._line)

    def _line(self, means: Any) -> Any:
        slope = SLOPES[self.estimator](*means)
        return np.stack([means[0] + 0.5 - slope * (means[1] + 0.5), slope])
