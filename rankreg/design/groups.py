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
from rankreg.formula.tree import Node, is_derived, markers_in
from rankreg.plan.plan import Plan

_MERGE_GROUPS = "Merge such groups with others, or leave them out with subset=."


def grouping_factors(plan: Plan, term: Term, variables: Variables) -> Term:
    """Return the categories that a term interacts with a marker, or with a pair of brackets."""
    categories = tuple(
        factor for factor in term if is_category(factor, variables) and not is_derived(factor)
    )
    if markers_in(*term):
        return categories
    if term in plan.endogenous:
        return tuple(factor for factor in categories if factor not in factors_of(plan.bracketed))
    return ()


def _intercept_factors(plan: Plan, term: Term, variables: Variables) -> Term:
    """Return the categories whose groups need their own intercepts because of this term.

    These are the grouping factors, and also any bins of a rank: in r(x):cut(r(z), 3) each bin needs
    an intercept, although its rows change from draw to draw.
    """
    if markers_in(*(factor for factor in term if not is_category(factor, variables))):
        return tuple(factor for factor in term if is_category(factor, variables))
    return grouping_factors(plan, term, variables)


def with_group_intercepts(
    plan: Plan, variables: Variables, absorbed: Sequence[Cells]
) -> tuple[list[Term], bool]:
    """Give each group that has its own slope its own intercept, in place of the common one.

    Return the terms with those intercepts among them, and whether the common intercept stays.
    """
    added = _missing_intercepts(plan, variables)
    # A term that is a part of an added one, as a is of a:b, has to come before it.
    margins = [term for term in plan.terms if any(set(term) < set(factors) for factors in added)]
    others = [term for term in plan.terms if term not in margins]
    if absorbed:
        # The effects hold the common intercept, and those of any groups that their levels lie in.
        added = [term for term in added if not _holds_levels(Cells.of(term, variables), absorbed)]
        return [*margins, *added, *others], True
    if not plan.intercept or not added:
        return list(plan.terms), plan.intercept
    # Without an intercept the first category gets a column for every level, so the groups go first.
    return [*margins, *added, *others], False


def _missing_intercepts(plan: Plan, variables: Variables) -> list[Term]:
    """Return the terms for group intercepts that the formula lacks, the shortest first."""
    wanted: dict[frozenset[Node], Term] = {}
    for term in plan.terms:
        factors = _intercept_factors(plan, term, variables)
        if factors:
            wanted[frozenset(factors)] = factors
    present = term_set(plan.terms)
    return sorted((factors for key, factors in wanted.items() if key not in present), key=len)


def _holds_levels(groups: Cells, absorbed: Sequence[Cells]) -> bool:
    """Say whether every level of some fixed effect lies within a single group."""
    is_fixed = not any(map(is_derived, groups.nodes))
    return is_fixed and any(levels.constant(groups.codes).all() for levels in absorbed)


@dataclass(frozen=True)
class InestimableGroups:
    """Groups whose slope, or its standard error, cannot be estimated."""

    groups: Cells
    which: Mask
    """Marks the groups that have the problem."""
    description: str

    @property
    def rows(self) -> Mask:
        """Marks the rows of those groups."""
        return self.which[self.groups.codes]


@dataclass(frozen=True)
class _Problem:
    description: str
    """Words that complete the sentence "The group has ..."."""
    which: Mask
    """Marks the groups that have the problem."""
    cure_if_all: str = _MERGE_GROUPS
    """What to tell the user if every group has it."""


def inestimable_groups(
    plan: Plan,
    variables: Variables,
    ranks: Sequence[Floats],
    clusters: Sequence[Ints],
    has_all_rows: bool = True,
) -> InestimableGroups | None:
    """Find the first problem that some groups have. Stop if all have it, or if the plan says to.

    Without `has_all_rows`, these are only some rows of each group, so its size is not stated.
    """
    for term in plan.terms:
        nodes = grouping_factors(plan, term, variables)
        if not nodes:
            continue
        groups = Cells.of(nodes, variables)
        for problem in _problems(plan, term, groups, variables, ranks, clusters):
            if problem.which.any():
                text = _report(groups, problem, plan, has_all_rows)
                return InestimableGroups(groups, problem.which, text)
    return None


def _problems(
    plan: Plan,
    term: Term,
    groups: Cells,
    variables: Variables,
    ranks: Sequence[Floats],
    clusters: Sequence[Ints],
) -> Iterator[_Problem]:
    """Yield each reason why a group may have no slope for this term, or no standard error."""
    too_few = groups.sizes() <= _coefficients_per_group(groups, plan.terms, variables)
    yield _Problem("too few rows (it takes more than coefficients, and at least three)", too_few)

    ranks_of: dict[Node, Floats] = {
        stage.marker: stage_ranks for stage, stage_ranks in zip(plan.stages, ranks, strict=True)
    }
    for marker in markers_in(*term):
        constant = groups.constant(ranks_of[marker])
        yield _Problem(f"a single value of {plan.label(marker)}, and so no slope", constant)

    instruments = [other for other in plan.instruments if set(groups.nodes) < set(other)]
    if instruments and term in plan.endogenous:
        all_constant = np.ones(len(groups), dtype=bool)
        for node in factors_of(instruments):
            if node not in groups.nodes:
                values = ranks_of[node] if node in ranks_of else variables.values[node]
                first_column = pd.DataFrame(values).iloc[:, 0]
                all_constant &= groups.constant(pd.factorize(first_column)[0])
        yield _Problem("a single value of every instrument", all_constant)

    for codes in clusters:
        yield _Problem(
            "all its rows in one cluster, which leaves its slope no standard error",
            groups.constant(codes),
            cure_if_all="Cluster at a finer level than the groups.",
        )


def _report(groups: Cells, problem: _Problem, plan: Plan, with_sizes: bool) -> str:
    """Return a sentence that names the groups, or raise it if they cannot just be left out."""
    sizes = groups.sizes()
    unfit = np.flatnonzero(problem.which)
    names = listing(
        (
            groups.name(group) + (f" ({count(sizes[group], 'row')})" if with_sizes else "")
            for group in unfit
        ),
        5,
    )
    subject = "the group" if len(unfit) == 1 else "each of the groups"
    text = f"{subject} {names} has {problem.description}."
    if problem.which.all():
        raise DataError(f"{text} {problem.cure_if_all}")
    if plan.options.missing == "raise":
        raise DataError(f"{text} {_MERGE_GROUPS}")
    return text


def _coefficients_per_group(groups: Cells, terms: Sequence[Term], variables: Variables) -> Floats:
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
