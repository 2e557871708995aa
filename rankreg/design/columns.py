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
    """The columns that some terms make, and which of them are kept as not collinear."""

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
        """The names of the collinear columns that the user has to be told about."""
        columns = [self.built[column] for column in self.selection.dropped]
        return [column.name for column in columns if column.term not in self.implied]

    def reduce(self, matrix: Matrix) -> Matrix:
        """Drop the collinear columns from new rows, which must show the same collinearity."""
        self.refuse(self.selection.violations(matrix))
        return self.selection.apply(matrix)

    def refuse(self, breaches: Mask) -> None:
        """Stop if the prediction for a new row depends on a dropped column.

        `breaches` is rows by dropped columns. It marks where a dropped column is not the
        combination of the kept ones that it was in the fitted sample.
        """
        if breaches.any():
            needed = self.selection.dropped[breaches.any(axis=0)]
            names = listing(self.built[column].name for column in needed)
            raise DataError(
                f"the new rows depend on {names}, whose effect the fitted sample cannot tell. "
                "Remove those rows, or refit without it."
            )

    def locate(self, variables: Variables) -> Matrix:
        """Return the kept columns in new rows, as a dense matrix."""
        matrix, _ = self.spec.build(variables)
        return dense(self.reduce(matrix))
