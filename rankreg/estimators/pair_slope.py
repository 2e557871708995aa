"""The slope between two ranks (Chernozhukov and others, section 4.2 and appendix A)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Mask, Matrix
from rankreg.design.absorption import Absorption
from rankreg.design.design import Design, DesignValues
from rankreg.estimators.linear import LinearFit
from rankreg.estimators.moments import Grouping, PairMoments, PairValue
from rankreg.estimators.small_cells import SmallCells
from rankreg.ranks.stage import Ranked
from rankreg.statistic import ByGroup, Partial, ResidualTerm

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
    """Each group's intercept, mean(U) - b mean(V), and then each group's slope b.

    U and V are the ranks of stages 0 and 1. By default b = Cov(U, V) / (sd(U) sd(V)).
    """

    design: Design
    estimator: str
    """A key of SLOPES."""
    grouping: Grouping
    scale: float
    """The highest rank."""
    small_cells: SmallCells | None = None

    def __call__(self, ranked: Ranked) -> "PairFit":
        moments = PairMoments.of(ranked.stages[0], ranked.stages[1], ranked.weights, self.grouping)
        if self.small_cells:
            moments = self.small_cells.corrected(moments)
        line = PairValue.of(moments, self._line)
        return PairFit(
            data=DesignValues.of(self.design, ranked.inputs),
            ranked=ranked,
            absorption=Absorption((), ranked.weights),
            solution=np.nan_to_num(line.values),
            line=line,
        )

    def _line(self, means: Any) -> Any:
        """Return the intercepts and the slopes, given the five means of each group."""
        slope = SLOPES[self.estimator](*means)
        return np.stack([self.scale * (means[0] + 0.5 - slope * (means[1] + 0.5)), slope])


@dataclass(frozen=True)
class PairFit(LinearFit):
    """The result of PairSlope."""

    line: PairValue
    """The intercepts and the slopes, as a function of the moments."""

    @property
    def values(self) -> Floats:
        return self.line.values

    def identifies(self, rows: Matrix) -> Mask:
        # A prediction is known if it uses no coefficient that is NaN.
        return np.asarray(abs(rows) @ np.isnan(self.values) == 0)

    def residual_terms(self) -> list[ResidualTerm]:
        return self.line.residual_terms()

    def equations(self) -> None:
        return None

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        direct, in_outcome, in_regressor = self.line.partials(contrast)
        yield direct
        # The outcome's rank acts only through the residual, which is H2. So does part of the
        # regressor's rank, and the rest of that is H3.
        yield from self.through_residuals(in_outcome.values)
        rest = in_regressor.values + in_outcome.values * self.slopes[1]
        yield Partial("H3", rest, in_regressor.stage)

    def by_group(self) -> ByGroup | None:
        return self.line.by_group()
