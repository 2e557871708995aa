"""The slope between two ranks (Chernozhukov and others, section 4.2 and appendix A)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg.arrays import Floats, Mask, Matrix
from rankreg.estimators.moments import Grouping, PairMoments, PairValue
from rankreg.statistic import Partial, Ranked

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

    def __call__(self, ranked: Ranked) -> "PairFit":
        pair = ranked.stages[self.outcome], ranked.stages[self.regressor]
        return PairFit(PairValue.of(PairMoments.of(ranked, *pair, self.grouping), self._line))

    def _line(self, means: Any) -> Any:
        slope = SLOPES[self.estimator](*means)
        return np.stack([means[0] + 0.5 - slope * (means[1] + 0.5), slope])


@dataclass(frozen=True)
class PairFit:
    line: PairValue

    @property
    def values(self) -> Floats:
        return self.line.values

    @property
    def solution(self) -> Floats:
        return np.nan_to_num(self.values)

    def identifies(self, rows: Matrix) -> Mask:
        return np.asarray(abs(rows) @ np.isnan(self.values) == 0)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """As in least squares, H2 is what acts through the residual U - slope * V."""
        direct, in_outcome, in_regressor = self.line.partials(contrast)
        slopes = np.split(self.solution, 2)[1][self.line.moments.grouping.codes]
        in_residual = -slopes * in_outcome.values
        yield from (direct, in_outcome, Partial("H2", in_residual, in_regressor.ranks))
        yield Partial("H3", in_regressor.values - in_residual, in_regressor.ranks)
