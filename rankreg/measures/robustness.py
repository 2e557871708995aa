"""The coefficients' errors as other software has them, and the other rules for ties."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Matrix
from rankreg._utils.linalg import combine, dense, times_rows
from rankreg.errors import FormulaError
from rankreg.estimators.group_lines import least_squares
from rankreg.estimators.least_squares import ProjectedFit
from rankreg.estimators.linear import LinearFit
from rankreg.estimators.moments import Grouping
from rankreg.estimators.pair_slope import PairSlope
from rankreg.inference.influence import Influence
from rankreg.inference.two_way import ANALYTIC_FLOOR, floored_variances
from rankreg.measures import pairs
from rankreg.measures.definition import LINEAR, measure
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked
from rankreg.sampling.sampling import Sampling
from rankreg.statistic import ByGroup, Combinations, Equations, Partial

TIE_RULES = (0.0, 0.5, 1.0)


@measure(LINEAR)
def compare_errors(model: RankedModel) -> dict[str, Floats]:
    return of_coefficients(model)


def of_coefficients(model: RankedModel) -> dict[str, Floats]:
    """Return the coefficients' errors in the same regression with the ranks taken as known."""
    compare_errors.require(model.plan)
    identity = sparse.eye_array(len(model.fit.solution), format="csr")
    groups = model.layout.groups
    finest = max(groups, key=lambda stage: len(groups[stage]), default=None)
    return _ordinary_errors(model, identity, finest, None)


def of_combinations(model: RankedModel, combinations: Matrix, stage: int) -> dict[str, Floats]:
    """Return the same for combinations of them, which run over the groups of a ranked regressor."""
    compare_errors.require(model.plan)
    return _ordinary_errors(model, combinations, stage, model.layout.groups[stage].codes)


def of_expected_ranks(model: RankedModel, means: Matrix, stage: int) -> dict[str, Floats]:
    """Return the same for predictions at these mean regressors, which count as known."""
    if model.plan.absorbed:
        raise FormulaError(
            "ordinary software gives no standard error for a prediction with absorbed effects. "
            "To compare "
            "the standard errors of expected_rank(), write C(g) for fe(g)."
        )
    return of_combinations(model, means, stage)


def _ordinary_errors(
    model: RankedModel, combinations: Matrix, stage: int | None, codes: Ints | None
) -> dict[str, Floats]:
    fit = model.fit
    if isinstance(model.estimator, PairSlope):
        fit = least_squares(model.layout.design)(model.distributions)
    sampling = model.rows.of_regression
    weights = fit.ranked.weights
    without_ranks = Ranked((), weights, slice(None))

    def variances(residuals: Floats, one_way: Sampling) -> Floats:
        value = _WithKnownRanks(fit, combinations, codes, residuals)
        return Influence(without_ranks, value, one_way).variances.total

    # Under homoskedasticity, a row's error has the residual variance over the row's weight.
    typical = np.sqrt(_residual_variances(model, fit, stage) / sampling.per_observation(weights))
    result = {
        "homoskedastic": variances(typical, sampling.unclustered()),
        "eicker_white": variances(fit.residuals, sampling.unclustered()),
    }
    if not sampling.has_independent_rows:
        parts = [(sign, variances(fit.residuals, each)) for sign, each in sampling.dimensions()]
        name = "design" if sampling.is_survey else "clustered"
        result[name] = floored_variances(parts, ANALYTIC_FLOOR)
    return {name: np.sqrt(variance) for name, variance in result.items()}


def _residual_variances(model: RankedModel, fit: LinearFit, stage: int | None) -> Floats:
    """Return the residual variance of each row's group, or of the sample if there are no groups."""
    sampling = model.rows.of_regression
    groups = Grouping.single(len(fit.residuals)) if stage is None else pairs.grouping(model, stage)
    sizes = np.bincount(groups.codes, sampling.frequency)
    # Each group pays for its own line, and for its share of the parameters that all have in common.
    in_line = min(2, model.parameters / groups.count)
    in_common = model.parameters - in_line * groups.count
    df = sizes - in_line - in_common * sizes / sizes.sum()
    squares = groups.sums(fit.ranked.weights * fit.residuals**2)
    return np.asarray((squares / df.clip(min=1))[groups.codes])


@dataclass(frozen=True)
class _WithKnownRanks:
    """Combinations of a fit's coefficients, whose only influence is H1 with these residuals."""

    fit: LinearFit
    combinations: Matrix
    codes: Ints | None
    """The group of each row, if the combinations run over groups. None is for the coefficients."""
    residuals: Floats

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.combinations @ self.fit.solution)

    @property
    def _columns(self) -> Matrix:
        return self.fit.columns if isinstance(self.fit, ProjectedFit) else self.fit.net_regressors

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        solution = self.fit.normal_solution(dense(contrast @ self.combinations))
        yield Partial("H1", times_rows(combine(solution, self._columns), self.residuals))

    def equations(self) -> Equations | None:
        of_fit = self.fit.equations()
        if of_fit is None:
            return None
        by_equation = times_rows(sparse.csr_array(self._columns).T, self.residuals)
        loadings = dense(self.combinations @ of_fit.loadings)
        return Equations(loadings, iter([Partial("H1", by_equation)]))

    def by_group(self) -> ByGroup | None:
        form = self.fit.by_group()
        if form and isinstance(form.shared, Combinations):
            form = replace(form, shared=replace(self, combinations=form.shared.matrix, codes=None))
        if form is None or self.codes is None:
            # The common controls alone, as just above, are no estimates by group.
            return form if self.combinations.shape[0] == len(self.fit.solution) else None
        return form.combined(self.combinations, self.codes)


@measure(("rrr", "crrr"))
def tie_sensitivity(model: RankedModel) -> dict[float, Ranked]:
    """Return the ranks with ties at their lowest (omega = 0), middle and highest rank."""
    return {
        omega: (model.for_draws or model).distributions.with_omega(omega) for omega in TIE_RULES
    }
