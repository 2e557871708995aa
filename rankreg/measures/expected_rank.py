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
from rankreg._utils.linalg import compact, dense, times_rows
from rankreg.design.design import Design, DesignValues
from rankreg.diagnostics import measures as checks
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.estimators.moments import Grouping
from rankreg.measures import pairs
from rankreg.measures.correcting import AtCorrectedCoefficients
from rankreg.measures.definition import (
    ON_RANKS,
    Measure,
    OnScale,
    measure,
    product_index,
)
from rankreg.model import RankedModel
from rankreg.model.fixed_covariates import at_fixed_covariates
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Equations, Partial, Regression, ResidualTerm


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
    findings = checks.points(model, stage, p, statistic.of(model.fit).values)
    return Measure(
        f"Expected {plan.label(plan.response)} at {plan.stages[stage].label} = {at}",
        product_index(groups, [] if groups and len(p) == 1 else points),
        statistic,
        (*scale_findings, *findings),
        refits_effects=True,
        groups=statistic.grouping.count,
        unit=pairs.outcome_unit(model),
        correcting=AtCorrectedCoefficients,
    )


def _averaging(groups: Grouping, weights: Floats) -> Matrix:
    """Return the sparse matrix that takes a column to its weighted mean in each group."""
    shares = weights / groups.weights(weights)[groups.codes]
    return sparse.csc_array((shares, groups.codes, np.arange(len(weights) + 1)))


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
        weights = fit.ranked.weights
        averaging = _averaging(self.grouping, weights)
        means = np.stack(
            [dense(averaging @ self.at(fit.ranked, point).matrix) for point in self.points], axis=1
        )
        offsets = averaging @ np.broadcast_to(self.design.offset, len(weights))
        if fit.absorption.factors:
            # A row's fixed effects are the outcome's projection on them, less the regressors'
            # projection times the coefficients.
            offsets += averaging @ fit.absorption.projected(fit.data.outcome)
            means -= dense(averaging @ fit.data.matrix - averaging @ fit.net_regressors)[:, None]
        offsets[self.grouping.sums(weights) == 0] = np.nan  # a draw has left this group out
        values = fit.predict(means.reshape(-1, means.shape[2]))
        return ExpectedRankValue(self, fit, means, values + np.repeat(offsets, len(self.points)))


@dataclass(frozen=True)
class ExpectedRankValue:
    """The expected outcomes, for each group and then each point, with their derivatives."""

    statistic: ExpectedRank
    fit: LinearFit
    means: Floats
    """The mean regressors, as groups by points by columns."""
    values: Floats

    def _predictions(self, point: float) -> Floats:
        """Return each row's prediction, with its own controls, at one rank of the regressor."""
        fit = self.fit
        matrix = self.statistic.at(fit.ranked, point).matrix
        return np.asarray(matrix @ fit.solution + fit.row_effects + self.statistic.design.offset)

    def departures(self, place: int) -> Floats:
        """Return how far each row's own prediction at one of the points is from its group's."""
        means = np.nan_to_num(self.values).reshape(self.means.shape[:2])[:, place]
        predictions = self._predictions(self.statistic.points[place])
        return np.asarray(predictions - means[self.statistic.grouping.codes])

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        """The coefficients are estimated, and so are the means of the other regressors."""
        fit = self.fit
        grouping = self.statistic.grouping
        yield from fit.partials(contrast @ self.means.reshape(len(self.values), -1))
        scaled = (
            contrast.reshape(-1, *self.means.shape[:2])
            / grouping.weights(fit.ranked.weights)[:, None]
        )
        if fit.absorption.factors:
            yield from fit.effect_partials(scaled.sum(axis=2)[:, grouping.codes])
        for place in np.flatnonzero(scaled.any(axis=(0, 1))).tolist():
            yield from self._of_means(place, scaled[:, grouping.codes, place])

    def _of_means(self, place: int, by_row: Matrix) -> Iterator[Partial]:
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
        middle = np.median(fit.ranked.inputs[self.statistic.stage])
        predictions = self._predictions(float(middle))
        of_controls = Regression.of_means(predictions, groups.codes, groups.count, weights)
        means = self.means
        of_means = []
        if np.abs(of_controls.residuals).max() > 1e-9 * np.abs(predictions).max():
            means = means - dense(_averaging(groups, weights) @ fit.net_regressors)[:, None]
            outcomes = fit.residuals + predictions
            regression = Regression.of_means(outcomes, groups.codes, groups.count, weights)
            each_point = np.ones((len(self.statistic.points), 1))
            loadings = sparse.kron(sparse.eye_array(groups.count), each_point, "csr")
            of_means.append(ResidualTerm(regression, sparse.csr_array(loadings)))
        combinations = sparse.csr_array(means.reshape(len(self.values), -1))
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
        _, points, coefficients = self.means.shape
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
                yield from self._of_means(place, compact(by_row))

        through_coefficients = self.means.reshape(estimates, -1) @ of_fit.loadings
        return Equations(np.hstack([through_coefficients, np.eye(estimates)]), partials())
