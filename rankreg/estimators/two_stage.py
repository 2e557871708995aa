"""Two-stage least squares, with ranks anywhere among its outcome, regressors and instruments."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from scipy import sparse

from rankreg._utils import linalg
from rankreg._utils.arrays import Floats, Matrix
from rankreg.design.design import Design, DesignValues
from rankreg.estimators.least_squares import ProjectedFit, solve
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Partial


@dataclass(frozen=True)
class TwoStageLeastSquares:
    """The coefficients b that solve sum_j w_j P' Q_j (y_j - X_j' b) = 0.

    Q holds the instruments, controls included, and P is the least-squares fit of X on Q.
    """

    design: Design

    def __call__(self, ranked: Ranked) -> "TwoStageFit":
        data, weights = DesignValues.of(self.design, ranked.inputs), ranked.weights
        absorption = self.design.absorption(weights)
        x, q = absorption.within(data.matrix), absorption.within(data.instruments.matrix)
        first, upper = linalg.regress_columns(x, q, weights)
        predicted = q @ (sparse.csc_array(first) if sparse.issparse(q) else first)
        solved = solve(predicted, absorption.within(data.outcome), weights)
        return TwoStageFit(data, ranked, absorption, *solved, predicted, x, q, first, upper)


@dataclass(frozen=True)
class TwoStageFit(ProjectedFit):
    regressors: Matrix
    instruments: Matrix
    """Like the regressors, these are net of any fixed effects."""
    first: Floats
    """P, as instruments by regressors."""
    first_upper: Floats

    @property
    def net_regressors(self) -> Matrix:
        return self.regressors

    @cached_property
    def _misfit(self) -> tuple[Floats, Floats]:
        """The residuals' regression on the instruments: its coefficients, and fitted values."""
        moments = self.instruments.T @ (self.ranked.weights * self.residuals)
        coefficients = linalg.solve_normal(self.first_upper, moments)
        return coefficients, self.instruments @ coefficients

    def _of_equations(self, combinations: Matrix) -> Iterator[Partial]:
        """Differentiate both stages.

        The terms in the misfit come from P. They vanish with as many instruments as regressors,
        but not with more, if effects differ between people (Lee 2018, JBES 36(3)).
        """
        weights, stages, times = self.ranked.weights, self.ranked.stages, linalg.times_rows
        coefficients, misfit = self._misfit
        projected = linalg.combine(combinations, self.columns)
        unexplained = linalg.combine(combinations, self.regressors) - projected
        yield Partial("H1", times(projected, self.residuals) + times(unexplained, misfit))
        yield from self.through_residuals(times(projected, weights))
        for stage, moved in self.data.combined_derivatives(combinations):
            yield Partial("H3", times(moved, weights * misfit), stages[stage])
        instruments = self.data.instruments
        first = sparse.csc_array(self.first) if sparse.issparse(combinations) else self.first
        for stage, moved in instruments.combined_derivatives(combinations @ first.T):
            yield Partial("H3", times(moved, weights * (self.residuals - misfit)), stages[stage])
        for stage, slope in instruments.slopes(coefficients).items():
            yield Partial("H3", times(unexplained, weights * slope), stages[stage])
