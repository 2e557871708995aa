"""Groups: a marker that is interacted with categories has one slope for each of their levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd

from rankreg.arrays import Floats, Ints, Mask
from rankreg.data.cells import Cells
from rankreg.data.variables import Variables
from rankreg.design.matrix import is_category
from rankreg.errors import DataError, count, listing
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker
from rankreg.plan.plan import Plan


def grouping_factors(term: Term, variables: Variables) -> Term:
    """Return the categories that a term interacts with a marker."""
    if not any(isinstance(factor, Marker) for factor in term):
        return ()
    return tuple(factor for factor in term if is_category(factor, variables))


def with_group_intercepts(
    terms: Sequence[Term], intercept: bool, variables: Variables
) -> tuple[list[Term], bool]:
    """Give each group that has its own slope its own intercept, in place of the common one."""
    present = {frozenset(term) for term in terms}
    wanted = {frozenset(f): f for term in terms if (f := grouping_factors(term, variables))}
    added = [factors for key, factors in wanted.items() if key not in present]
    if not intercept or not added:
        return list(terms), intercept
    # Without an intercept the first category gets a column for every level, so the groups go first.
    margins = [term for term in terms if any(set(term) < set(factors) for factors in added)]
    return [*margins, *sorted(added, key=len), *(t for t in terms if t not in margins)], False


@dataclass(frozen=True)
class UnfitGroups:
    """Groups whose slope, or its standard error, cannot be estimated."""

    groups: Cells
    which: Mask
    description: str

    @property
    def rows(self) -> Mask:
        return self.which[self.groups.codes]


def unfit_groups(
    plan: Plan, variables: Variables, ranks: Sequence[Floats], clusters: Ints | None
) -> UnfitGroups | None:
    """Find the first problem that some groups have. Stop if all have it, or if the plan says to."""
    for term in plan.terms:
        if not (nodes := grouping_factors(term, variables)):
            continue
        groups = Cells.of(nodes, variables)
        too_few = groups.sizes() <= _own_coefficients(groups, plan.terms, variables)
        problems = {"too few rows (it takes more than coefficients, and at least three)": too_few}
        for stage, values in zip(plan.stages, ranks, strict=True):
            if stage.marker in term:
                problems[f"a single value of {stage.label}, and so no slope"] = groups.constant(
                    values
                )
        if clusters is not None:
            problem = "all its rows in one cluster, which leaves its slope no standard error"
            problems[problem] = groups.constant(clusters)
        for problem, which in problems.items():
            if which.any():
                return UnfitGroups(groups, which, _report(groups, which, problem, plan))
    return None


def _report(groups: Cells, which: Mask, problem: str, plan: Plan) -> str:
    sizes, places = groups.sizes(), np.flatnonzero(which)
    names = listing((f"{groups.name(g)} ({count(sizes[g], 'row')})" for g in places), 5)
    text = f"{'the group' if len(places) == 1 else 'each of the groups'} {names} has {problem}."
    if which.all() and "cluster" in problem:
        raise DataError(f"{text} Cluster at a finer level than the groups.")
    if which.all() or plan.options.missing == "raise":
        raise DataError(f"{text} Merge such groups with others, or leave them out with subset=.")
    return text


def _own_coefficients(groups: Cells, terms: Sequence[Term], variables: Variables) -> Floats:
    """Count the coefficients that each group has to itself, its intercept included."""
    total = np.ones(len(groups))
    for term in terms:
        if not set(groups.nodes) < set(term):
            continue
        others = [node for node in term if node not in groups.nodes]
        bases = [variables.values.get(node) for node in others]
        width = prod(basis.shape[1] for basis in bases if isinstance(basis, pd.DataFrame))
        if categories := [node for node in others if is_category(node, variables)]:
            total += width * (groups.distinct(Cells.of(categories, variables).codes) - 1)
        else:
            total += width
    return np.maximum(total, 2)
