"""The ranks of a formula's variables, as the regression sees them.

A rank stage is the first step of a two-step estimator: it ranks one variable, such as the x of
r(x). The rows that are ranked need not be those of the regression, since ranks can come from a
wider sample or from another table. So all rows that have a weight, from whichever table, are
numbered in one sequence, the "weighted rows", and each stage says which of them it uses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from rankreg._utils.arrays import Floats, Mask, Matrix, Rows
from rankreg._utils.linalg import dense
from rankreg.ranks import Ranks
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.ties import TieGroups


@dataclass(frozen=True, eq=False)
class RankStage:
    """The ranks of one variable, and how its rows relate to those of the regression."""

    ranks: Ranks
    """The rank of each row in `members`, from 0 to 1."""
    members: Rows
    """Which of all the weighted rows this stage ranks, in rising order."""
    regressed: Rows
    """Which of all the weighted rows enter the regression."""
    scale: float = 1.0
    """The highest rank, as the regression sees it: 1, or 100 for percentiles."""
    is_reference: Mask | None = None
    """Marks the members that all are ranked against, if these are only some of them."""
    sort: Callable[[Floats], TieGroups] | None = None
    """For an imputed variable, the function that sorts the members, given their predictions."""
    keeps_tie_rule: bool = False
    """Whether the ranks are mid-ranks under any rule for ties, as those inside qnorm() are."""

    @cached_property
    def rows(self) -> Rows:
        """The positions of the regression's rows among the members."""
        if isinstance(self.members, slice) or isinstance(self.regressed, slice):
            return self.regressed
        return np.searchsorted(self.members, self.regressed)

    @cached_property
    def shares(self) -> Floats:
        """The regression's ranks, from 0 to 1."""
        values = self.ranks.values
        return values[self.rows] if isinstance(self.rows, slice) else values.take(self.rows)

    @cached_property
    def values(self) -> Floats:
        """The regression's ranks, from 0 to `scale`."""
        return self.shares if self.scale == 1 else self.scale * self.shares

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the interval, within 0 to 1, that each regression row's tie group covers."""
        low, high = self.ranks.bounds()
        return low[self.rows], high[self.rows]

    def reweighted(self, weights: Floats, predictions: Floats | None = None) -> Self:
        """Return the stage under other weights for all the weighted rows.

        An imputed variable changes with the weights, and is sorted again by its new `predictions`.
        """
        member_weights = weights[self.members]
        ranks = self.ranks
        if self.sort and predictions is not None:
            ties = self.sort(predictions[self.members])
            ranks = replace(cast(EmpiricalRanks, ranks), ties=ties)
        if self.is_reference is not None:
            member_weights = member_weights * self.is_reference
        return replace(self, ranks=ranks.reweighted(member_weights))

    def add_correction(self, gradient: Matrix, total: Floats) -> None:
        """Turn derivatives in the ranks into derivatives in the weights, and add them to `total`.

        `gradient` is estimates by the regression's rows, and `total` estimates by weighted rows.
        """
        if not isinstance(self.rows, slice):
            # The ranks of the members outside the regression do not move any estimate.
            by_member = np.zeros((len(total), len(self.ranks.weights)))
            by_member[:, self.rows] = dense(gradient)
            gradient = by_member
        correction = self.ranks.correction(gradient)
        if self.scale != 1:
            correction *= self.scale
        if self.is_reference is not None:
            correction *= self.is_reference
        total[:, self.members] += correction


@dataclass(frozen=True)
class Imputation:
    """The values of an imputed variable, which come from a first regression."""

    predictions: Floats
    """One for each weighted row of the main sample. NaN marks a row that has none."""
    predict: Callable[[Floats], Floats]
    """Returns the predictions under other weights for the rows of all samples."""


@dataclass(frozen=True)
class Ranked:
    """All rank stages of a formula under one set of weights. It is the input of an estimator."""

    stages: tuple[RankStage, ...]
    """They are in the order of the plan's stages."""
    all_weights: Floats
    """The weights of all the weighted rows, whether or not they enter the regression."""
    rows: Rows
    """Which of the weighted rows enter the regression."""
    imputation: Imputation | None = None
    condition: Callable[[Sequence[Floats]], Floats] | None = None
    """For a subset= that depends on ranks, a function of the ranks of all stages. It returns one
    for each row that is selected, and zero for the others."""
    placeholders: tuple[float, ...] | None = None
    """For each of the `inputs`, a value at which every function of it is defined. Rows without
    weight get this value, since a rank of 0 would make a term such as log(r(x)) infinite."""

    def reweighted(self, weights: Floats) -> Self:
        """Impute and rank again under other weights for all the weighted rows."""
        imputation = self.imputation
        predictions = None
        if imputation:
            predictions = imputation.predict(weights)
            imputation = replace(imputation, predictions=predictions)
        stages = tuple(stage.reweighted(weights, predictions) for stage in self.stages)
        return replace(self, stages=stages, all_weights=weights, imputation=imputation)

    def with_omega(self, omega: float) -> Self:
        """Rank again under another rule for ties."""
        stages = tuple(
            stage if stage.keeps_tie_rule else replace(stage, ranks=stage.ranks.with_omega(omega))
            for stage in self.stages
        )
        return replace(self, stages=stages)

    def restricted(self, rows: Rows) -> Self:
        """Keep the ranks, and regress on other rows."""
        stages = tuple(replace(stage, regressed=rows) for stage in self.stages)
        return replace(self, stages=stages, rows=rows)

    @cached_property
    def weights(self) -> Floats:
        """The weights of the regression's rows. A row that fails the `condition` has none."""
        weights = self.all_weights[self.rows]
        return weights * self.condition(self.ranks) if self.condition else weights

    @property
    def ranks(self) -> list[Floats]:
        """For each stage, the ranks of the regression's rows."""
        return [stage.values for stage in self.stages]

    @cached_property
    def inputs(self) -> list[Floats]:
        """What the design is a function of: the ranks of each stage, and last any imputed value."""
        inputs = self.ranks
        if self.imputation:
            inputs = [*inputs, self.imputation.predictions[self.rows]]
        if self.placeholders is None or self.weights.all():
            return inputs
        return [
            np.where(self.weights != 0, values, placeholder)
            for values, placeholder in zip(inputs, self.placeholders, strict=True)
        ]
