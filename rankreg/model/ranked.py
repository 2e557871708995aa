"""The model behind r() and cr() formulas: choose the rows, rank, build the design, estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rankreg._utils.arrays import Matrix
from rankreg.data.cells import Cells
from rankreg.data.evaluate import Evaluator
from rankreg.data.missing import describe_missing
from rankreg.data.operators import truth
from rankreg.data.table import Table
from rankreg.data.values import is_missing
from rankreg.data.variables import Variables
from rankreg.design.absorption import independent_effects
from rankreg.design.functions import RankFunction, with_computed
from rankreg.design.groups import InestimableGroups, grouping_factors, inestimable_groups
from rankreg.design.layout import Layout
from rankreg.errors import DataError, listing
from rankreg.estimators.least_squares import LeastSquares
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.estimators.moments import Grouping
from rankreg.estimators.pair_slope import PairSlope
from rankreg.estimators.small_cells import SmallCells
from rankreg.estimators.two_stage import TwoStageLeastSquares
from rankreg.formula.tree import Marker, Name, Node, is_derived
from rankreg.model.imputation import Imputer
from rankreg.model.ranking.building import StageSource
from rankreg.model.ranking.markers import rank_markers, widely_ranked
from rankreg.model.ranking.reference import Reference
from rankreg.model.singleton_levels import SingletonLevels, singleton_levels
from rankreg.plan.plan import Plan
from rankreg.plan.specification import data_needed
from rankreg.ranks.stage import Ranked
from rankreg.sampling.rows import UsedRows, choose_rows


@dataclass(frozen=True)
class Strength:
    """How strongly the instruments move one endogenous coefficient's regressor."""

    name: str
    f: float
    """The first-stage F. NaN if the instruments are as many as the clusters, or their levels each
    lie in one."""

    @property
    def text(self) -> str:
        return "unknown" if np.isnan(self.f) else f"{self.f:.1f}"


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
    inestimable: tuple[InestimableGroups, ...]
    singletons: SingletonLevels
    reference: Reference | None
    imputer: Imputer | None
    candidates: UsedRows
    """The rows as they were before any subset= that depends on ranks."""
    pool: "RankedModel | None" = None
    """For such a subset, the same model on every row that a draw could select."""
    debiasing: float = 0.0
    """How much of the correction for noisy ranks is applied, from 0 to 1."""
    strengths: tuple[Strength, ...] = ()
    """With instruments, the first-stage F of each endogenous term, in each group."""

    @property
    def distributions(self) -> Ranked:
        return self.fit.ranked

    @property
    def small_cells(self) -> SmallCells | None:
        """The correction for small cells, if the estimator has one."""
        return self.estimator.small_cells if isinstance(self.estimator, PairSlope) else None

    def all_columns(self) -> Matrix:
        """Return the model matrix with the collinear columns still in it."""
        return self.layout.all_regressors(self.plan, self.variables).at(self.distributions.inputs)

    @cached_property
    def parameters(self) -> int:
        """The number of coefficients and of independent fixed effects."""
        return len(self.fit.solution) + independent_effects(self.layout.design.absorbed)

    def _has_parameters(self, number: float) -> bool:
        """Whether there are that many or more. Counting redundant effects is slow, so it waits."""
        most = len(self.fit.solution) + sum(map(len, self.layout.absorbed))
        return most >= number and self.parameters >= number

    @classmethod
    def of(cls, plan: Plan, table: Table, imputer: Imputer | None) -> "RankedModel":
        condition = None if plan.selects_by_rank else plan.condition
        markers = [stage.variables() for stage in widely_ranked(plan)]
        rows = choose_rows(table, plan.variables(), condition, plan.options, markers)
        reference = Reference.of(plan)
        rows = candidates = rows.with_others(
            [own.rows.sampling for own in (reference, imputer) if own]
        )
        _check_rows(rows)
        variables, sources, ranked = rank_markers(plan, table, rows, reference)
        if imputer:
            ranked = replace(ranked, imputation=imputer.imputation(table, rows.positions))
        if plan.selects_by_rank:
            rows = _selected(plan, table, rows, ranked)
            ranked, variables = (
                ranked.restricted(rows.regressed),
                _regression_variables(plan, table, rows, variables),
            )

        unfit, clusters = [], rows.of_regression.clusters
        while groups := inestimable_groups(
            plan, with_computed(plan, variables, ranked.inputs), ranked.ranks, clusters
        ):
            unfit.append(groups)
            rows = rows.without(groups.rows, "in groups that cannot be fitted")
            ranked, clusters = ranked.restricted(rows.regressed), rows.of_regression.clusters
            variables = _regression_variables(plan, table, rows, variables)

        variables = with_computed(plan, variables, ranked.inputs)
        if any(map(is_derived, plan.factors())):
            ranked = replace(ranked, placeholders=tuple(float(own[0]) for own in ranked.inputs))
        layout = Layout.of(plan, variables, ranked.inputs, ranked.weights)
        estimator = estimator_of(plan, variables, layout)
        fit, lone = estimator(ranked), singleton_levels(plan, layout, variables, ranked, clusters)
        parts = rows, variables, sources, layout, estimator, fit, tuple(unfit), lone
        model = cls(plan, table, *parts, reference, imputer, candidates)
        model._check_estimable()
        return model

    def _check_estimable(self) -> None:
        fit, response = self.fit, self.plan.response
        if np.ptp(fit.data.outcome) == 0:
            raise DataError(f"{response} has the same value in every row of the regression")
        if self._has_parameters(self.rows.nobs):
            raise DataError(
                f"too few rows: {self.rows.nobs:,} cannot give {self.parameters:,} coefficients "
                "and fixed effects, and standard errors too"
            )
        if not fit.absorption.within(fit.data.outcome).any():
            raise DataError(f"{response} never varies within the levels of the fixed effects")
        if self.plan.instruments and np.isnan(fit.values).any():
            names = [self.layout.columns.kept[k].name for k in np.flatnonzero(np.isnan(fit.values))]
            raise DataError(
                f"the instruments cannot tell apart {listing(names)}. Each endogenous term needs "
                "an instrument that moves it in a way of its own."
            )


def _check_rows(rows: UsedRows) -> None:
    if rows.nobs < 3:
        raise DataError(f"too few rows: {rows.nobs} left, and a fit needs at least 3")


def condition_in(plan: Plan, table: Table, rows: UsedRows) -> RankFunction:
    """Return a subset= that depends on ranks, as a function in the regression's rows."""
    assert plan.condition is not None
    own = Evaluator.of(table, data_needed([plan.condition]), rows.positions[rows.regressed], {})
    values: dict[Node, Any] = {Name(name): column for name, column in own.columns.items()}
    return RankFunction.of(plan, plan.condition, Variables(values, own.rows, own.frequency, {}, ()))


def _selected(plan: Plan, table: Table, rows: UsedRows, ranked: Ranked) -> UsedRows:
    condition = condition_in(plan, table, rows)
    verdict = truth(condition.value(ranked.inputs))
    unknown, inside = is_missing(verdict), verdict.to_numpy(dtype=bool, na_value=False)
    if unknown.any():
        lost = np.zeros(len(table.index), dtype=bool)
        lost[rows.positions[rows.regressed][unknown]] = True
        described = describe_missing(
            table, {"the subset's condition": lost}, lost, plan.options.missing
        )
        rows = rows.without(unknown, "incomplete")
        rows = replace(rows, incomplete=", and ".join(filter(None, [rows.incomplete, described])))
    if not inside.any():
        raise DataError(f"no rows are left: {plan.condition} holds for none")
    rows = rows.without(~inside[~unknown], "outside the subset")
    _check_rows(rows)
    return replace(rows, unmatched=tuple(condition.evaluator.unmatched))


def _regression_variables(plan: Plan, table: Table, rows: UsedRows, wider: Variables) -> Variables:
    """Compute the variables in the regression's rows, keeping what the `wider` ones learned."""
    own = Variables.of(table, plan.variables(), rows.positions[rows.regressed], wider.states)
    return replace(own, unmatched=wider.unmatched + own.unmatched)


def estimator_of(plan: Plan, variables: Variables, layout: Layout) -> Estimator:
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
    return PairSlope(
        layout.design, plan.estimator, pair_grouping(layout.groups[1]), plan.options.scale
    )


def pair_grouping(groups: Cells) -> Grouping:
    """Number the groups in their columns' order, where the first factor varies fastest."""
    order = np.lexsort(groups.members.T) if groups.nodes else np.zeros(1, dtype=np.intp)
    return Grouping(np.argsort(order)[groups.codes], len(groups))
