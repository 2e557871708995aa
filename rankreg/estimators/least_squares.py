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
        data = DesignValues.of(self.design, ranked.inputs)
        weights = ranked.weights
        absorption = self.design.absorption(weights)
        columns = absorption.within(data.matrix)
        solution, upper, selection = solve(columns, absorption.within(data.outcome), weights)
        return LeastSquaresFit(data, ranked, absorption, solution, upper, selection, columns)


def solve(
    columns: Matrix, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats, linalg.Selection]:
    """Return the coefficients, the triangular factor, and the columns that are independent.

    A collinear column gets the coefficient zero, and has no place in the triangular factor.
    """
    upper = linalg.qr_factor(columns, weights)
    # A draw can lack a rare category. The coefficients that do not depend on it remain.
    selection = linalg.independent_columns(upper, weights.sum())
    solution = np.zeros(len(upper))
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
    """The columns of Z that are independent under these weights."""
    columns: Matrix
    """Z: the regressors net of any fixed effects or, with instruments, their projections."""

    @cached_property
    def values(self) -> Floats:
        is_known = self.identifies(sparse.eye_array(len(self.solution), format="csc"))
        return np.where(is_known, self.solution, np.nan)

    def identifies(self, rows: Matrix) -> Mask:
        return ~np.asarray(self.selection.violations(rows).any(axis=1))

    @abstractmethod
    def _equation_partials(self, combinations: Matrix) -> Iterator[Partial]:
        """Yield the partials of combinations of the normal equations, sum_j w_j Z_j e_j.

        `combinations` has a row for each combination, and a column for each equation.
        """

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """Use db = A^-1 sum_j d(w_j Z_j e_j), as in Chetverikov and Wilhelm's theorem 1."""
        return self._equation_partials(self.normal_solution(contrast))

    def normal_solution(self, contrast: Floats) -> Floats:
        return linalg.solve_normal(self.upper, contrast.T).T

    def equations(self) -> Equations | None:
        if not sparse.issparse(self.columns):
            return None
        identity = sparse.eye_array(len(self.upper), format="csr")
        return Equations(self.regression.inverse, self._equation_partials(identity))

    @cached_property
    def regression(self) -> Regression:
        """This fit, as the rule for small samples needs it."""
        columns = self.selection.apply(self.columns)
        weights = self.ranked.weights
        return Regression(columns, self.upper, weights, self.residuals, self.absorption.factors)

    def residual_terms(self) -> list[ResidualTerm]:
        if not len(self.solution):
            return []
        identity = sparse.eye_array(len(self.solution), format="csr")
        return [ResidualTerm(self.regression, self.selection.apply(identity))]


@dataclass(frozen=True)
class LeastSquaresFit(ProjectedFit):
    @property
    def net_regressors(self) -> Matrix:
        return self.columns

    def _equation_partials(self, combinations: Matrix) -> Iterator[Partial]:
        return normal_equation_partials(self, combinations)


def normal_equation_partials(fit: LinearFit, combinations: Matrix) -> Iterator[Partial]:
    """Differentiate w_j Z_j e_j in its weight (H1), residual (H2) and regressors (H3).

    `combinations` has a row for each combination of the equations, and a column for each equation.
    """
    weights = fit.ranked.weights
    projected = linalg.combine(combinations, fit.net_regressors)
    yield Partial("H1", linalg.times_rows(projected, fit.residuals))
    projected = linalg.weighted(projected, weights)
    yield from fit.through_residuals(projected)
    del projected  # It is as large as a partial, so it is freed before the next is built.
    for stage, derivative in fit.data.combined_derivatives(combinations):
        in_ranks = linalg.times_rows(derivative, linalg.weighted(fit.residuals, weights))
        yield Partial("H3", in_ranks, fit.ranked.stages[stage])
