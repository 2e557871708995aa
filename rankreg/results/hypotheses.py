"""Linear hypotheses: from text such as "a = 2 * b" to a contrast matrix and a target."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from rankreg.arrays import Floats
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError, listing, suggestion
from rankreg.formula.parser import parse_hypotheses
from rankreg.formula.tree import Chain, Group, Name, Node, Number, Unary, plain_label
from rankreg.linalg import select_columns
from rankreg.measures.definition import Measure
from rankreg.plan.display import WIDTH, labelled_html
from rankreg.results.report import format_p

_MOST_REORDERED = 3
Terms = Mapping[tuple[str, ...], Sequence[int]]
"""The estimates of each term of a formula. A term that cannot be tested has none."""


@dataclass(frozen=True, repr=False)
class WaldTest:
    """The result of a test: ``statistic``, its degrees of freedom ``df``, and ``p_value``."""

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    _reference: str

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


def equations(text: str, measure: Measure, by_term: Terms) -> Floats:
    """Return a row (c, k) for each equation c @ estimates + k = 0."""
    names, count = _names(measure.index), len(measure.index)
    # a:b and b:a are one interaction.
    for place, parts in enumerate(measure.parts):
        names |= {name: place for name in _orders(parts) if name not in names}
    terms = {name: own for parts, own in by_term.items() for name in _orders(parts)}
    terms = {label: own for label, own in terms.items() if label not in names}
    try:
        parsed = parse_hypotheses(_quote_names(text, {*names, *terms}))
    except FormulaError as error:
        shown = listing(list(names)[:count])
        raise FormulaError(f"{error}\nThe estimates are named {shown}.") from None
    rows = []
    for first, *others in parsed:
        if isinstance(first, Name) and first.name in terms:
            rows += [np.eye(1, count + 1, place)[0] for place in _whole_term(first, others, terms)]
        else:
            left = _linear(first, names, count)
            rows += [left - _linear(other, names, count) for other in others]
    return np.array(rows)


def _orders(parts: tuple[str, ...]) -> list[str]:
    orders = permutations(parts) if len(parts) <= _MOST_REORDERED else [parts]
    return [":".join(order) for order in orders if order]


def _whole_term(
    term: Name, others: list[Node], terms: Mapping[str, Sequence[int]]
) -> Sequence[int]:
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
    """Return the contrast and the target of the equations, without those that others imply."""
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


def _names(index: pd.Index) -> dict[str, int]:
    """Any label may stand in brackets. One that is a number or a tuple has to."""
    bare = {
        key: place
        for place, key in enumerate(index)
        if isinstance(key, str) and not re.fullmatch(r"[\d\W]*", key)
    }
    return bare | {f"[{label_of(key)}]": place for place, key in enumerate(index)}


def _quote_names(text: str, names: set[str]) -> str:
    """Put backticks round the estimates' names, which may hold any character."""
    ordered = sorted((name for name in names if name[0] in text), key=lambda n: (-len(n), n))
    patterns = [r"\s*".join(map(re.escape, "".join(name.split()))) for name in ordered]
    choices = "|".join(f"({pattern})" for pattern in patterns) or "(?!)"

    def quoted(match: re.Match[str]) -> str:
        if match.lastindex is None:
            return match[0]
        name = match[0] if match[0] in names else ordered[match.lastindex - 1]
        return str(Name(name))

    return re.sub(rf"`(?:[^`\\]|\\.)*`|(?<![\w.])(?:{choices})(?![\w.(\[:])", quoted, text)


def _linear(node: Node, names: dict[str, int], count: int) -> Floats:
    """Return an expression's coefficient on each estimate, and last its constant."""
    match node:
        case Number(value):
            return np.append(np.zeros(count), value)
        case Name(name) if name in names:
            return np.eye(1, count + 1, names[name]).ravel()
        case Group(inner):
            return _linear(inner, names, count)
        case Unary("+" | "-" as sign, operand):
            return _linear(operand, names, count) * (-1 if sign == "-" else 1)
        case Chain(first, rest):
            result = _linear(first, names, count)
            for symbol, operand in rest:
                result = _apply(symbol, result, _linear(operand, names, count), node)
            return result
    shown = plain_label(node)
    cure = suggestion(shown, names) or f"The estimates are named {listing(list(names)[:count])}."
    raise node.span.error(f"no estimate named {shown!r}", cure)


def _apply(symbol: str, left: Floats, right: Floats, node: Node) -> Floats:
    if symbol in ("+", "-"):
        return left + right if symbol == "+" else left - right
    if symbol == "*" and not left[:-1].any():
        return np.asarray(left[-1] * right)
    if symbol in ("*", "/") and not right[:-1].any() and (symbol == "*" or right[-1]):
        return np.asarray(left * right[-1] if symbol == "*" else left / right[-1])
    raise node.span.error(
        "a hypothesis must be linear", "Add and subtract estimates, and scale them by numbers."
    )
