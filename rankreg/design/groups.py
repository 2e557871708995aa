"""Cluster interactions: a marker interacted with categories has one slope for each group."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rankreg.arrays import Floats, Ints
from rankreg.design.cells import Cells
from rankreg.design.matrix import Column, is_category
from rankreg.design.values import kind_of
from rankreg.design.variables import Variables
from rankreg.errors import DataError, count, listing
from rankreg.formula.terms import Term
from rankreg.formula.tree import Marker, Name, Node

SMALL_GROUP = 30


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
    # The first category takes the intercept's place, so the groups lead, after their own margins.
    margins = [term for term in terms if any(set(term) < set(factors) for factors in added)]
    return [*margins, *sorted(added, key=len), *(t for t in terms if t not in margins)], False


def numeric_group_warnings(terms: Sequence[Term], variables: Variables) -> list[str]:
    """Point out r(x):zone where zone holds codes, which makes one product and no groups."""
    warnings = []
    for term in terms:
        if len(term) != 2 or any((factor,) in terms for factor in term):
            continue
        for marker, other in (term, term[::-1]):
            if isinstance(marker, Marker) and isinstance(other, Name):
                values = variables.series(other)
                if kind_of(values) == "numbers" and np.all(values % 1 == 0):
                    warnings.append(
                        f"{other} holds numbers, so {marker}:{other} is a single product. For a "
                        f"slope in each group write C({other}); to confirm, write I({other})."
                    )
    return warnings


def check_groups(
    groups: Cells,
    columns: Sequence[Column],
    ranks: dict[str, Floats],
    clusters: Ints | None,
) -> list[str]:
    """Refuse a group whose slope or standard error cannot be estimated. Warn of small ones."""
    sizes, needed = groups.sizes(), _own_columns(groups, columns) + 1
    _refuse(
        groups,
        np.flatnonzero(sizes < needed),
        "too few rows to fit (it takes more rows than coefficients, and at least three)",
    )
    for label, values in ranks.items():
        one_each = np.zeros(len(groups))
        one_each[groups.codes] = values
        varies = np.bincount(groups.codes, np.abs(values - one_each[groups.codes])) > 0
        _refuse(groups, np.flatnonzero(~varies), f"a single value of {label}, and so no slope")
    unit = "row"
    if clusters is not None:
        pairs = np.unique(groups.codes * (clusters.max() + 1) + clusters)
        sizes, unit = np.bincount(pairs // (clusters.max() + 1)), "cluster"
        _refuse(
            groups,
            np.flatnonzero(sizes < 2),
            "all its rows in one cluster, which leaves its slope no standard error",
            "Cluster at a finer level than the groups.",
        )
    small = [
        f"{groups.name(g)} ({count(sizes[g], unit)})" for g in np.flatnonzero(sizes < SMALL_GROUP)
    ]
    if not small:
        return []
    return [
        f"Standard errors tend to be too small in groups of fewer than {SMALL_GROUP} {unit}s: "
        f"{listing(small, 5)}."
    ]


def _own_columns(groups: Cells, columns: Sequence[Column]) -> Ints:
    """Count the columns that are zero outside each group, and at least a slope and a level."""
    own: Counter[tuple[int | None, ...]] = Counter()
    for column in columns:
        levels: dict[Node, int] = dict(column.parts)
        own[tuple(levels.get(node) for node in groups.nodes)] += 1
    return np.array([max(2, own[tuple(member)]) for member in groups.members.tolist()])


def _refuse(
    groups: Cells,
    which: Ints,
    problem: str,
    cure: str = "Merge such groups with others, or leave them out with subset=.",
) -> None:
    if len(which):
        sizes = groups.sizes()
        names = listing((f"{groups.name(g)} ({count(sizes[g], 'row')})" for g in which), 5)
        subject = "the group" if len(which) == 1 else "each of the groups"
        raise DataError(f"{subject} {names} has {problem}. {cure}")
