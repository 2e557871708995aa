"""From the plan's terms and the data to a design, with the names and groups of its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg._utils.linalg import Selection, independent_columns, select_columns
from rankreg.data.cells import Cells
from rankreg.data.values import numbers
from rankreg.data.variables import Variables
from rankreg.design.absorption import Absorption
from rankreg.design.columns import IndependentColumns
from rankreg.design.design import Design, Outcome, Rank, RankFactor, Regressors
from rankreg.design.functions import RankFunction
from rankreg.design.groups import grouping_factors, with_group_intercepts
from rankreg.design.line_terms import LineTerms
from rankreg.design.lines import Lines, WithinGroups
from rankreg.design.matrix import Column, MatrixSpec
from rankreg.errors import DataError, count, listing
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker, Node, is_derived, markers_in
from rankreg.plan.plan import Plan


@dataclass(frozen=True)
class Layout:
    """A design, together with what its columns, groups and fixed effects stand for."""

    design: Design
    columns: IndependentColumns
    groups: dict[int, Cells]
    """For each ranked regressor's stage, the groups that have a slope of their own."""
    absorbed: tuple[Cells, ...]
    """The levels of each fe() term."""
    instruments: IndependentColumns | None
    """The columns of the exogenous regressors and the excluded instruments, if there are any."""

    @classmethod
    def of(
        cls, plan: Plan, variables: Variables, ranks: Sequence[Floats], weights: Floats
    ) -> "Layout":
        """Build the design of a plan in the fitted rows.

        `ranks` holds an array of ranks for each stage. They and the `weights` decide which columns
        are collinear, and so are left out.
        """
        if is_derived(plan.response):
            _outcome_values(plan, variables)  # This refuses an outcome such as cut(r(y), 3).
        absorbed = _absorbed_levels(plan, variables)
        codes = tuple(levels.codes for levels in absorbed)
        builder = _Builder(plan, variables, ranks, Absorption(codes, weights))
        terms, intercept = with_group_intercepts(plan, variables, absorbed)
        lines = None
        if line_terms := LineTerms.find(plan, terms, intercept, variables):
            regressors, columns, lines = builder.with_lines(terms, line_terms)
        else:
            regressors, columns = builder.independent(terms, intercept, drop_first=plan.endogenous)
        instruments, instrument_columns = builder.instruments(terms, intercept, columns)
        design = replace(
            _design(plan, variables, regressors, codes),
            instruments=instruments,
            prepared=builder.absorption,
            lines=lines,
        )
        return cls(
            design=design,
            columns=columns,
            groups=slope_groups(plan, regressors, variables),
            absorbed=absorbed,
            instruments=instrument_columns,
        )

    @classmethod
    def with_all_columns(cls, plan: Plan, variables: Variables) -> "Layout":
        """Build the design of a plan without instruments, and leave out no column yet.

        This is for rows that only show the levels of a larger table, which then decides what is
        collinear. `selecting` applies that decision.
        """
        absorbed = _absorbed_levels(plan, variables)
        terms, intercept = with_group_intercepts(plan, variables, absorbed)
        spec = MatrixSpec.of(terms, intercept, variables, plan.label)
        regressors, built = _regressors(plan, spec, variables)
        selection = Selection.of_all(len(built))
        return cls(
            design=_design(plan, variables, regressors, [levels.codes for levels in absorbed]),
            columns=IndependentColumns(spec, built, selection, _implied_terms(plan, terms)),
            groups=slope_groups(plan, regressors, variables),
            absorbed=absorbed,
            instruments=None,
        )

    def selecting(self, plan: Plan, variables: Variables, upper: Floats, size: int) -> "Layout":
        """Leave out the collinear columns, given the triangular factor of all of them.

        That factor is of `size` observations, whose weights add up to that number.
        """
        regressors = self.design.regressors
        _check_size(size, len(upper))
        priority = np.argsort(regressors.ranked_columns(), kind="stable")
        selection = independent_columns(upper, size, priority)
        _check_any_kept(plan, selection)
        regressors = regressors.select(selection.kept)
        return replace(
            self,
            design=replace(self.design, regressors=regressors),
            columns=replace(self.columns, selection=selection),
            groups=slope_groups(plan, regressors, variables),
        )

    def in_block(self, plan: Plan, variables: Variables) -> "Layout":
        """Return the same columns, groups and effects, in rows that may lack some levels."""
        regressors = self.all_regressors(plan, variables).select(self.columns.selection.kept)
        absorbed = tuple(levels.in_rows(variables) for levels in self.absorbed)
        return replace(
            self,
            design=_design(plan, variables, regressors, [levels.codes for levels in absorbed]),
            groups={stage: cells.in_rows(variables) for stage, cells in self.groups.items()},
            absorbed=absorbed,
        )

    def all_regressors(self, plan: Plan, variables: Variables) -> Regressors:
        """Return the regressors of any rows, with the collinear columns still among them."""
        return _regressors(plan, self.columns.spec, variables)[0]

    def in_rows(self, plan: Plan, variables: Variables) -> "Layout":
        """Return the same columns and groups in other rows, which have no new levels."""

        def kept(columns: IndependentColumns) -> Regressors:
            regressors, _ = _regressors(plan, columns.spec, variables)
            return regressors.select(columns.selection.kept)

        absorbed = _absorbed_levels(plan, variables)
        design = replace(
            _design(plan, variables, kept(self.columns), [levels.codes for levels in absorbed]),
            instruments=kept(self.instruments) if self.instruments else None,
        )
        groups = {stage: Cells.of(cells.nodes, variables) for stage, cells in self.groups.items()}
        return replace(self, design=design, groups=groups, absorbed=absorbed)


@dataclass(frozen=True)
class _Builder:
    """Builds matrices of linearly independent columns in the fitted rows."""

    plan: Plan
    variables: Variables
    ranks: Sequence[Floats]
    absorption: Absorption

    def independent(
        self, terms: Sequence[Term], intercept: bool, drop_first: Sequence[Term]
    ) -> tuple[Regressors, IndependentColumns]:
        """Build the columns of these terms, and leave out any that the others determine.

        Among collinear columns, those of the terms in `drop_first` are the first to be left out.
        """
        plan = self.plan
        spec = MatrixSpec.of(terms, intercept, self.variables, plan.label)
        regressors, built = _regressors(plan, spec, self.variables)
        _check_size(self.variables.nobs, len(built))
        # Ranks are left out before controls. If the controls determine a rank, then it is the
        # rank's slope that cannot be estimated.
        priority = np.lexsort([regressors.ranked_columns(), columns_in_terms(built, drop_first)])
        matrix = self.absorption.within(regressors.at(self.ranks))
        selection = select_columns(matrix, self.absorption.weights, priority)
        _check_any_kept(plan, selection)
        if len(selection.dropped):
            regressors = regressors.select(selection.kept)
        return regressors, IndependentColumns(spec, built, selection, _implied_terms(plan, terms))

    def with_lines(
        self, terms: Sequence[Term], line_terms: LineTerms
    ) -> tuple[Regressors, IndependentColumns, Lines]:
        """Do the same for a line in each of very many groups. Only controls can be left out."""
        in_lines = 2 * len(line_terms.groups)
        spec = MatrixSpec.of(terms, False, self.variables, self.plan.label, in_lines=in_lines)
        regressors, built = _regressors(self.plan, spec, self.variables)
        _check_size(self.variables.nobs, len(built))
        lines = line_terms.located(built, regressors.fixed)
        selection = Selection.of_all(lines.width)
        if len(lines.controls):
            within = WithinGroups.of(lines, self.ranks[lines.stage], self.absorption.weights)
            selection = within.independent_columns(regressors.at(self.ranks))
        if len(selection.dropped):
            regressors = regressors.select(selection.kept)
        return regressors, IndependentColumns(spec, built, selection), lines.among(selection.kept)

    def instruments(
        self, terms: Sequence[Term], intercept: bool, regressors: IndependentColumns
    ) -> tuple[Regressors, IndependentColumns] | tuple[None, None]:
        """Build the exogenous ones among `terms` and the excluded instruments, if there are any."""
        plan = self.plan
        if not plan.instruments:
            return None, None
        exogenous = [term for term in terms if term not in plan.endogenous]
        instruments, columns = self.independent(
            [*exogenous, *plan.instruments], intercept, drop_first=plan.instruments
        )
        _check_enough_instruments(plan, regressors, columns)
        return instruments, columns


def _design(
    plan: Plan, variables: Variables, regressors: Regressors, absorbed: Sequence[Ints]
) -> Design:
    total_offset = offset(plan, variables)
    outcome = _outcome(plan, variables, total_offset)
    return Design(regressors, outcome, total_offset, tuple(absorbed))


def _implied_terms(plan: Plan, terms: Sequence[Term]) -> tuple[Term, ...]:
    """Return the intercepts that the user did not write, if fixed effects may absorb them."""
    written = (*plan.terms, *plan.instruments)
    # The empty term is the common intercept.
    return tuple(term for term in ((), *terms) if plan.absorbed and term not in written)


def _check_any_kept(plan: Plan, selection: Selection) -> None:
    if not len(selection.kept) and (plan.terms or not plan.absorbed):
        raise DataError(
            "the fixed effects absorb every regressor: none varies within their levels"
            if plan.absorbed
            else "every regressor is zero in these rows"
        )


def _check_size(rows: int, columns: int) -> None:
    if not columns:
        raise DataError("the terms make no columns in these rows. Add a regressor.")
    if rows <= columns:
        raise DataError(
            f"too few rows: {count(rows, 'row')} cannot give "
            f"{count(columns, 'coefficient')} and their standard errors"
        )


def _absorbed_levels(plan: Plan, variables: Variables) -> tuple[Cells, ...]:
    return tuple(Cells.of(term, variables) for term in plan.absorbed)


def columns_in_terms(columns: Sequence[Column], terms: Sequence[Term]) -> Mask:
    """Mark the columns that belong to these terms."""
    return np.array([column.term in terms for column in columns])


def _check_enough_instruments(
    plan: Plan, regressors: IndependentColumns, instruments: IndependentColumns
) -> None:
    endogenous = int(columns_in_terms(regressors.kept, plan.endogenous).sum())
    excluded = int(columns_in_terms(instruments.kept, plan.instruments).sum())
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


def _outcome(plan: Plan, variables: Variables, total_offset: Floats | float) -> Outcome:
    """Return the outcome less its offsets. It is a rank, a function of ranks, or plain numbers."""
    if isinstance(plan.response, Marker):
        return Outcome(fixed=-total_offset, stage=plan.stage_of(plan.response))
    if is_derived(plan.response):
        # A function of ranks enters as a single column with a coefficient of one.
        function = RankFunction.of(plan, plan.response, variables)
        column = Regressors(np.ones((variables.rows, 1)), {function: np.zeros(1, dtype=np.intp)})
        return Outcome(fixed=-total_offset).plus(column, np.ones(1))
    return Outcome(fixed=_outcome_values(plan, variables) - total_offset)


def _outcome_values(plan: Plan, variables: Variables) -> Floats:
    """Return the outcome as numbers, and refuse one that is not numeric."""
    return numbers(variables.series(plan.response), f"the outcome {plan.response}")


def offset(plan: Plan, variables: Variables) -> Floats | float:
    """Return the sum of the plan's offsets in each row, or zero if it has none."""
    return sum(numbers(variables.series(node), f"the offset {node}") for node in plan.offsets)


def _regressors(
    plan: Plan, spec: MatrixSpec, variables: Variables
) -> tuple[Regressors, tuple[Column, ...]]:
    """Build every column of `spec`, and note which columns each rank factor multiplies."""
    fixed, built = spec.build(variables)
    factors: dict[RankFactor, Ints] = {}
    for node, factor in spec.factors.items():
        if not (isinstance(node, Marker) or is_derived(node)):
            continue
        parts = _parts_of(node, built)
        if not np.any(parts >= 0):
            continue
        if isinstance(node, Marker):
            factors[Rank(plan.stage_of(node))] = parts
        else:
            factors[RankFunction.of(plan, node, variables, factor.levels)] = parts
    return Regressors(fixed, factors), built


def _parts_of(node: Node, columns: Sequence[Column]) -> Ints:
    """Return the level or basis column of this factor that each column holds, or -1 for none."""
    parts: list[int] = []
    # The columns of one product have their factors in the same order, so one search serves all.
    for _, together in groupby(columns, lambda column: [id(part[0]) for part in column.parts]):
        same = list(together)
        nodes = [each for each, _ in same[0].parts]
        if node in nodes:
            place = nodes.index(node)
            parts += [column.parts[place][1] for column in same]
        else:
            parts += [-1] * len(same)
    return np.array(parts, dtype=np.intp)


def slope_groups(plan: Plan, regressors: Regressors, variables: Variables) -> dict[int, Cells]:
    """For each ranked regressor's stage, return the groups that have their own slope."""
    groups = {}
    for stage in regressors.uses:
        terms = [term for term in plan.terms if plan.stages[stage].marker in markers_in(*term)]
        nodes = [node for term in terms for node in grouping_factors(plan, term, variables)]
        groups[stage] = Cells.of(list(dict.fromkeys(nodes)), variables)
    return groups
