"""The outcome and the regressors as functions of the ranks, with their derivatives."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg.arrays import Floats, Ints, Mask, Matrix
from rankreg.linalg import combine


@dataclass(frozen=True)
class Regressors:
    """Every column is a fixed column times some ranks, so that only the ranks change in a draw."""

    fixed: Matrix
    uses: Mapping[int, Mask]
    """For each rank stage on the right side, the columns that it multiplies."""

    def ranked_columns(self) -> Mask:
        return np.asarray(np.any([np.zeros(self.fixed.shape[1]), *self.uses.values()], axis=0))

    def select(self, columns: Ints) -> "Regressors":
        uses = {stage: used[columns] for stage, used in self.uses.items() if used[columns].any()}
        first, last = columns[0], columns[-1] + 1
        is_run = last - first == len(columns)  # a slice makes no copy
        return Regressors(self.fixed[:, slice(first, last) if is_run else columns], uses)

    def at(self, ranks: Sequence[Floats], without: int | None = None) -> Matrix:
        """Return the model matrix, leaving out the ranks of the stage `without`."""
        if not self.uses.keys() - {without}:
            return self.fixed
        matrix = self.fixed.copy() if sparse.issparse(self.fixed) else self.fixed.copy("F")
        for stage, used in self.uses.items():
            if stage == without:
                continue
            if sparse.issparse(matrix):
                entries = np.repeat(used, np.diff(matrix.indptr))
                matrix.data[entries] *= ranks[stage][matrix.indices[entries]]
            else:
                for column in np.flatnonzero(used):
                    matrix[:, column] *= ranks[stage]
        return matrix

    def derivative(self, ranks: Sequence[Floats], stage: int) -> Matrix:
        """Return the derivative, in a stage's ranks, of the columns that use it."""
        return self.select(np.flatnonzero(self.uses[stage])).at(ranks, without=stage)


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
        return {stage: own @ coefficients[uses[stage]] for stage, own in self.derivatives.items()}

    def combined_derivatives(self, combinations: Floats) -> Iterator[tuple[int, Matrix]]:
        """Yield the same for several combinations of the columns, with a row for each."""
        for stage, own in self.derivatives.items():
            yield stage, combine(combinations[:, self.regressors.uses[stage]], own)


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
        return replace(self, combinations=(*self.combinations, (columns, coefficients)))

    def at(self, ranks: Sequence[Floats]) -> Floats:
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
    regressors: Regressors
    outcome: Outcome
    offset: Floats | float = 0.0
    """What was taken from the outcome, and has to be added back to a prediction."""
    absorbed: tuple[Ints, ...] = ()
    """Each row's level in each factor of fixed effects."""
    instruments: Regressors | None = None
    """The exogenous regressors, and the excluded instruments."""

    def reduced_form(self, outcome: Outcome) -> "Design":
        """Return the regression of another outcome on the instruments."""
        assert self.instruments is not None
        return Design(self.instruments, outcome, absorbed=self.absorbed)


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
