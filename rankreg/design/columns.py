"""A matrix of independent columns, which can be built again on new rows."""

from dataclasses import dataclass

import numpy as np

from rankreg.arrays import Matrix
from rankreg.data.variables import Variables
from rankreg.design.matrix import Column, MatrixSpec
from rankreg.errors import DataError, listing
from rankreg.linalg import Selection, dense


@dataclass(frozen=True)
class IndependentColumns:
    spec: MatrixSpec
    built: tuple[Column, ...]
    selection: Selection

    @property
    def kept(self) -> list[Column]:
        return [self.built[column] for column in self.selection.kept]

    @property
    def dropped(self) -> list[str]:
        return [self.built[column].name for column in self.selection.dropped]

    def reduce(self, matrix: Matrix) -> Matrix:
        """Drop the collinear columns from new rows, which must show the same collinearity."""
        breaches = np.flatnonzero(self.selection.breaches(matrix).any(axis=0))
        if len(breaches):
            raise DataError(
                f"the new rows depend on {listing(self.dropped[i] for i in breaches)}, whose "
                "effect the fitted sample cannot tell. Remove those rows, or refit without it."
            )
        return self.selection.apply(matrix)

    def locate(self, variables: Variables) -> Matrix:
        """Return the covariates of new rows."""
        return dense(self.reduce(self.spec.build(variables)[0]))
