"""From the plan's terms and the data to a design, with the names and groups of its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg._utils.linalg import select_columns
from rankreg.data.cells import Cells
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.design.absorption import Absorption
from rankreg.design.columns import IndependentColumns
from rankreg.design.design import Design, Outcome, Rank, RankFactor, Regressors
from rankreg.design.functions import RankFunction
from rankreg.design.groups import grouping_factors, with_group_intercepts
from rankreg.design.matrix import Column, MatrixSpec
from rankreg.errors import DataError, count, listing
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker, is_computed, markers_in
from rankreg.plan.plan import Plan


@dataclass(frozen=True)
class Layout:
    design: Design
    columns: IndependentColumns
    groups: dict[int, Cells]
    """For each ranked regressor's stage, the groups that have a slope of their own."""
    absorbed: tuple[Cells, ...]
    """The levels of each fe() term."""
    instruments: IndependentColumns | None

    @classmethod
    def of(
        cls, plan: Plan, variables: Variables, ranks: Sequence[Floats], weights: Floats
    ) -> "Layout":
        if is_computed(plan.response):
            numbers(variables.series(plan.response), f"the outcome {plan.response}")
        absorbed = tuple(Cells.of(term, variables) for term in plan.absorbed)
        codes = tuple(levels.codes for levels in absorbed)
        builder = _Builder(plan, variables, ranks, Absorption(codes, weights))
        terms, intercept = with_group_intercepts(plan, variables, absorbed)
        regressors, columns = builder.independent(terms, intercept, plan.endogenous)
        instruments, instrument_columns = None, None
        if plan.instruments:
            terms = [*(term for term in terms if term not in plan.endogenous), *plan.instruments]
            instruments, instrument_columns = builder.independent(
                terms, intercept, plan.instruments
            )
            _check_enough_instruments(plan, columns, instrument_columns)
        shift = offset(plan, variables)
        design = Design(
            regressors,
            _outcome(plan, variables, shift),
            shift,
            codes,
            instruments,
            builder.absorption,
        )
        groups = slope_groups(plan, regressors, variables)
        return cls(design, columns, groups, absorbed, instrument_columns)

    def all_regressors(self, plan: Plan, variables: Variables) -> Regressors:
        """Return the regressors of any rows, with the collinear columns still among them."""
        return _regressors(plan, self.columns.spec, variables)[0]

    def in_rows(self, plan: Plan, variables: Variables) -> "Layout":
        """Return the same columns and groups in other rows, which have no new levels."""

        def kept(columns: IndependentColumns) -> Regressors:
            return _regressors(plan, columns.spec, variables)[0].select(columns.selection.kept)

        absorbed, shift = (
            tuple(Cells.of(term, variables) for term in plan.absorbed),
            offset(plan, variables),
        )
        design = Design(
            kept(self.columns),
            _outcome(plan, variables, shift),
            shift,
            tuple(levels.codes for levels in absorbed),
            kept(self.instruments) if self.instruments else None,
        )
        groups = {stage: Cells.of(own.nodes, variables) for stage, own in self.groups.items()}
        return replace(self, design=design, groups=groups, absorbed=absorbed)


@dataclass(frozen=True)
class _Builder:
    plan: Plan
    variables: Variables
    ranks: Sequence[Floats]
    absorption: Absorption

    def independent(
        self, terms: Sequence[Term], intercept: bool, last: Sequence[Term]
    ) -> tuple[Regressors, IndependentColumns]:
        """Build the terms, less any collinear column. Those of `last` are the first to go."""
        plan, rows = self.plan, self.variables.nobs
        spec = MatrixSpec.of(terms, intercept, self.variables, plan.label)
        regressors, built = _regressors(plan, spec, self.variables)
        if not built:
            raise DataError("the terms make no columns in these rows. Add a regressor.")
        if rows <= len(built):
            raise DataError(
                f"too few rows: {count(rows, 'row')} cannot give "
                f"{count(len(built), 'coefficient')} and their standard errors"
            )
        # If the controls determine a rank, it is the rank's slope that cannot be had.
        priority = np.lexsort([regressors.ranked_columns(), of_terms(built, last)])
        matrix = self.absorption.within(regressors.at(self.ranks))
        selection = select_columns(matrix, self.absorption.weights, priority)
        if not len(selection.kept) and (plan.terms or not plan.absorbed):
            raise DataError(
                "the fixed effects absorb every regressor: none varies within their levels"
                if plan.absorbed
                else "every regressor is zero in these rows"
            )
        written = (*plan.terms, *plan.instruments)
        implied = [term for term in ((), *terms) if plan.absorbed and term not in written]
        columns = IndependentColumns(spec, built, selection, tuple(implied))
        return regressors.select(selection.kept) if len(selection.dropped) else regressors, columns


def of_terms(columns: Sequence[Column], terms: Sequence[Term]) -> Mask:
    """Mark the columns that belong to these terms."""
    return np.array([column.term in terms for column in columns])


def _check_enough_instruments(
    plan: Plan, regressors: IndependentColumns, instruments: IndependentColumns
) -> None:
    endogenous = int(of_terms(regressors.kept, plan.endogenous).sum())
    excluded = int(of_terms(instruments.kept, plan.instruments).sum())
    if not endogenous:
        raise DataError(
            "the other terms determine the endogenous regressors, so the instruments have nothing "
            "to act on. Remove the controls or fixed effects that do."
        )
    if excluded < endogenous:
        lost = (
            f" Other terms determine {listing(instruments.dropped)}." if instruments.dropped else ""
        )
        raise DataError(
            f"too few instruments: {count(endogenous, 'endogenous column')} and {excluded:,} to "
            f"instrument them.{lost} Add instruments after the ~ in the brackets."
        )


def _outcome(plan: Plan, variables: Variables, shift: Floats | float) -> Outcome:
    if isinstance(plan.response, Marker):
        return Outcome(-shift, plan.stage_of(plan.response))
    if is_computed(plan.response):
        function = RankFunction.of(plan, plan.response, variables)
        column = Regressors(np.ones((variables.rows, 1)), {function: np.zeros(1, dtype=np.intp)})
        return Outcome(-shift).plus(column, np.ones(1))
    return Outcome(numbers(variables.series(plan.response), f"the outcome {plan.response}") - shift)


def offset(plan: Plan, variables: Variables) -> Floats | float:
    return sum(numbers(variables.series(node), f"the offset {node}") for node in plan.offsets)


def _regressors(
    plan: Plan, spec: MatrixSpec, variables: Variables
) -> tuple[Regressors, tuple[Column, ...]]:
    fixed, built = spec.build(variables)
    factors: dict[RankFactor, Ints] = {}
    for node, coded in spec.factors.items():
        if isinstance(node, Marker) or is_computed(node):
            parts = np.array([dict(column.parts).get(node, -1) for column in built], dtype=np.intp)
            if np.any(parts >= 0) and isinstance(node, Marker):
                factors[Rank(plan.stage_of(node))] = parts
            elif np.any(parts >= 0):
                factors[RankFunction.of(plan, node, variables, coded.levels)] = parts
    return Regressors(fixed, factors), built


def slope_groups(plan: Plan, regressors: Regressors, variables: Variables) -> dict[int, Cells]:
    groups = {}
    for stage in regressors.uses:
        terms = [term for term in plan.terms if plan.stages[stage].marker in markers_in(*term)]
        nodes = [node for term in terms for node in grouping_factors(plan, term, variables)]
        groups[stage] = Cells.of(list(dict.fromkeys(nodes)), variables)
    return groups
