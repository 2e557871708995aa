"""What every statistic of an me() fit is computed from, in the sample and in each draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rankreg._utils import linalg
from rankreg._utils.arrays import Floats, Matrix
from rankreg.design.functions import RankFunction
from rankreg.errors import Degenerate
from rankreg.estimators.least_squares import ProjectedFit
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.measurement_error import anchoring
from rankreg.measurement_error.joint import Latent, Parameters
from rankreg.measurement_error.simulation import Points
from rankreg.model.true_values.table import ranked_by
from rankreg.ranks.empirical import EmpiricalRanks
from rankreg.ranks.stage import Ranked
from rankreg.ranks.ties import TieGroups


@dataclass(frozen=True)
class Regression:
    """The regression on one table, at the sample's own weights."""

    estimator: Estimator
    ranked: Ranked


class Simulated(NamedTuple):
    """Each side's values at every point of the simulated table."""

    true: list[Floats]
    noisy: list[Floats]


@dataclass(frozen=True)
class Tables:
    """The data and the simulated table, and how the sides of the model enter their ranks."""

    observed: Regression
    simulated: Regression
    points: Points
    signs: Mapping[int, int]
    """For the stage of each side, in order: -1 if its ranks are decreasing, and otherwise 1."""
    outcome_stages: tuple[int, ...]
    """The stages that the outcome is made of."""


def sort_keys(signs: Mapping[int, int], values: Sequence[Floats]) -> dict[int, Floats]:
    """Return what each modelled stage is sorted by, given the values of each side."""
    pairs = zip(signs.items(), values, strict=True)
    return {stage: sign * of_side for (stage, sign), of_side in pairs}


@dataclass(frozen=True)
class TrueValues:
    """The fitted model, with three sets of ranks: `observed`, `true` and `noisy`.

    Each is an ordinary `Ranked`, so that any estimator or measure can run on it. The module
    rankreg.measurement_error.anchoring says why there are three.
    """

    latent: Latent
    tables: Tables
    anchor: bool
    """Whether estimates correct the observed ones, or are the model's own."""

    # The same model under other weights or assumptions

    @property
    def all_weights(self) -> Floats:
        return self.latent.all_weights

    def with_latent(self, latent: Latent) -> Self:
        return replace(self, latent=latent)

    def reweighted(self, weights: Floats) -> Self:
        return self.with_latent(self.latent.reweighted(weights))

    def saved(self) -> Parameters:
        """Return what the bootstrap must keep of a draw, so that `restored` needs no new fit."""
        return self.latent.parameters

    def restored(self, saved: Parameters, weights: Floats) -> Self:
        return self.with_latent(replace(self.latent, all_weights=weights, parameters=saved))

    @cached_property
    def extremes(self) -> tuple[Self, ...]:
        """The fits at the smallest and largest errors that the data allow, if any is estimated."""
        return tuple(map(self.with_latent, self.latent.extremes))

    def uncorrected(self) -> Self:
        return self.with_latent(self.latent.uncorrected())

    # The three sets of ranks

    @cached_property
    def observed(self) -> Ranked:
        """The ranks of the data, once they are free of the effects of age and of each year."""
        sides = self.latent.sides
        values = [side.adjusted_values(self.all_weights) for side in sides]
        keys = sort_keys(self.tables.signs, values)
        adjusted = {
            stage: keys[stage] for stage, side in zip(keys, sides, strict=True) if not side.is_exact
        }
        return ranked_by(self.tables.observed.ranked.reweighted(self.all_weights), adjusted)

    @cached_property
    def simulated(self) -> Simulated:
        true = self.tables.points.true_values(self.latent)
        return Simulated(true, self.tables.points.with_errors(self.latent, true))

    @cached_property
    def _unsorted(self) -> Ranked:
        """The simulated table under these weights, before the modelled stages get their values."""
        return self.tables.simulated.ranked.reweighted(self.tables.points.weights(self.latent))

    @cached_property
    def true(self) -> Ranked:
        return ranked_by(self._unsorted, sort_keys(self.tables.signs, self.simulated.true))

    @cached_property
    def noisy(self) -> Ranked:
        if not any(fit.sd for fit in self.latent.parameters.sides):
            return self.true
        return ranked_by(self._unsorted, sort_keys(self.tables.signs, self.simulated.noisy))

    # The regression

    @cached_property
    def _observed_fit(self) -> LinearFit:
        return self.tables.observed.estimator(self.observed)

    @cached_property
    def _true_fit(self) -> LinearFit:
        return self.tables.simulated.estimator(self.true)

    @cached_property
    def _noisy_fit(self) -> LinearFit:
        return self.tables.simulated.estimator(self.noisy)

    @cached_property
    def _solution(self) -> Floats:
        """The corrected coefficients. One that these weights do not identify counts as zero."""
        true = self._true_fit
        if not self.anchor or not len(true.solution):
            return true.solution
        observed = self._observed_fit.solution
        noisy = self._noisy_fit
        if not isinstance(noisy, ProjectedFit):
            # The slope is a correlation, and the line passes through the middle of both ranks.
            slope = anchoring.by_ratio(observed, true.solution, noisy.solution)[1]
            return np.array([self.true.stages[0].scale * (1 - slope) / 2, slope])
        kept = noisy.selection.kept
        solution = np.zeros(len(observed))
        solution[kept] = anchoring.by_attenuation(
            observed[kept], true.solution[kept], noisy.solution[kept], self._attenuation(noisy)
        )
        return solution

    def _attenuation(self, noisy: ProjectedFit) -> anchoring.Attenuation:
        """Return how the coefficients respond if the true outcome moves along each regressor.

        Error in the regressors acts through the regression of that move on their noisy columns.
        Error in the outcome then shrinks everything, by the correlation of its two ranks.
        """
        true = self._true_fit
        assert isinstance(true, ProjectedFit)
        if not np.array_equal(true.selection.kept, noisy.selection.kept):
            raise Degenerate("the measurement errors alone make some regressor vary")
        regressors = self.tables.simulated.estimator.design.regressors
        moves = true.data.matrix
        if any(isinstance(factor, RankFunction) for factor in regressors.factors):
            # Errors blur a step, such as those of cut(), more than the smooth curve that the step
            # stands for. So the outcome moves along smoothed columns: those of a second noisy
            # table, whose errors are independent of the first one's and so average out.
            values = self.tables.points.with_errors(self.latent, self.simulated.true, again=True)
            again = ranked_by(self._unsorted, sort_keys(self.tables.signs, values))
            moves = regressors.at(again.inputs)
        moves = noisy.selection.apply(moves)
        of_noisy = _regressed(moves, noisy)
        for stage in self.tables.outcome_stages:
            true_ranks = self.true.stages[stage].shares
            of_noisy *= correlation(true_ranks, self.noisy.stages[stage].shares, self.true.weights)
        return anchoring.Attenuation(_regressed(moves, true), of_noisy, noisy.upper)

    def coefficients(self) -> Floats:
        """Return the corrected coefficients, with NaN for any that the data do not identify."""
        return np.where(np.isnan(self._observed_fit.values), np.nan, self._solution)

    def r_squared(self, within: bool) -> float:
        """Return the R-squared of the true values. Its root is anchored as a correlation."""
        fits = self._observed_fit, self._true_fit, self._noisy_fit
        squares = np.array([fit.r_squared(within) for fit in fits])
        # Without an intercept, an R-squared can be negative.
        observed, true, noisy = np.sign(squares) * np.sqrt(np.abs(squares))
        root = anchoring.by_ratio(observed, true, noisy) if self.anchor and observed > -1 else true
        return float(root * abs(root))

    def of_coefficients(
        self, in_data: Callable[[LinearFit], Floats], in_table: Callable[[LinearFit], Floats]
    ) -> Floats:
        """Return a function of the regression, such as a prediction, at the corrected coefficients.

        It is given twice: for the rows of the data, and for those of the simulated table. Any part
        of it that does not come from the coefficients, such as a fixed effect, is anchored by a
        difference. For that, the noisy table gets the coefficients of the data.
        """
        true = in_table(replace(self._true_fit, solution=self._solution))
        if not self.anchor:
            return true
        noisy = in_table(replace(self._noisy_fit, solution=self._observed_fit.solution))
        return anchoring.by_difference(in_data(self._observed_fit), true, noisy)


def _regressed(columns: Matrix, fit: ProjectedFit) -> Floats:
    """Return the coefficients that a fit would have with each of these columns as its outcome."""
    weighted = linalg.times_rows(fit.selection.apply(fit.columns).T, fit.ranked.weights)
    return linalg.solve_normal(fit.upper, linalg.dense(weighted @ columns))


def correlation(first: Floats, second: Floats, weights: Floats) -> float:
    """Return the weighted correlation of two variables. A replicate's weights may be negative."""
    pair = np.array([first, second])
    centred = pair - np.average(pair, axis=1, weights=weights)[:, None]
    moments = (centred * weights) @ centred.T
    return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))


def rank_correlation(pair: Sequence[Floats], weights: Floats) -> float:
    """Return Spearman's correlation of two variables, with mid-ranks for ties."""
    first, second = (
        EmpiricalRanks(TieGroups.of(values), weights, 0.5, includes_self=False).values
        for values in pair
    )
    return correlation(first, second, weights)
