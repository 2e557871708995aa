"""From the plan's terms and the data to a design, with the names and groups of its columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rankreg.arrays import Floats, Mask, Matrix
from rankreg.data.cells import Cells
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.design.columns import IndependentColumns
from rankreg.design.design import Design, Regressors
from rankreg.design.groups import grouping_factors, with_group_intercepts
from rankreg.design.matrix import Column, MatrixSpec
from rankreg.errors import DataError, count
from rankreg.formula.tree import Marker
from rankreg.linalg import select_columns
from rankreg.plan.plan import Plan


@dataclass(frozen=True)
class Layout:
    design: Design
    columns: IndependentColumns
    groups: dict[int, Cells]
    """For each ranked regressor's stage, the groups that have a slope of their own."""

    @classmethod
    def of(
        cls, plan: Plan, variables: Variables, ranks: Sequence[Floats], weights: Floats
    ) -> "Layout":
        terms, intercept = with_group_intercepts(plan.terms, plan.intercept, variables)
        spec = MatrixSpec.of(terms, intercept, variables, plan.label)
        fixed, built = spec.build(variables)
        if not built:
            raise DataError("the terms make no columns in these rows. Add a regressor.")
        if variables.rows <= len(built):
            raise DataError(
                f"too few rows: {count(variables.rows, 'row')} cannot give "
                f"{count(len(built), 'coefficient')} and their standard errors"
            )
        regressors = Regressors(fixed, _uses(plan, built))
        # If the controls determine a rank, it is the rank's slope that cannot be had.
        priority = np.argsort(regressors.ranked_columns(), kind="stable")
        selection = select_columns(regressors.at(ranks), weights, priority)
        if not len(selection.kept):
            raise DataError("every regressor is zero in these rows")
        if len(selection.dropped):
            regressors = regressors.select(selection.kept)
        groups = {stage: _groups(plan, stage, variables) for stage in regressors.uses}
        design = Design(regressors, _response(plan, variables), offset(plan, variables))
        return cls(design, IndependentColumns(spec, built, selection), groups)

    def matrix(self, plan: Plan, variables: Variables, ranks: Sequence[Floats]) -> Matrix:
        """Return the model matrix of new rows."""
        fixed, built = self.columns.spec.build(variables)
        return self.columns.reduce(Regressors(fixed, _uses(plan, built)).at(ranks))


def _response(plan: Plan, variables: Variables) -> int | Floats:
    if isinstance(plan.response, Marker):
        return 0  # the plan lists the outcome's stage first
    return numbers(variables.series(plan.response), f"the outcome {plan.response}")


def offset(plan: Plan, variables: Variables) -> Floats | float:
    return sum(numbers(variables.series(node), f"the offset {node}") for node in plan.offsets)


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
