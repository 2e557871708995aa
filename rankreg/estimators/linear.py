"""What the estimators of a linear model have in common: fitted values, residuals, predictions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rankreg.arrays import Floats, Mask, Matrix
from rankreg.design.design import Design, DesignValues
from rankreg.stages.stage import Ranked
from rankreg.statistic import Partial


@dataclass(frozen=True)
class LinearFit(ABC):
    data: DesignValues
    ranked: Ranked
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

    def predict(self, rows: Matrix) -> Floats:
        return np.where(self.identifies(rows), rows @ self.solution, np.nan)

    def fitted(self) -> Floats:
        return self.predict(self.data.matrix) + self.data.design.offset

    @cached_property
    def residuals(self) -> Floats:
        return self.data.outcome - self.predict(self.data.matrix)

    @cached_property
    def slopes(self) -> dict[int, Floats]:
        return self.data.slopes(self.solution)

    def through_residuals(self, gradient: Matrix) -> Iterator[Partial]:
        """Turn a derivative in the residuals into partials in the ranks on both sides: H2."""
        if isinstance(response := self.data.design.response, int):
            yield Partial("H2", gradient, self.ranked.stages[response])
        for stage, slope in self.slopes.items():
            yield Partial("H2", gradient * -slope, self.ranked.stages[stage])


class Estimator(Protocol):
    @property
    def design(self) -> Design: ...

    def __call__(self, ranked: Ranked, /) -> LinearFit: ...
