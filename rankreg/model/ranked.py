"""The model behind r() and cr() formulas: choose the rows, rank, build the design, estimate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.design.absorption import independent_effects
from rankreg.design.groups import UnfitGroups, grouping_factors, unfit_groups
from rankreg.design.layout import Layout
from rankreg.errors import DataError, listing
from rankreg.estimators.least_squares import LeastSquares
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.estimators.moments import Grouping
from rankreg.estimators.pair_slope import PairSlope
from rankreg.estimators.two_stage import TwoStageFit, TwoStageLeastSquares
from rankreg.formula.tree import Marker
from rankreg.model.lone_levels import LoneLevels, lone_levels
from rankreg.model.strength import Strength, strengths
from rankreg.plan.plan import Plan
from rankreg.sampling.rows import UsedRows, choose_rows
from rankreg.stages.building import StageBuilder, StageSource
from rankreg.stages.stage import Ranked, RankStage

_MANY_COEFFICIENTS, _CROWDED = 10, 0.1
"""Coefficients count as many from this number, and from this share of the rows."""


@dataclass(frozen=True)
class RankedModel:
    plan: Plan
    table: Table
    rows: UsedRows
    variables: Variables
    """The formula's variables, restricted to the rows that enter the regression."""
    sources: tuple[StageSource, ...]
    layout: Layout
    estimator: Estimator
    fit: LinearFit
    """The estimator's result at the sample's own weights."""
    unfit: tuple[UnfitGroups, ...]
    lone: LoneLevels

    @property
    def distributions(self) -> Ranked:
        return self.fit.ranked

    @cached_property
    def parameters(self) -> int:
        """The number of coefficients and of independent fixed effects."""
        return len(self.fit.solution) + independent_effects(self.layout.design.absorbed)

    @cached_property
    def inflation(self) -> float:
        """The factor on the analytic covariance that makes up for many coefficients.

        Residuals shrink as coefficients use up degrees of freedom: by half with a dummy for each
        pair of rows. A level that lies in one row or cluster does no such harm (docs/designs.md).
        """
        rows, lone = self.rows.nobs, self.lone.count
        others = rows if self.rows.sampling.clusters else rows - lone
        if self.parameters - lone < max(_MANY_COEFFICIENTS, _CROWDED * others):
            return 1.0
        return (rows - lone) / (rows - self.parameters)

    @cached_property
    def strengths(self) -> list[Strength]:
        """The first-stage F of each endogenous term, in each group."""
        if not isinstance(self.fit, TwoStageFit):
            return []
        return strengths(self.plan, self.layout, self.fit, self.rows.sampling, self.inflation)

    @classmethod
    def of(cls, plan: Plan, table: Table) -> "RankedModel":
        rows = choose_rows(table, plan.variables(), plan.condition, plan.options)
        if rows.nobs < 3:
            raise DataError(f"too few rows: {rows.nobs} left, and a fit needs at least 3")
        variables, sources, ranked = _rank(plan, table, rows)

        unfit = []
        while groups := unfit_groups(plan, variables, ranked.ranks, rows.of_regression.clusters):
            unfit.append(groups)
            rows = rows.without(groups.rows, "in groups that cannot be fitted")
            ranked = ranked.restricted(rows.regressed)
            variables = _regression_variables(plan, table, rows, variables)

        layout = Layout.of(plan, variables, ranked.ranks, ranked.weights)
        estimator = _estimator(plan, variables, layout)
        fit = estimator(ranked)
        lone = lone_levels(layout, variables, ranked, rows.of_regression.clusters)
        model = cls(
            plan, table, rows, variables, sources, layout, estimator, fit, tuple(unfit), lone
        )
        model._check_estimable()
        return model

    def _check_estimable(self) -> None:
        fit, response = self.fit, self.plan.response
        if np.ptp(fit.data.outcome) == 0:
            raise DataError(f"{response} has the same value in every row of the regression")
        if self.rows.nobs <= self.parameters:
            raise DataError(
                f"too few rows: {self.rows.nobs:,} cannot give {self.parameters:,} coefficients "
                "and "
                "fixed effects, and standard errors too"
            )
        if not fit.absorption.within(fit.data.outcome).any():
            raise DataError(f"{response} never varies within the levels of the fixed effects")
        if self.plan.instruments and np.isnan(fit.values).any():
            names = [self.layout.columns.kept[k].name for k in np.flatnonzero(np.isnan(fit.values))]
            raise DataError(
                f"the instruments cannot tell apart {listing(names)}. Each endogenous term needs "
                "an instrument that moves it in a way of its own."
            )


def _rank(
    plan: Plan, table: Table, rows: UsedRows
) -> tuple[Variables, tuple[StageSource, ...], Ranked]:
    """Return the variables of the regression, and the source and the ranks of each marker."""
    is_wider = not isinstance(rows.regressed, slice)
    staged = [node for stage in plan.stages for node in stage.variables()]
    variables = Variables.of(
        table, staged if is_wider else plan.variables(), rows.positions, rows.states
    )
    builder = StageBuilder(variables, rows.sampling.weights, plan.options)
    built = [builder.fit(stage) for stage in plan.stages]
    stages = tuple(RankStage(ranks, rows.regressed) for _, ranks in built)
    if is_wider:
        variables = _regression_variables(plan, table, rows, variables)
    ranked = Ranked(stages, rows.sampling.weights, rows.regressed)
    return variables, tuple(source for source, _ in built), ranked


def _regression_variables(plan: Plan, table: Table, rows: UsedRows, wider: Variables) -> Variables:
    """Compute the variables in the regression's rows, keeping what the `wider` ones learned."""
    own = Variables.of(table, plan.variables(), rows.positions[rows.regressed], wider.states)
    return replace(own, unmatched=wider.unmatched + own.unmatched)


def _estimator(plan: Plan, variables: Variables, layout: Layout) -> Estimator:
    if plan.instruments:
        return TwoStageLeastSquares(layout.design)
    if plan.estimator == "regression":
        return LeastSquares(layout.design)
    (term,) = plan.terms
    categories = grouping_factors(plan, term, variables)
    for factor in term:
        if not isinstance(factor, Marker) and factor not in categories:
            raise factor.span.error(
                f"{factor} holds numbers, so it does not define groups",
                f"For a slope in each group, write C({factor}). "
                "For a product, pass estimator='regression'.",
            )
    if 1 not in layout.groups or len(layout.columns.kept) != 2 * len(layout.groups[1]):
        raise DataError(f"{plan.stages[1].label} hardly varies, so it has no slope")
    groups = layout.groups[1]
    # formulaic lets the first factor vary fastest.
    order = np.lexsort(groups.members.T) if categories else np.zeros(1, dtype=np.intp)
    return PairSlope(
        layout.design, plan.estimator, Grouping(np.argsort(order)[groups.codes], len(groups))
    )
