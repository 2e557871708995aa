"""A marker's ranks as the regression sees them, and the ranks of all markers together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rankreg._utils.arrays import Floats, Mask, Matrix, Rows
from rankreg._utils.linalg import dense
from rankreg.ranks import Ranks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.ties import TieGroups


@dataclass(frozen=True, eq=False)
class RankStage:
    ranks: Ranks
    """The rank of each row in `members`, from 0 to 1."""
    members: Rows
    """Which of all the weighted rows, of any sample, this stage sorts. They are in order."""
    regressed: Rows
    """Which of all the weighted rows enter the regression."""
    scale: float = 1.0
    """The highest rank, as the regression sees it."""
    counted: Mask | None = None
    """The members that the others are ranked against, if not all."""
    sort: Callable[[Floats], TieGroups] | None = None
    """For an imputed variable, what sorts the members anew, given their predictions."""

    @cached_property
    def rows(self) -> Rows:
        """Which members enter the regression."""
        if isinstance(self.members, slice) or isinstance(self.regressed, slice):
            return self.regressed
        return np.searchsorted(self.members, self.regressed)

    @cached_property
    def shares(self) -> Floats:
        """The regression's ranks, from 0 to 1."""
        return self.ranks.values[self.rows]

    @cached_property
    def values(self) -> Floats:
        return self.shares if self.scale == 1 else self.scale * self.shares

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the stretch, within 0 to 1, that each regression row's tie group covers."""
        low, high = self.ranks.bounds()
        return low[self.rows], high[self.rows]

    def reweighted(self, weights: Floats, predictions: Floats | None = None) -> Self:
        own, ranks = weights[self.members], self.ranks
        if self.sort and predictions is not None:
            ranks = EmpiricalRanks(self.sort(predictions[self.members]), own, ranks.omega)
        return replace(
            self, ranks=ranks.reweighted(own if self.counted is None else own * self.counted)
        )

    def add_correction(self, gradient: Matrix, total: Floats) -> None:
        """Turn a derivative in the regression's ranks into one in the weights, and add it up."""
        if not isinstance(self.rows, slice):
            own, gradient = gradient, np.zeros((len(total), len(self.ranks.weights)))
            gradient[:, self.rows] = dense(own)
        correction = self.ranks.correction(gradient)
        if self.scale != 1:
            correction *= self.scale
        if self.counted is not None:
            correction *= self.counted
        total[:, self.members] += correction


@dataclass(frozen=True)
class Imputation:
    predictions: Floats
    """For each weighted row of the main sample. NaN marks one that has none."""
    predict: Callable[[Floats], Floats]
    """Makes them again, from the weights of all samples."""


@dataclass(frozen=True)
class Ranked:
    """The rank stages of a formula under one set of weights, in the order of the plan's."""

    stages: tuple[RankStage, ...]
    all_weights: Floats
    rows: Rows
    """Which of the weighted rows enter the regression."""
    imputation: Imputation | None = None
    condition: Callable[[Sequence[Floats]], Floats] | None = None
    """For a subset= that depends on ranks: one for each row that it selects, and else zero."""
    placeholders: tuple[float, ...] | None = None
    """Ranks for the rows without weight, at which every function of ranks is defined."""

    def reweighted(self, weights: Floats) -> Self:
        imputation, predictions = self.imputation, None
        if imputation:
            predictions = imputation.predict(weights)
            imputation = replace(imputation, predictions=predictions)
        stages = tuple(stage.reweighted(weights, predictions) for stage in self.stages)
        return replace(self, stages=stages, all_weights=weights, imputation=imputation)

    def with_omega(self, omega: float) -> Self:
        stages = tuple(replace(own, ranks=own.ranks.with_omega(omega)) for own in self.stages)
        return replace(self, stages=stages)

    def restricted(self, rows: Rows) -> Self:
        """Keep the ranks, and regress on other rows."""
        return replace(
            self, stages=tuple(replace(s, regressed=rows) for s in self.stages), rows=rows
        )

    @cached_property
    def weights(self) -> Floats:
        weights = self.all_weights[self.rows]
        return weights * self.condition(self.ranks) if self.condition else weights

    @property
    def ranks(self) -> list[Floats]:
        return [stage.values for stage in self.stages]

    @cached_property
    def inputs(self) -> list[Floats]:
        """What the design is a function of: the ranks of each stage, and last any imputed value."""
        inputs = self.ranks + ([self.imputation.predictions[self.rows]] if self.imputation else [])
        if self.placeholders is None or self.weights.all():
            return inputs
        return [
            np.where(self.weights > 0, own, placeholder)
            for own, placeholder in zip(inputs, self.placeholders, strict=True)
        ]
