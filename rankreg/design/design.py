"""The outcome and the regressors as functions of the ranks, with their derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg.arrays import Floats, Ints, Mask, Matrix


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
class Design:
    regressors: Regressors
    response: int | Floats
    """The number of the outcome's rank stage, or its values if it is not ranked."""
    offset: Floats | float = 0.0


@dataclass(frozen=True)
class DesignValues:
    """A design at one set of ranks."""

    design: Design
    ranks: Sequence[Floats]

    @cached_property
    def matrix(self) -> Matrix:
        return self.design.regressors.at(self.ranks)

    @cached_property
    def outcome(self) -> Floats:
        """The outcome less any offset, which is what the regressors explain."""
        response, offset = self.design.response, self.design.offset
        values = self.ranks[response] if isinstance(response, int) else response
        return values - offset if np.any(offset) else values

    @cached_property
    def derivatives(self) -> dict[int, Matrix]:
        """For each ranked regressor, the derivative in its rank of the columns that use it."""
        regressors = self.design.regressors
        return {stage: regressors.derivative(self.ranks, stage) for stage in regressors.uses}

    def slopes(self, coefficients: Floats) -> dict[int, Floats]:
        """Return the derivative of matrix @ coefficients in each ranked regressor, row by row."""
        uses = self.design.regressors.uses
        return {stage: own @ coefficients[uses[stage]] for stage, own in self.derivatives.items()}
