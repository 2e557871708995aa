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
from rankreg.statistic import ByGroup, Equations, Partial, ResidualTerm


@dataclass(frozen=True)
class LinearFit(ABC):
    """The result of an estimator under one set of weights."""

    data: DesignValues
    """The outcome and the regressors, at the ranks of `ranked`."""
    ranked: Ranked
    absorption: Absorption
    """What takes a variable net of the fixed effects, if there are any."""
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
    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Yield the partial derivatives of contrast @ values."""

    @abstractmethod
    def equations(self) -> Equations | None:
        """Return the derivative in the form of sparse equations, or None if it is not sparse."""

    @abstractmethod
    def residual_terms(self) -> list[ResidualTerm]:
        """Return the parts of H1 that the rule for small samples corrects for leverage."""

    def by_group(self) -> ByGroup | None:
        """Return the form of a line for each of very many groups, if the fit has it."""
        return None

    def normal_solution(self, contrast: Floats) -> Floats:
        """Return contrast (Z'WZ)^-1, for a fit that projects the outcome on some columns Z."""
        raise NotImplementedError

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
        unexplained = self.data.outcome - self.data.matrix @ self.solution
        return [effects[:, 0] for effects in self.absorption.effects(unexplained[:, None])]

    @cached_property
    def row_effects(self) -> Floats | float:
        """The sum of each row's fixed effects, or 0 if the model has none."""
        factors = self.absorption.factors
        return summed_effects(self.effects, factors) if factors else 0.0

    def outcome_effects(self) -> Floats:
        """Return the part of each row's outcome that the fixed effects alone would explain."""
        return self.absorption.projected(self.data.outcome)

    def fitted(self) -> Floats:
        """Return the fitted values, with the fixed effects and any offset."""
        return self.predict(self.data.matrix) + self.row_effects + self.data.design.offset

    @cached_property
    def residuals(self) -> Floats:
        return self.data.outcome - self.predict(self.data.matrix) - self.row_effects

    def r_squared(self, within: bool = False) -> float:
        """Return the share of the outcome's variance explained, or of that within the effects."""
        outcome = self.data.outcome
        weights = self.ranked.weights
        if within:
            centred = self.absorption.within(outcome)
        else:
            centred = outcome - np.average(outcome, weights=weights)
        return float(1 - (weights @ self.residuals**2) / (weights @ centred**2))

    @cached_property
    def slopes(self) -> dict[int, Floats]:
        """For each regressor's stage, the derivative of every row's fitted value in its rank."""
        return self.data.slopes(self.solution)

    def through_residuals(self, gradient: Matrix) -> Iterator[Partial]:
        """Turn a derivative in the residuals into partials in the ranks, which make up H2.

        `gradient` is estimates by rows. A residual rises with the outcome's rank, and falls with a
        regressor's rank by its slope.
        """
        for stage, rate in self.data.design.outcome.slopes(self.data.ranks):
            in_ranks = times_rows(gradient, rate) if isinstance(rate, np.ndarray) else gradient
            yield Partial("H2", in_ranks, self.ranked.stages[stage])
        for stage, slope in self.slopes.items():
            in_ranks = times_rows(gradient, slope)
            in_ranks *= -1
            yield Partial("H2", in_ranks, self.ranked.stages[stage])

    def effect_partials(self, projected: Matrix) -> Iterator[Partial]:
        """Yield the partials of sum_j w_j a_j (row j's effects), for several vectors a.

        `projected` has a row for each of them, which is its projection on the fixed effects. The
        coefficients and the w_j of that sum are held fixed.
        """
        yield Partial("H1", times_rows(projected, self.residuals))
        yield from self.through_residuals(times_rows(projected, self.ranked.weights))


class Estimator(Protocol):
    """A function from ranks and weights to a fit of its design. Each draw calls it again."""

    @property
    def design(self) -> Design: ...

    def __call__(self, ranked: Ranked, /) -> LinearFit: ...
