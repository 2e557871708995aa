"""Hypotheses: from text such as "a = 2 * b" to expressions, or to contrasts and their target."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg._utils.linalg import select_columns
from rankreg.errors import FormulaError
from rankreg.formula.parser import parse_hypotheses
from rankreg.formula.tree import Chain, Group, Name, Node, Number
from rankreg.measures.definition import Measure
from rankreg.plan.display import WIDTH, labelled_html
from rankreg.results.expressions import Expressions, Names, orders
from rankreg.results.tables.report import format_p

ALL_EQUAL = "all are equal"
EQUAL_GROUPS = "all groups are equal"
EQUAL_SLOPES = "all slopes are equal"
_MOST_COMPARED = 10_000

Terms = Mapping[tuple[str, ...], Sequence[int]]
"""The places of each term's estimates, by its factors. A term that cannot be tested has none."""


@dataclass(frozen=True, repr=False)
class WaldTest:
    """The result of a test: ``statistic``, its degrees of freedom ``df``, and ``p_value``."""

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    _reference: str
    """The distribution that the p-value comes from, in words."""

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("statistic", f"{self.statistic:.3f}"),
            ("df", str(self.df)),
            ("p-value", f"{format_p(self.p_value)} ({self._reference})"),
        ]

    def __repr__(self) -> str:
        title = textwrap.fill(f"Wald test of {self.hypothesis}", WIDTH)
        return f"{title}\n{', '.join(map(' '.join, self._facts()))}"

    def _repr_html_(self) -> str:
        return labelled_html(f"Wald test of {self.hypothesis}", self._facts())


def equations(text: str, names: Names, by_term: Terms) -> list[Node]:
    """Return an expression for each equation, which is zero where it holds."""
    terms = {name: places for parts, places in by_term.items() for name in orders(parts)}
    terms = {label: places for label, places in terms.items() if label not in names.places}
    name_of = {place: name for name, place in names.places.items()}
    result: list[Node] = []
    for first, *others in names.parse(parse_hypotheses, text, terms):
        if isinstance(first, Name) and first.name in terms:
            result += [Name(name_of[place]) for place in _whole_term(first, others, terms)]
        else:
            result += [Chain(first, (("-", Group(other)),), span=first.span) for other in others]
    return result


def linear_rows(nodes: Sequence[Node], names: Names) -> Floats:
    """Return a row (c, k) for each linear expression c @ estimates + k."""
    expressions = Expressions(tuple(nodes), names)
    zeros = np.zeros(names.count)
    rows = np.column_stack([expressions.gradients(zeros), expressions(zeros)])
    if not np.isfinite(rows).all():
        raise FormulaError(
            "the hypothesis has a number that is undefined, as from a division by zero"
        )
    return rows


def rows_against_zero(contrasts: Floats) -> Floats:
    """Return a row (c, 0), in the form of `linear_rows`, for each contrast c."""
    return np.pad(contrasts, ((0, 0), (0, 1)))


def require_room(phrase: str, estimates: int) -> None:
    """Refuse a Wald test of a phrase if its matrices would be too large."""
    if estimates > _MOST_COMPARED:
        raise FormulaError(
            f"{phrase!r} cannot be tested here, for {estimates:,} estimates. Past "
            f"{_MOST_COMPARED:,}, only the equality of groups can be tested, on its own, and only "
            "with analytic standard errors that are corrected for small samples. signal() shows "
            "how much "
            "the groups differ."
        )


def equal_groups(measure: Measure, values: Floats) -> Floats:
    """Return contrasts that are zero when each estimate is the same in every group that has it."""
    places = np.arange(len(values)).reshape(measure.groups, -1)
    if measure.is_matrix:  # the last destination follows from the others
        bins = round(places.shape[1] ** 0.5)
        places = places[:, np.arange(bins**2) % bins < bins - 1]
    pairs: list[tuple[int, int]] = []
    for across_groups in places.T:
        pairs += pairwise(across_groups[~np.isnan(values[across_groups])])
    contrasts = np.zeros((len(pairs), len(values)))
    for row, (first, second) in zip(contrasts, pairs, strict=True):
        row[[first, second]] = -1, 1
    return contrasts


def _whole_term(
    term: Name, others: list[Node], terms: Mapping[str, Sequence[int]]
) -> Sequence[int]:
    """Return the places of a term's estimates. `others` are what the equation sets it equal to."""
    if not terms[term.name]:
        raise term.span.error(
            f"{term.name} has an intercept for each level and no baseline, so this would test that "
            "all are zero",
            "To test that the groups do not differ, fit r(x) * g in place of r(x):g.",
        )
    if others != [Number(0)]:
        raise term.span.error(
            f"{term.name} is a whole term, and can only be tested against zero",
            f"Write {term.name} = 0, or name its coefficients.",
        )
    return terms[term.name]


def independent(rows: Floats) -> tuple[Floats, Floats]:
    """Return C and t of the hypothesis C @ estimates = t, without equations that others imply.

    Each of `rows` is (c, k), and stands for the equation c @ estimates + k = 0.
    """
    if not rows[:, :-1].any():
        raise FormulaError(
            "the hypothesis says nothing about the estimates. "
            "A label that is a number goes in brackets, as in [1] = [2]."
        )
    selection = select_columns(rows[:, :-1].T, np.ones(rows.shape[1] - 1))
    kept = rows[selection.kept]
    if not np.allclose(kept[:, -1] @ selection.relation, rows[selection.dropped, -1], atol=1e-12):
        raise FormulaError("the equations of the hypothesis contradict each other")
    return kept[:, :-1], -kept[:, -1]
