"""Two-stage least squares, with ranks anywhere among its outcome, regressors and instruments."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from scipy import sparse

from rankreg._utils import linalg
from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.linalg import times_rows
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
        data = DesignValues.of(self.design, ranked.inputs)
        weights = ranked.weights
        absorption = self.design.absorption(weights)
        regressors = absorption.within(data.matrix)
        instruments = absorption.within(data.instruments.matrix)
        first, first_upper = linalg.regress_columns(regressors, instruments, weights)
        is_sparse = sparse.issparse(instruments)
        predicted = instruments @ (sparse.csc_array(first) if is_sparse else first)
        solution, upper, selection = solve(predicted, absorption.within(data.outcome), weights)
        return TwoStageFit(
            data=data,
            ranked=ranked,
            absorption=absorption,
            solution=solution,
            upper=upper,
            selection=selection,
            columns=predicted,
            regressors=regressors,
            instruments=instruments,
            first=first,
            first_upper=first_upper,
        )


@dataclass(frozen=True)
class TwoStageFit(ProjectedFit):
    """The result of two-stage least squares. Its `columns` are the first stages' fitted values."""

    regressors: Matrix
    instruments: Matrix
    """Like the regressors, these are net of any fixed effects."""
    first: Floats
    """The coefficients P of the first stages, as instruments by regressors."""
    first_upper: Floats
    """The triangular factor of Q'WQ."""

    @property
    def net_regressors(self) -> Matrix:
        return self.regressors

    @cached_property
    def _residuals_on_instruments(self) -> tuple[Floats, Floats]:
        """The residuals' regression on the instruments: its coefficients, and fitted values."""
        moments = self.instruments.T @ (self.ranked.weights * self.residuals)
        coefficients = linalg.solve_normal(self.first_upper, moments)
        return coefficients, self.instruments @ coefficients

    def _equation_partials(self, combinations: Matrix) -> Iterator[Partial]:
        """Differentiate both stages.

        The misfit is the part of the residuals that the instruments explain. Its terms come from
        the estimation of P. They vanish with as many instruments as regressors, but not with more,
        if effects differ between people (Lee 2018, JBES 36(3)).
        """
        weights = self.ranked.weights
        stages = self.ranked.stages
        coefficients, misfit = self._residuals_on_instruments
        projected = linalg.combine(combinations, self.columns)
        first_residuals = linalg.combine(combinations, self.regressors) - projected
        yield Partial(
            "H1", times_rows(projected, self.residuals) + times_rows(first_residuals, misfit)
        )
        yield from self.through_residuals(times_rows(projected, weights))
        # A rank among the regressors moves P.
        for stage, derivative in self.data.combined_derivatives(combinations):
            yield Partial("H3", times_rows(derivative, weights * misfit), stages[stage])
        # A rank among the instruments moves both Q and P.
        instruments = self.data.instruments
        first = sparse.csc_array(self.first) if sparse.issparse(combinations) else self.first
        for stage, derivative in instruments.combined_derivatives(combinations @ first.T):
            yield Partial(
                "H3", times_rows(derivative, weights * (self.residuals - misfit)), stages[stage]
            )
        for stage, slope in instruments.slopes(coefficients).items():
            yield Partial("H3", times_rows(first_residuals, weights * slope), stages[stage])
