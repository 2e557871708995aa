"""Linear hypotheses: from text such as "a = 2 * b" to a contrast matrix and a target."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rankreg.arrays import Floats
from rankreg.errors import FormulaError, listing, suggestion
from rankreg.formula.parser import parse_hypotheses
from rankreg.formula.tree import Chain, Group, Name, Node, Number, Unary, plain_label
from rankreg.linalg import select_columns
from rankreg.results.report import format_p, label_of


@dataclass(frozen=True, repr=False)
class WaldTest:
    """The result of a test: ``statistic``, its degrees of freedom ``df``, and ``p_value``."""

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    _reference: str

    def __repr__(self) -> str:
        return (
            f"Wald test of {self.hypothesis}\n"
            f"statistic {self.statistic:.3f}, df {self.df}, p-value {format_p(self.p_value)} "
            f"({self._reference})"
        )


def equations(texts: Sequence[str], index: pd.Index) -> Floats:
    """Return a row (c, k) for each equation c @ estimates + k = 0."""
    names = _names(index)
    rows = []
    for text in texts:
        try:
            parsed = parse_hypotheses(_quote_names(text, names))
        except FormulaError as error:
            shown = listing(list(names)[: len(index)])
            raise FormulaError(f"{error}\nThe estimates are named {shown}.") from None
        for first, *others in parsed:
            left = _linear(first, names, len(index))
            rows += [left - _linear(other, names, len(index)) for other in others]
    return np.array(rows)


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


def _quote_names(text: str, names: dict[str, int]) -> str:
    """Put backticks round the estimates' names, which may hold any character."""
    ordered = sorted((name for name in names if name[0] in text), key=len, reverse=True)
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
