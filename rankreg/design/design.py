"""The outcome and the regressors as functions of the ranks, with their derivatives.

Throughout, `ranks` holds one array for each rank stage of the plan, with a rank for each row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix
from rankreg._utils.linalg import combine, matvec, scaled_columns
from rankreg.design.absorption import Absorption
from rankreg.design.lines import Lines


class RankFactor(Protocol):
    """A factor that changes with the ranks. It gives one or more columns, each for every row."""

    @property
    def stages(self) -> tuple[int, ...]:
        """The rank stages that it depends on."""

    def values(self, ranks: Sequence[Floats]) -> Floats:
        """Return its columns, as an array of columns by rows."""

    def derivative(self, ranks: Sequence[Floats], stage: int) -> Floats | None:
        """Return the derivative of its columns in a stage's ranks, or None if that is 1."""


@dataclass(frozen=True)
class Rank:
    """A marker's ranks as they are."""

    stage: int

    @property
    def stages(self) -> tuple[int, ...]:
        return (self.stage,)

    def values(self, ranks: Sequence[Floats]) -> Floats:
        return ranks[self.stage][None]

    def derivative(self, ranks: Sequence[Floats], stage: int) -> None:
        return None


@dataclass(frozen=True)
class Regressors:
    """A model matrix in which each column is a fixed column times some rank factors.

    For r(x):age, the fixed column is age, and the rank factor is r(x). Only the rank factors change
    in a bootstrap draw, so the rest is built once.
    """

    fixed: Matrix
    factors: Mapping[RankFactor, Ints]
    """For each of the matrix's columns, which column of the factor multiplies it, or -1."""

    @cached_property
    def uses(self) -> dict[int, Mask]:
        """For each rank stage on the right side, the columns that depend on it."""
        uses: dict[int, Mask] = {}
        for factor, parts in self.factors.items():
            for stage in factor.stages:
                uses[stage] = uses.get(stage, False) | (parts >= 0)
        return dict(sorted(uses.items()))

    def ranked_columns(self) -> Mask:
        """Mark the columns that depend on any rank."""
        return np.asarray(np.any([np.zeros(self.fixed.shape[1]), *self.uses.values()], axis=0))

    def select(self, columns: Ints) -> "Regressors":
        """Return these columns alone. Their numbers must be in rising order."""
        if not len(columns):  # fixed effects can stand alone
            return Regressors(np.empty((self.fixed.shape[0], 0)), {})
        factors = {
            factor: parts[columns]
            for factor, parts in self.factors.items()
            if parts[columns].max() >= 0
        }
        start, stop = columns[0], columns[-1] + 1
        if stop - start == len(columns):  # adjacent columns can be sliced, which makes no copy
            return Regressors(self.fixed[:, start:stop], factors)
        return Regressors(self.fixed[:, columns], factors)

    def at(self, ranks: Sequence[Floats]) -> Matrix:
        """Return the model matrix."""
        return self._times({factor: factor.values(ranks) for factor in self.factors})

    def derivative(self, ranks: Sequence[Floats], stage: int) -> Matrix:
        """Differentiate the columns that use a stage in its ranks, by the product rule."""
        dependent = self.select(np.flatnonzero(self.uses[stage]))
        summands = []
        for factor, parts in dependent.factors.items():
            if stage not in factor.stages:
                continue
            values = {
                other: other.values(ranks) for other in dependent.factors if other is not factor
            }
            factor_derivative = factor.derivative(ranks, stage)
            if factor_derivative is not None:
                values[factor] = factor_derivative
            summand = dependent._times(values)
            if parts.min() < 0:  # columns that lack this factor get nothing from it
                summand = scaled_columns(summand, parts >= 0)
            summands.append(summand)
        return sum(summands[1:], start=summands[0])

    def _times(self, values: Mapping[RankFactor, Floats]) -> Matrix:
        """Return the fixed columns, multiplied by these values of their rank factors."""
        if not values:
            return self.fixed
        matrix = self.fixed.copy() if sparse.issparse(self.fixed) else self.fixed.copy("F")
        for factor, columns in values.items():
            parts = self.factors[factor]
            if sparse.issparse(matrix):
                parts = np.repeat(parts, np.diff(matrix.indptr))
                entries = parts >= 0
                matrix.data[entries] *= columns[parts[entries], matrix.indices[entries]]
            else:
                for column in np.flatnonzero(parts >= 0):
                    matrix[:, column] *= columns[parts[column]]
        return matrix


@dataclass(frozen=True)
class RegressorValues:
    """Regressors at one set of ranks."""

    regressors: Regressors
    ranks: Sequence[Floats]

    @cached_property
    def matrix(self) -> Matrix:
        return self.regressors.at(self.ranks)

    @cached_property
    def derivatives(self) -> dict[int, Matrix]:
        """For each rank stage, the derivative in its ranks of the columns that use it."""
        regressors = self.regressors
        return {stage: regressors.derivative(self.ranks, stage) for stage in regressors.uses}

    def slopes(self, coefficients: Floats) -> dict[int, Floats]:
        """Return the derivative of matrix @ coefficients in each stage's ranks, row by row."""
        uses = self.regressors.uses
        return {
            stage: matvec(derivative, coefficients[uses[stage]])
            for stage, derivative in self.derivatives.items()
        }

    def combined_derivatives(self, combinations: Matrix) -> Iterator[tuple[int, Matrix]]:
        """Yield each stage, with the derivative in its ranks of several combinations of columns.

        `combinations` has one row of coefficients for each combination.
        """
        for stage, derivative in self.derivatives.items():
            yield (
                stage,
                combine(combinations[:, np.flatnonzero(self.regressors.uses[stage])], derivative),
            )


@dataclass(frozen=True)
class Outcome:
    """What the regressors explain. It is the sum of up to three parts."""

    fixed: Floats | float = 0.0
    """The part that depends on no rank: an unranked outcome, less any offset."""
    stage: int | None = None
    """The rank stage of a ranked outcome."""
    combinations: tuple[tuple[Regressors, Floats], ...] = ()
    """Columns and their coefficients, such as the endogenous regressor of a first stage."""

    def plus(self, columns: Regressors, coefficients: Floats) -> "Outcome":
        """Return this outcome with columns @ coefficients added to it."""
        return replace(self, combinations=(*self.combinations, (columns, coefficients)))

    def at(self, ranks: Sequence[Floats]) -> Floats:
        """Return the outcome in each row."""
        if self.stage is not None and not self.combinations and not np.any(self.fixed):
            return ranks[self.stage]  # the usual case makes no copy
        values = self.fixed if self.stage is None else self.fixed + ranks[self.stage]
        for columns, coefficients in self.combinations:
            values = values + columns.at(ranks) @ coefficients
        return np.asarray(values)

    def slopes(self, ranks: Sequence[Floats]) -> Iterator[tuple[int, Floats | float]]:
        """Yield the derivative in the ranks of each stage that the outcome depends on."""
        if self.stage is not None:
            yield self.stage, 1.0
        for columns, coefficients in self.combinations:
            yield from RegressorValues(columns, ranks).slopes(coefficients).items()


@dataclass(frozen=True)
class Design:
    """Everything that an estimator needs to know of a regression, apart from the weights."""

    regressors: Regressors
    outcome: Outcome
    offset: Floats | float = 0.0
    """What was taken from the outcome, and has to be added back to a prediction."""
    absorbed: tuple[Ints, ...] = ()
    """Each row's level in each factor of fixed effects."""
    instruments: Regressors | None = None
    """The exogenous regressors, and the excluded instruments."""
    prepared: Absorption | None = None
    """The absorption at the sample's own weights, which is slow to set up."""
    lines: Lines | None = None
    """With a line for each of very many groups, where those lie among the regressors."""

    def absorption(self, weights: Floats) -> Absorption:
        """Return the absorption of the fixed effects at these weights."""
        if (
            self.prepared
            and self.prepared.weights is weights
            and self.prepared.factors is self.absorbed
        ):
            return self.prepared
        return Absorption(self.absorbed, weights)

    def reduced_form(self, outcome: Outcome) -> "Design":
        """Return the regression of another outcome on the instruments."""
        assert self.instruments is not None
        return Design(self.instruments, outcome, absorbed=self.absorbed, prepared=self.prepared)


@dataclass(frozen=True)
class DesignValues(RegressorValues):
    """A whole design at one set of ranks."""

    design: Design

    @classmethod
    def of(cls, design: Design, ranks: Sequence[Floats]) -> "DesignValues":
        return cls(design.regressors, ranks, design)

    @cached_property
    def outcome(self) -> Floats:
        return self.design.outcome.at(self.ranks)

    @cached_property
    def instruments(self) -> RegressorValues:
        return RegressorValues(self.design.instruments or self.regressors, self.ranks)
