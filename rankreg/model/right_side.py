"""The regressors of a fit: their columns, their groups, and the checks on both."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rankreg.arrays import Floats, Ints, Mask, Matrix
from rankreg.data.cells import Cells
from rankreg.data.evaluate import columns_of
from rankreg.data.variables import Variables
from rankreg.design.columns import IndependentColumns
from rankreg.design.groups import (
    grouping_factors,
    numeric_group_warnings,
    small_groups,
    with_group_intercepts,
)
from rankreg.design.matrix import Column, MatrixSpec
from rankreg.errors import DataError, count
from rankreg.estimators.rrr import Regressors
from rankreg.formula.terms import factors_of
from rankreg.linalg import select_columns
from rankreg.plan.plan import Plan
from rankreg.statistic import Ranked


@dataclass(frozen=True)
class RightSide:
    columns: IndependentColumns
    regressors: Regressors
    groups: dict[int, Cells]
    """For each ranked regressor's stage, the groups that have a slope of their own."""
    warnings: tuple[str, ...]

    @classmethod
    def of(
        cls, plan: Plan, variables: Variables, ranked: Ranked, clusters: Ints | None
    ) -> "RightSide":
        terms, intercept = with_group_intercepts(plan.terms, plan.intercept, variables)
        spec = MatrixSpec.of(terms, intercept, variables, plan.label)
        fixed, built = spec.build(variables)
        if not built:
            raise DataError("the terms make no columns in these rows. Add a regressor.")
        regressors = Regressors(fixed, _uses(plan, built))
        warnings = numeric_group_warnings(plan.terms, variables)
        warnings += _subgroup_warnings(plan, variables)
        for nodes in dict.fromkeys(grouping_factors(term, variables) for term in plan.terms):
            warnings += small_groups(Cells.of(nodes, variables), clusters) if nodes else []
        if variables.rows <= len(built):
            raise DataError(
                f"too few rows: {count(variables.rows, 'row')} cannot give "
                f"{count(len(built), 'coefficient')} and their standard errors"
            )
        # If the controls determine a rank, it is the rank's slope that cannot be had.
        priority = np.argsort(regressors.ranked_columns(), kind="stable")
        selection = select_columns(regressors.at(ranked.ranks), ranked.weights, priority)
        if not len(selection.kept):
            raise DataError("every regressor is zero in these rows")
        columns = IndependentColumns(spec, built, selection)
        if len(selection.dropped):
            regressors = regressors.select(selection.kept)
        groups = {stage: _groups(plan, stage, variables) for stage in regressors.uses}
        return cls(columns, regressors, groups, (*warnings, *columns.warnings("the regression")))

    def matrix(self, plan: Plan, variables: Variables, ranks: Sequence[Floats]) -> Matrix:
        """Return the model matrix of new rows."""
        fixed, built = self.columns.spec.build(variables)
        return self.columns.reduce(Regressors(fixed, _uses(plan, built)).at(ranks))


def _uses(plan: Plan, columns: Sequence[Column]) -> dict[int, Mask]:
    factors = [dict(column.parts) for column in columns]
    uses = {
        number: np.array([stage.marker in own for own in factors])
        for number, stage in enumerate(plan.stages)
    }
    return {number: used for number, used in uses.items() if used.any()}


def _groups(plan: Plan, stage: int, variables: Variables) -> Cells:
    terms = [term for term in plan.terms if plan.stages[stage].marker in term]
    nodes = [node for term in terms for node in grouping_factors(term, variables)]
    return Cells.of(list(dict.fromkeys(nodes)), variables)


def _subgroup_warnings(plan: Plan, variables: Variables) -> list[str]:
    """A subgroup's slope is a rank correlation only if the ranks are conditional on the group."""
    warnings = []
    for term in plan.terms:
        for stage in plan.stages:
            if stage.kind != "cr" or stage.marker not in (*term, plan.response):
                continue
            given = set(columns_of(factors_of(stage.given)))
            warnings += [
                f"{group} is not among the covariates, so the ranks are not uniform within its "
                "groups, and their slopes are not conditional rank correlations. Add it."
                for group in grouping_factors(term, variables)
                if not set(columns_of([group])) <= given
            ]
    return warnings
