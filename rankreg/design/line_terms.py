"""Recognises the formulas that have a line for each of very many groups (lines.py)."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from rankreg._utils.arrays import MANY_GROUPS, Ints, Matrix
from rankreg.data.cells import Cells
from rankreg.data.variables import Variables
from rankreg.design.groups import grouping_factors
from rankreg.design.lines import Lines
from rankreg.design.matrix import Column
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker, markers_in
from rankreg.plan.plan import Plan


@dataclass(frozen=True)
class LineTerms:
    """The two terms of a formula that make a line for each group."""

    groups: Cells
    intercepts: Term
    slopes: Term
    stage: int
    """The stage of the ranked regressor."""

    @classmethod
    def find(
        cls, plan: Plan, terms: Sequence[Term], intercept: bool, variables: Variables
    ) -> "LineTerms | None":
        """Return those terms, or None if the groups are few or the formula has another form."""
        has_other_parts = plan.absorbed or plan.instruments or plan.selects_by_rank
        if intercept or has_other_parts or plan.backend == "measurement_error":
            return None
        for term in terms:
            categories = grouping_factors(plan, term, variables)
            others = [node for node in term if node not in categories]
            if not (categories and len(others) == 1 and isinstance(others[0], Marker)):
                continue
            controls = [other for other in terms[1:] if other != term]
            is_apart = not any(set(term) & {*other, *markers_in(*other)} for other in controls)
            if set(terms[0]) != set(categories) or not is_apart:
                return None
            groups = Cells.of(categories, variables)
            # A combination of levels that has no rows would leave columns of zeros.
            is_full = len(groups) == prod(len(levels.values) for levels in groups.levels)
            if len(groups) >= MANY_GROUPS and is_full:
                return cls(groups, terms[0], term, plan.stage_of(others[0]))
        return None

    def located(self, columns: Sequence[Column], fixed: Matrix) -> Lines:
        """Find these terms among the `columns` of the sparse matrix `fixed`."""

        def by_group(term: Term) -> Ints:
            places = np.flatnonzero([column.term is term for column in columns])
            first_rows = fixed.indices[fixed.indptr[places]]
            return np.asarray(places[np.argsort(self.groups.codes[first_rows])])

        intercepts = by_group(self.intercepts)
        slopes = by_group(self.slopes)
        controls = np.setdiff1d(np.arange(len(columns)), [intercepts, slopes])
        return Lines(self.groups.codes, self.stage, intercepts, slopes, controls)
