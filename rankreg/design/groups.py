"""Groups: a marker that is interacted with categories has one slope for each of their levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask
from rankreg.data.cells import Cells
from rankreg.data.variables import Variables
from rankreg.design.matrix import is_category
from rankreg.errors import DataError, count, listing
from rankreg.formula.terms import Term, factors_of, term_set
from rankreg.formula.tree import Node, is_computed, markers_in
from rankreg.plan.plan import Plan


def grouping_factors(plan: Plan, term: Term, variables: Variables) -> Term:
    """Return the categories that a term interacts with a marker, or with a pair of brackets."""
    categories = tuple(f for f in term if is_category(f, variables) and not is_computed(f))
    if markers_in(*term):
        return categories
    if term in plan.endogenous:
        return tuple(factor for factor in categories if factor not in factors_of(plan.bracketed))
    return ()


def _intercept_factors(plan: Plan, term: Term, variables: Variables) -> Term:
    """In r(x):cut(r(z), 3) the bins need intercepts too, although their rows change in a draw."""
    if markers_in(*(factor for factor in term if not is_category(factor, variables))):
        return tuple(factor for factor in term if is_category(factor, variables))
    return grouping_factors(plan, term, variables)


def with_group_intercepts(
    plan: Plan, variables: Variables, absorbed: Sequence[Cells]
) -> tuple[list[Term], bool]:
    """Give each group that has its own slope its own intercept, in place of the common one."""
    terms, present = plan.terms, term_set(plan.terms)
    wanted = {frozenset(f): f for term in terms if (f := _intercept_factors(plan, term, variables))}
    added = sorted((factors for key, factors in wanted.items() if key not in present), key=len)
    margins = [term for term in terms if any(set(term) < set(factors) for factors in added)]
    others = [term for term in terms if term not in margins]
    if absorbed:
        # The effects hold the common intercept, and those of any groups that their levels lie in.
        added = [own for own in added if not _holds_levels(Cells.of(own, variables), absorbed)]
        return [*margins, *added, *others], True
    if not plan.intercept or not added:
        return list(terms), plan.intercept
    # Without an intercept the first category gets a column for every level, so the groups go first.
    return [*margins, *added, *others], False


def _holds_levels(groups: Cells, absorbed: Sequence[Cells]) -> bool:
    is_fixed = not any(map(is_computed, groups.nodes))
    return is_fixed and any(levels.constant(groups.codes).all() for levels in absorbed)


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
    plan: Plan, variables: Variables, ranks: Sequence[Floats], clusters: Sequence[Ints]
) -> UnfitGroups | None:
    """Find the first problem that some groups have. Stop if all have it, or if the plan says to."""
    for term in plan.terms:
        if not (nodes := grouping_factors(plan, term, variables)):
            continue
        groups = Cells.of(nodes, variables)
        for problem, which in _problems(plan, term, groups, variables, ranks, clusters):
            if which.any():
                return UnfitGroups(groups, which, _report(groups, which, problem, plan))
    return None


def _problems(
    plan: Plan,
    term: Term,
    groups: Cells,
    variables: Variables,
    ranks: Sequence[Floats],
    clusters: Sequence[Ints],
) -> Iterator[tuple[str, Mask]]:
    too_few = groups.sizes() <= _own_coefficients(groups, plan.terms, variables)
    yield "too few rows (it takes more than coefficients, and at least three)", too_few
    by_marker: dict[Node, Floats] = dict(zip([s.marker for s in plan.stages], ranks, strict=True))
    for marker in markers_in(*term):
        problem = f"a single value of {plan.label(marker)}, and so no slope"
        yield problem, groups.constant(by_marker[marker])
    own = [other for other in plan.instruments if set(groups.nodes) < set(other)]
    if own and term in plan.endogenous:
        nodes = [node for node in factors_of(own) if node not in groups.nodes]
        columns = [
            pd.DataFrame(by_marker.get(n, variables.values.get(n))).iloc[:, 0] for n in nodes
        ]
        constant = [groups.constant(pd.factorize(column)[0]) for column in columns]
        yield "a single value of every instrument", np.asarray(np.all(constant, axis=0))
    for codes in clusters:
        problem = "all its rows in one cluster, which leaves its slope no standard error"
        yield problem, groups.constant(codes)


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
