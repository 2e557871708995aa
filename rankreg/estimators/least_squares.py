"""Least squares on ranks, with the derivative behind H1, H2 and H3 (Chetverikov and Wilhelm)."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils import linalg
from rankreg._utils.arrays import Floats, Mask, Matrix
from rankreg.design.design import Design, DesignValues
from rankreg.errors import Degenerate
from rankreg.estimators.linear import LinearFit
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Equations, Partial, Regression, ResidualTerm


@dataclass(frozen=True)
class LeastSquares:
    """The coefficients b that solve sum_j w_j Z_j (y_j - Z_j' b) = 0.

    With fixed effects, y and Z are first taken net of them (Frisch, Waugh and Lovell).
    """

    design: Design

    def __call__(self, ranked: Ranked) -> "LeastSquaresFit":
        data, weights = DesignValues.of(self.design, ranked.inputs), ranked.weights
        absorption = self.design.absorption(weights)
        columns = absorption.within(data.matrix)
        solved = solve(columns, absorption.within(data.outcome), weights)
        return LeastSquaresFit(data, ranked, absorption, *solved, columns)


def solve(
    columns: Matrix, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats, linalg.Selection]:
    """Return the coefficients, the triangular factor, and the columns that are independent."""
    upper = linalg.qr_factor(columns, weights)
    # A draw can lack a rare category. The coefficients that do not depend on it remain.
    selection, solution = linalg.independent_columns(upper, weights.sum()), np.zeros(len(upper))
    if not len(upper):  # the formula has fixed effects and nothing else
        return solution, upper, selection
    if not len(selection.kept):
        raise Degenerate("no regressor varied")
    if len(selection.dropped):
        upper = np.asarray(np.linalg.qr(upper[:, selection.kept], mode="r"))
    solution[selection.kept] = linalg.least_squares(
        selection.apply(columns), outcome, weights, upper
    )
    return solution, upper, selection


@dataclass(frozen=True)
class ProjectedFit(LinearFit):
    """A fit whose coefficients come from projecting the outcome on some columns Z."""

    upper: Floats
    """The triangular factor of A = Z'WZ."""
    selection: linalg.Selection
    columns: Matrix

    @cached_property
    def values(self) -> Floats:
        is_known = self.identifies(sparse.eye_array(len(self.solution), format="csc"))
        return np.where(is_known, self.solution, np.nan)

    def identifies(self, rows: Matrix) -> Mask:
        return ~np.asarray(self.selection.violations(rows).any(axis=1))

    @abstractmethod
    def _of_equations(self, combinations: Matrix) -> Iterator[Partial]:
        """Yield the partials of combinations of the normal equations, sum_j w_j Z_j e_j."""

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """db = A^-1 sum_j d(w_j Z_j e_j), as in Chetverikov and Wilhelm's theorem 1."""
        return self._of_equations(linalg.solve_normal(self.upper, contrast.T).T)

    def equations(self) -> Equations | None:
        if not sparse.issparse(self.columns):
            return None
        each = sparse.eye_array(len(self.upper), format="csr")
        return Equations(self.regression.inverse, self._of_equations(each))

    @cached_property
    def regression(self) -> Regression:
        columns = self.selection.apply(self.columns)
        weights = self.ranked.weights
        return Regression(columns, self.upper, weights, self.residuals, self.absorption.factors)

    def residual_terms(self) -> list[ResidualTerm]:
        if not len(self.solution):
            return []
        each = sparse.eye_array(len(self.solution), format="csr")
        return [ResidualTerm(self.regression, self.selection.apply(each))]


@dataclass(frozen=True)
class LeastSquaresFit(ProjectedFit):
    @property
    def net_regressors(self) -> Matrix:
        return self.columns

    def _of_equations(self, combinations: Matrix) -> Iterator[Partial]:
        weights, projected = self.ranked.weights, linalg.combine(combinations, self.columns)
        yield Partial("H1", linalg.times_rows(projected, self.residuals))
        projected = linalg.times_rows(projected, weights)
        yield from self.through_residuals(projected)
        del projected
        for stage, moved in self.data.combined_derivatives(combinations):
            yield Partial(
                "H3", linalg.times_rows(moved, weights * self.residuals), self.ranked.stages[stage]
            )
