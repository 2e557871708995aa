"""A matrix of independent columns, which can be built again on new rows."""

from dataclasses import dataclass

from rankreg._utils.arrays import Mask, Matrix
from rankreg._utils.linalg import Selection, dense
from rankreg.data.variables import Variables
from rankreg.design.matrix import Column, MatrixSpec
from rankreg.errors import DataError, listing
from rankreg.formula.terms import Term


@dataclass(frozen=True)
class IndependentColumns:
    spec: MatrixSpec
    built: tuple[Column, ...]
    selection: Selection
    implied: tuple[Term, ...] = ()
    """Intercepts that the user did not write, and that fixed effects may absorb without a word."""

    @property
    def kept(self) -> list[Column]:
        return [self.built[column] for column in self.selection.kept]

    @property
    def dropped(self) -> list[str]:
        columns = [self.built[column] for column in self.selection.dropped]
        return [column.name for column in columns if column.term not in self.implied]

    def reduce(self, matrix: Matrix) -> Matrix:
        """Drop the collinear columns from new rows, which must show the same collinearity."""
        self.refuse(self.selection.breaches(matrix))
        return self.selection.apply(matrix)

    def refuse(self, breaches: Mask) -> None:
        """Stop if new rows depend on any of the dropped columns, as `breaches` marks by row."""
        if breaches.any():
            names = listing(
                self.built[k].name for k in self.selection.dropped[breaches.any(axis=0)]
            )
            raise DataError(
                f"the new rows depend on {names}, whose effect the fitted sample cannot tell. "
                "Remove those rows, or refit without it."
            )

    def locate(self, variables: Variables) -> Matrix:
        """Return the covariates of new rows."""
        return dense(self.reduce(self.spec.build(variables)[0]))
