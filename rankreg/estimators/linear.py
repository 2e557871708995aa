"""What the estimators of a linear model have in common: fitted values, residuals, predictions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rankreg._utils.arrays import Floats, Mask, Matrix
from rankreg._utils.linalg import times_rows
from rankreg.design.absorption import Absorption, summed_effects
from rankreg.design.design import Design, DesignValues
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Equations, Partial, ResidualTerm


@dataclass(frozen=True)
class LinearFit(ABC):
    data: DesignValues
    ranked: Ranked
    absorption: Absorption
    solution: Floats
    """Coefficients that give the fitted values. One that is not identified counts as zero."""

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The coefficients, with NaN for any that these weights do not identify."""

    @abstractmethod
    def identifies(self, rows: Matrix) -> Mask:
        """Say whether the sample determines the prediction at each row of regressors."""

    @abstractmethod
    def partials(self, contrast: Floats) -> Iterator[Partial]: ...

    @abstractmethod
    def equations(self) -> Equations | None: ...

    @abstractmethod
    def residual_terms(self) -> list[ResidualTerm]: ...

    @property
    def net_regressors(self) -> Matrix:
        """The regressors, less what any fixed effects explain of them."""
        return self.data.matrix

    def predict(self, rows: Matrix) -> Floats:
        """Return the regressors' part of a prediction, which leaves out effects and offsets."""
        return np.where(self.identifies(rows), rows @ self.solution, np.nan)

    @cached_property
    def effects(self) -> list[Floats]:
        """The fixed effects of each absorbed factor."""
        rest = self.data.outcome - self.data.matrix @ self.solution
        return [own[:, 0] for own in self.absorption.effects(rest[:, None])]

    @cached_property
    def row_effects(self) -> Floats | float:
        factors = self.absorption.factors
        return summed_effects(self.effects, factors) if factors else 0.0

    def fitted(self) -> Floats:
        return self.predict(self.data.matrix) + self.row_effects + self.data.design.offset

    @cached_property
    def residuals(self) -> Floats:
        return self.data.outcome - self.predict(self.data.matrix) - self.row_effects

    def r_squared(self, within: bool = False) -> float:
        """Return the share of the outcome's variance explained, or of that within the effects."""
        outcome, weights = self.data.outcome, self.ranked.weights
        if within:
            centred = self.absorption.within(outcome)
        else:
            centred = outcome - np.average(outcome, weights=weights)
        return float(1 - (weights @ self.residuals**2) / (weights @ centred**2))

    @cached_property
    def slopes(self) -> dict[int, Floats]:
        return self.data.slopes(self.solution)

    def through_residuals(self, gradient: Matrix) -> Iterator[Partial]:
        """Turn a derivative in the residuals into partials in the ranks on both sides: H2."""
        for stage, rate in self.data.design.outcome.slopes(self.data.ranks):
            moved = times_rows(gradient, rate) if isinstance(rate, np.ndarray) else gradient
            yield Partial("H2", moved, self.ranked.stages[stage])
        for stage, slope in self.slopes.items():
            moved = times_rows(gradient, slope)
            moved *= -1
            yield Partial("H2", moved, self.ranked.stages[stage])

    def effect_partials(self, loadings: Floats) -> Iterator[Partial]:
        """Yield the partials of sum_j w_j a_j (row j's effects), for each row a of `loadings`.

        The coefficients and the w_j of that sum are held fixed.
        """
        projected = self.absorption.projected(loadings.T).T
        yield Partial("H1", projected * self.residuals)
        yield from self.through_residuals(projected * self.ranked.weights)


class Estimator(Protocol):
    @property
    def design(self) -> Design: ...

    def __call__(self, ranked: Ranked, /) -> LinearFit: ...
