"""A marker's ranks as the regression sees them, and the ranks of all markers together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rankreg.arrays import Floats, Matrix, Rows
from rankreg.linalg import dense
from rankreg.ranks import Ranks


@dataclass(frozen=True, eq=False)
class RankStage:
    ranks: Ranks
    rows: Rows
    """Which of the ranked rows enter the regression."""

    @cached_property
    def values(self) -> Floats:
        return self.ranks.values[self.rows]

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest rank of each regression row's tie group."""
        low, high = self.ranks.bounds()
        return low[self.rows], high[self.rows]

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, ranks=self.ranks.reweighted(weights))

    def add_correction(self, gradient: Matrix, total: Floats) -> None:
        """Turn a derivative in the regression's ranks into one in the weights, and add it up."""
        if not isinstance(self.rows, slice):
            own, gradient = gradient, np.zeros_like(total)
            gradient[:, self.rows] = dense(own)
        total += self.ranks.correction(gradient)


@dataclass(frozen=True)
class Ranked:
    """The rank stages of a formula under one set of weights, in the order of the plan's."""

    stages: tuple[RankStage, ...]
    all_weights: Floats
    rows: Rows
    """Which of the weighted rows enter the regression."""

    def reweighted(self, weights: Floats) -> Self:
        stages = tuple(stage.reweighted(weights) for stage in self.stages)
        return replace(self, stages=stages, all_weights=weights)

    def with_omega(self, omega: float) -> Self:
        stages = tuple(replace(own, ranks=own.ranks.with_omega(omega)) for own in self.stages)
        return replace(self, stages=stages)

    def restricted(self, rows: Rows) -> Self:
        """Keep the ranks, and regress on other rows."""
        return replace(self, stages=tuple(replace(s, rows=rows) for s in self.stages), rows=rows)

    @cached_property
    def weights(self) -> Floats:
        return self.all_weights[self.rows]

    @property
    def ranks(self) -> list[Floats]:
        return [stage.values for stage in self.stages]
