"""The model behind every formula: choose the rows, rank, build the design, estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Matrix
from rankreg._utils.memory import TRY_BLOCKS, require_memory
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
from rankreg.estimators.group_lines import least_squares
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
from rankreg.statistic import Distributions

_NUMBERS_FOR_A_RANK = 5
"""Sorting and ranking one variable holds at least so many numbers for each row."""


@dataclass(frozen=True)
class Strength:
    """How strongly the instruments move one endogenous coefficient's regressor."""

    name: str
    f: float
    """The first-stage F statistic. It is NaN if there are as many instruments as clusters, or if
    each level of the instruments lies in a single cluster."""

    @property
    def text(self) -> str:
        return "unknown" if np.isnan(self.f) else f"{self.f:.1f}"


@dataclass(frozen=True)
class RankedModel:
    """A fitted regression on ranks, with all that is needed to fit it again under other weights."""

    plan: Plan
    table: Table
    rows: UsedRows
    variables: Variables
    """The formula's variables, restricted to the rows that enter the regression."""
    sources: tuple[StageSource, ...]
    """For each of the plan's stages, how its variable and covariates are read from a table."""
    layout: Layout
    estimator: Estimator
    fit: LinearFit
    """The estimator's result at the sample's own weights."""
    inestimable: tuple[InestimableGroups, ...]
    """The groups whose rows were left out of the regression because they cannot be fitted."""
    singletons: SingletonLevels
    reference: Reference | None
    """The second sample of against=, if there is one."""
    imputer: Imputer | None
    """The regression in the second sample of impute_from=, if there is one."""
    candidates: UsedRows
    """The rows as they were before any subset= that depends on ranks."""
    for_draws: "RankedModel | None" = None
    """For such a subset, the same model on every row that a draw could select."""
    debiasing: float = 0.0
    """How much of the correction for noisy ranks is applied, from 0 to 1."""
    strengths: tuple[Strength, ...] = ()
    """With instruments, the first-stage F of each endogenous term, in each group."""

    @property
    def distributions(self) -> Ranked:
        """The ranks and weights from which every statistic of this model is computed."""
        return self.fit.ranked

    @property
    def small_cells(self) -> SmallCells | None:
        """The correction for small cells, if the estimator has one."""
        return self.estimator.small_cells if isinstance(self.estimator, PairSlope) else None

    # A model with me() replaces the next three methods. See true_values/correction.py.

    def resampled(self) -> Distributions:
        """Return what the model's statistics are computed from, in the sample and in each draw."""
        return (self.for_draws or self).distributions

    def of_fit(self, function: Callable[[LinearFit], Floats]) -> Floats:
        """Return a function of the fitted regression."""
        return function(self.fit)

    def r_squared(self, within: bool = False) -> float:
        """Return the share of the outcome's variance explained, or of that within the effects."""
        return self.fit.r_squared(within)

    def all_columns(self) -> Matrix:
        """Return the model matrix with the collinear columns still in it."""
        return self.layout.all_regressors(self.plan, self.variables).at(self.distributions.inputs)

    @cached_property
    def parameters(self) -> int:
        """The number of coefficients and of independent fixed effects."""
        return len(self.fit.solution) + independent_effects(self.layout.design.absorbed)

    def _has_at_least_parameters(self, number: float) -> bool:
        """Say whether the model has `number` parameters or more.

        Counting the independent fixed effects is slow, so an upper bound is tried first.
        """
        upper_bound = len(self.fit.solution) + sum(map(len, self.layout.absorbed))
        return upper_bound >= number and self.parameters >= number

    @classmethod
    def of(cls, plan: Plan, table: Table, imputer: Imputer | None) -> "RankedModel":
        """Choose the rows, rank them, build the design and estimate the coefficients.

        With an `imputer`, the table must already have its column of predictions.
        """
        candidates, reference = _candidate_rows(plan, table, imputer)
        rows = candidates
        size = len(rows.index)
        require_memory(
            _NUMBERS_FOR_A_RANK * len(plan.stages) * size, f"ranking {size:,} rows", TRY_BLOCKS
        )
        variables, sources, ranked = rank_markers(plan, table, rows, reference)
        if imputer:
            ranked = replace(ranked, imputation=imputer.imputation(table, rows.positions))

        # Rows that leave the regression from here on stay among those that are ranked.
        if plan.selects_by_rank:
            rows = _selected_by_rank(plan, table, rows, ranked)
            ranked = ranked.restricted(rows.regressed)
            variables = _regression_variables(plan, table, rows, variables)
        inestimable = []
        while groups := _next_inestimable_groups(plan, rows, variables, ranked):
            inestimable.append(groups)
            rows = rows.without(groups.rows, "in groups that cannot be fitted")
            ranked = ranked.restricted(rows.regressed)
            variables = _regression_variables(plan, table, rows, variables)

        variables = with_computed(plan, variables, ranked.inputs)
        ranked = _with_placeholders(plan, ranked)
        layout = Layout.of(plan, variables, ranked.inputs, ranked.weights)
        estimator = estimator_of(plan, variables, layout)
        fit = estimator(ranked)
        singletons = singleton_levels(plan, layout, variables, ranked, rows.of_regression.clusters)
        model = cls(
            plan=plan,
            table=table,
            rows=rows,
            variables=variables,
            sources=sources,
            layout=layout,
            estimator=estimator,
            fit=fit,
            inestimable=tuple(inestimable),
            singletons=singletons,
            reference=reference,
            imputer=imputer,
            candidates=candidates,
        )
        model._check_estimable()
        return model

    def _check_estimable(self) -> None:
        """Raise a DataError if the data cannot give the coefficients and their standard errors."""
        fit = self.fit
        response = self.plan.response
        if np.ptp(fit.data.outcome) == 0:
            raise DataError(f"{response} has the same value in every row of the regression")
        if self._has_at_least_parameters(self.rows.nobs):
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


def _candidate_rows(
    plan: Plan, table: Table, imputer: Imputer | None
) -> tuple[UsedRows, Reference | None]:
    """Return the rows that can be chosen before ranking, and the sample of against=, if any."""
    condition = None if plan.selects_by_rank else plan.condition
    marker_variables = [stage.variables() for stage in widely_ranked(plan)]
    rows = choose_rows(table, plan.variables(), condition, plan.options, marker_variables)
    reference = Reference.of(plan)
    # The imputer's sample must come last, since that is where it looks for its weights.
    rows = rows.with_others([sample.rows.sampling for sample in (reference, imputer) if sample])
    _check_rows(rows)
    return rows, reference


def _next_inestimable_groups(
    plan: Plan, rows: UsedRows, variables: Variables, ranked: Ranked
) -> InestimableGroups | None:
    """Return the groups that have the first problem found, or None if all can be fitted."""
    clusters = rows.of_regression.clusters
    computed = with_computed(plan, variables, ranked.inputs)
    return inestimable_groups(plan, computed, ranked.ranks, clusters)


def _with_placeholders(plan: Plan, ranked: Ranked) -> Ranked:
    """Give functions of ranks, such as log(r(x)), a safe input for rows that a draw leaves out.

    The first row's values serve, because every function is known to be defined there.
    """
    if not any(map(is_derived, plan.factors())):
        return ranked
    return replace(ranked, placeholders=tuple(float(values[0]) for values in ranked.inputs))


def _check_rows(rows: UsedRows) -> None:
    if rows.nobs < 3:
        raise DataError(f"too few rows: {rows.nobs} left, and a fit needs at least 3")


def condition_in(plan: Plan, table: Table, rows: UsedRows) -> RankFunction:
    """Return a subset= that depends on ranks, as a function of the regression's ranks."""
    assert plan.condition is not None
    positions = rows.positions[rows.regressed]
    evaluator = Evaluator.of(table, data_needed([plan.condition]), positions, {})
    values: dict[Node, Any] = {Name(name): column for name, column in evaluator.columns.items()}
    variables = Variables(values, evaluator.rows, evaluator.frequency, {}, ())
    return RankFunction.of(plan, plan.condition, variables)


def _selected_by_rank(plan: Plan, table: Table, rows: UsedRows, ranked: Ranked) -> UsedRows:
    """Apply a subset= that depends on ranks. Rows where it is unknown count as incomplete."""
    condition = condition_in(plan, table, rows)
    verdict = truth(condition.value(ranked.inputs))
    unknown = is_missing(verdict)
    inside = verdict.to_numpy(dtype=bool, na_value=False)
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
    variables = Variables.of(table, plan.variables(), rows.positions[rows.regressed], wider.states)
    return replace(variables, unmatched=wider.unmatched + variables.unmatched)


def estimator_of(plan: Plan, variables: Variables, layout: Layout) -> Estimator:
    """Return the estimator that the plan asks for, after checking that the design suits it."""
    if plan.instruments:
        return TwoStageLeastSquares(layout.design)
    if plan.estimator == "regression":
        return least_squares(layout.design)
    (term,) = plan.terms
    categories = grouping_factors(plan, term, variables)
    for factor in term:
        if not isinstance(factor, Marker) and factor not in categories:
            raise factor.span.error(
                f"{factor} holds numbers, so it does not define groups",
                f"For a slope in each group, write C({factor}). "
                "For a product, pass estimator='regression'.",
            )
    # Stage 1 is the regressor's. Each of its groups needs two columns, an intercept and a slope.
    if 1 not in layout.groups or len(layout.columns.kept) != 2 * len(layout.groups[1]):
        raise DataError(f"{plan.stages[1].label} hardly varies, so it has no slope")
    return PairSlope(
        layout.design, plan.estimator, pair_grouping(layout.groups[1]), plan.options.scale
    )


def pair_grouping(groups: Cells) -> Grouping:
    """Number the groups in their columns' order, where the first factor varies fastest."""
    order = np.lexsort(groups.members.T) if groups.nodes else np.zeros(1, dtype=np.intp)
    return Grouping(np.argsort(order)[groups.codes], len(groups))
