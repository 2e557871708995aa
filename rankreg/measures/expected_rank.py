"""The expected outcome at a given rank of a regressor, in each group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.checks import number_list, optional, rank, refuse
from rankreg._utils.linalg import by_code, compact, dense, times_rows
from rankreg.design.design import Design, DesignValues
from rankreg.diagnostics import measures as checks
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.estimators.moments import Grouping
from rankreg.inference.uncertainty import UNLIMITED, Limits
from rankreg.measures import pairs, robustness
from rankreg.measures.correcting import AtCorrectedCoefficients
from rankreg.measures.definition import (
    ON_RANKS,
    Measure,
    OnScale,
    limits_of,
    measure,
    product_index,
)
from rankreg.model import CorrectedModel, RankedModel
from rankreg.model.fixed_covariates import at_fixed_covariates
from rankreg.ranks.stage import Ranked
from rankreg.statistic import ByGroup, Equations, Partial, ResidualTerm, mean_term


def _values_by_name(name: str, value: Any) -> dict[str, Any]:
    is_valid = isinstance(value, Mapping) and all(
        isinstance(control, str) and pd.api.types.is_scalar(setting) and not pd.isna(setting)
        for control, setting in value.items()
    )
    if not is_valid:
        raise refuse(name, value, "a dict with one value for each control, such as {'age': 40}")
    return dict(value)


@measure(
    ON_RANKS,
    ("p",),
    p=OnScale(lambda scale: partial(number_list, check=rank(scale))),
    regressor=pairs.regressor_name,
    covariates=optional(_values_by_name),
)
def expected_rank(
    model: RankedModel,
    p: Sequence[float],
    regressor: str | None,
    covariates: Mapping[str, Any] | None = None,
) -> Measure:
    """Build the expected outcome at the ranks `p`, with the controls in `covariates` held fixed."""
    stage = pairs.regressor_stage(model, regressor)
    plan = model.plan
    points = pd.Index(p, name="p")
    scale_findings = tuple(checks.percentile_slip(plan, "p", p))
    design, held = at_fixed_covariates(model, stage, covariates or {})
    statistic = ExpectedRank(
        model.estimator, design, stage, tuple(p), pairs.grouping(model, stage), held
    )
    groups = pairs.group_labels(model, stage)
    at = "p" if len(p) > 1 else f"{p[0]:g}"
    at += "".join(f", {name} = {value}" for name, value in (covariates or {}).items())
    value = statistic.of(model.fit)
    findings = checks.points(model, stage, p, value.values)
    return Measure(
        f"Expected {plan.label(plan.response)} at {plan.stages[stage].label} = {at}",
        product_index(groups, [] if groups and len(p) == 1 else points),
        statistic,
        (*scale_findings, *findings),
        limits=_limits(model, p),
        refits_effects=True,
        groups=statistic.grouping.count,
        unit=pairs.outcome_unit(model),
        correcting=AtCorrectedCoefficients,
        ordinary_errors=partial(robustness.of_expected_ranks, model, value.means, stage),
    )


def _limits(model: RankedModel, points: Sequence[float]) -> Limits:
    """The line of two true ranks passes through the middle, with a slope between -1 and 1."""
    if not (isinstance(model, CorrectedModel) and model.plan.estimator == "correlation"):
        return UNLIMITED
    middle = model.plan.options.scale / 2
    reach = np.abs(np.array(points) - middle)
    return limits_of(model, middle - reach, middle + reach)


def _averaging(groups: Grouping, weights: Floats) -> Matrix:
    """Return the sparse matrix that takes a column to its weighted mean in each group."""
    shares = weights / groups.weights(weights)[groups.codes]
    return by_code(groups.codes, groups.count, shares)


@dataclass(frozen=True)
class ExpectedRank:
    """Each group's mean prediction when one ranked regressor is set to p in every row."""

    estimator: Estimator
    design: Design
    """The estimator's own, or one in which some controls are held fixed."""
    stage: int
    points: tuple[float, ...]
    grouping: Grouping
    held: Mapping[int, float] = field(default_factory=dict)
    """Other ranks that are held fixed, by their stage."""

    @property
    def has_controls(self) -> bool:
        """Whether predictions may differ within a group. With lines alone they do not."""
        lines = self.design.lines
        return lines is None or len(lines.controls) > 0 or np.ndim(self.design.offset) > 0

    def at(self, ranked: Ranked, point: float) -> DesignValues:
        """Return the design with the regressor's rank set to `point` in every row."""
        inputs = list(ranked.inputs)
        for stage, value in {**self.held, self.stage: point}.items():
            inputs[stage] = np.full(len(ranked.weights), value)
        return DesignValues.of(self.design, inputs)

    def __call__(self, ranked: Ranked) -> "ExpectedRankValue":
        return self.of(self.estimator(ranked))

    def of(self, fit: LinearFit) -> "ExpectedRankValue":
        """Return the expected outcomes from a regression that is already fitted."""
        if self.design.lines and not self.has_controls:
            means = _by_group_and_point([self.design.lines.at(point) for point in self.points])
            return ExpectedRankValue(self, fit, means, fit.predict(means) + self.design.offset)
        weights = fit.ranked.weights
        averaging = _averaging(self.grouping, weights)
        by_point = [averaging @ self.at(fit.ranked, point).matrix for point in self.points]
        offsets = averaging @ np.broadcast_to(self.design.offset, len(weights))
        if fit.absorption.factors:
            # A row's fixed effects are the outcome's projection on them, less the regressors'
            # projection times the coefficients.
            offsets += averaging @ fit.outcome_effects()
            absorbed = dense(averaging @ fit.data.matrix) - dense(averaging @ fit.net_regressors)
            by_point = [dense(means) - absorbed for means in by_point]
        offsets[self.grouping.sums(weights) == 0] = np.nan  # a draw has left this group out
        means = _by_group_and_point(by_point)
        values = fit.predict(means) + np.repeat(offsets, len(self.points))
        return ExpectedRankValue(self, fit, means, values)


def _by_group_and_point(by_point: Sequence[Matrix]) -> Matrix:
    """Join matrices of groups by columns into one whose rows run over the groups first."""
    order = np.arange(len(by_point) * by_point[0].shape[0]).reshape(len(by_point), -1).T.ravel()
    if sparse.issparse(by_point[0]):
        return sparse.vstack(by_point, format="csr")[order]
    return np.vstack(by_point)[order]


@dataclass(frozen=True)
class ExpectedRankValue:
    """The expected outcomes, for each group and then each point, with their derivatives."""

    statistic: ExpectedRank
    fit: LinearFit
    means: Matrix
    """The mean regressors, with a row for each of the values."""
    values: Floats

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of groups, and of points."""
        return self.statistic.grouping.count, len(self.statistic.points)

    def by_group(self) -> ByGroup | None:
        form = self.fit.by_group()
        return form and form.combined(self.means, self.statistic.grouping.codes)

    def _predictions(self, point: float) -> Floats:
        """Return each row's prediction, with its own controls, at one rank of the regressor."""
        fit = self.fit
        matrix = self.statistic.at(fit.ranked, point).matrix
        return np.asarray(matrix @ fit.solution + fit.row_effects + self.statistic.design.offset)

    def departures(self, place: int) -> Floats:
        """Return how far each row's own prediction at one of the points is from its group's."""
        means = np.nan_to_num(self.values).reshape(self._shape)[:, place]
        predictions = self._predictions(self.statistic.points[place])
        return np.asarray(predictions - means[self.statistic.grouping.codes])

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """The coefficients are estimated, and so are the means of the other regressors."""
        fit = self.fit
        grouping = self.statistic.grouping
        yield from fit.partials(dense(contrast @ self.means))
        scaled = contrast.reshape(-1, *self._shape) / grouping.weights(fit.ranked.weights)[:, None]
        if fit.absorption.factors:
            by_row = scaled.sum(axis=2)[:, grouping.codes]
            yield from fit.effect_partials(fit.absorption.projected(by_row.T).T)
        if not self.statistic.has_controls:
            return
        for place in np.flatnonzero(scaled.any(axis=(0, 1))).tolist():
            yield from self.partials_of_means(place, scaled[:, grouping.codes, place])

    def partials_of_means(self, place: int, by_row: Matrix) -> Iterator[Partial]:
        """Yield the partials of weighted sums of the rows' predictions at one of the points.

        `place` is the number of the point, and `by_row` holds the weights, as sums by rows.
        """
        statistic = self.statistic
        ranked = self.fit.ranked
        regressors = statistic.design.regressors
        yield Partial("H1", times_rows(by_row, self.departures(place)))
        inputs = statistic.at(ranked, statistic.points[place]).ranks
        for stage in regressors.uses.keys() - {statistic.stage, *statistic.held}:
            slope = regressors.derivative(inputs, stage) @ self.fit.solution[regressors.uses[stage]]
            yield Partial("H2", times_rows(by_row, slope * ranked.weights), ranked.stages[stage])

    def residual_terms(self) -> list[ResidualTerm]:
        """Without controls to average over, each value is a combination of the coefficients.

        With them, it is a group's mean outcome, plus the slope times the distance from the group's
        mean rank. The noise of the controls' coefficients and of any effects cancels in that mean,
        so it has the leverage of a plain mean, however many of those there are.
        """
        fit = self.fit
        groups = self.statistic.grouping
        weights = fit.ranked.weights
        combinations = sparse.csr_array(self.means)
        of_means = []
        if self.statistic.has_controls:
            middle = np.median(fit.ranked.inputs[self.statistic.stage])
            predictions = self._predictions(float(middle))
            group_means = groups.sums(weights * predictions) / groups.weights(weights)
            if (
                np.abs(predictions - group_means[groups.codes]).max()
                > 1e-9 * np.abs(predictions).max()
            ):
                points = len(self.statistic.points)
                centre = _averaging(groups, weights) @ fit.net_regressors
                combinations = combinations - sparse.csr_array(
                    _by_group_and_point([centre] * points)
                )
                outcomes = fit.residuals + predictions
                of_means.append(mean_term(outcomes, groups.codes, groups.count, weights, points))
        of_slopes = [
            ResidualTerm(regression, combinations @ loadings)
            for regression, loadings in fit.residual_terms()
        ]
        return of_slopes + of_means

    def equations(self) -> Equations | None:
        """Return the estimating equations: the coefficients', then one for each group and point."""
        if self.fit.absorption.factors:
            return None
        of_fit = self.fit.equations()
        if of_fit is None:
            return None
        grouping = self.statistic.grouping
        codes = grouping.codes
        points = len(self.statistic.points)
        coefficients = self.means.shape[1]
        estimates = len(self.values)
        shape = (coefficients + estimates, len(codes))
        shares = 1 / grouping.weights(self.fit.ranked.weights)[codes]

        def partials() -> Iterator[Partial]:
            for of_coefficients in of_fit.partials:
                # These have no part in the added equations, so they only gain rows of zeros.
                values = sparse.csc_array(of_coefficients.values)
                padded = sparse.csc_array((values.data, values.indices, values.indptr), shape)
                yield replace(of_coefficients, values=padded)
            for place in range(points):
                equation_of_row = coefficients + codes * points + place
                by_row = sparse.csc_array(
                    (shares, equation_of_row, np.arange(len(codes) + 1)), shape
                )
                yield from self.partials_of_means(place, compact(by_row))

        through_coefficients = self.means @ of_fit.loadings
        return Equations(np.hstack([through_coefficients, np.eye(estimates)]), partials())
