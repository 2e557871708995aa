"""Expressions in the names of estimates, such as "f - m" or "log(a / b)", and their gradients."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import permutations
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.data.levels import label_of
from rankreg.errors import FormulaError, listing, suggestion
from rankreg.formula.tree import Call, Chain, Group, Name, Node, Number, Unary, plain_label
from rankreg.measures.definition import Measure
from rankreg.results.labels import short_labels
from rankreg.statistic import jacobian

Parsed = TypeVar("Parsed")
_MOST_REORDERED = 3
"""A product of more factors has too many orders to list, so it must be written as it is printed."""
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_OPERATORS = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "**": np.power,
}


@dataclass(frozen=True)
class Names:
    """Every name under which an estimate can be written, with its place."""

    places: Mapping[str, int]
    count: int
    """The number of estimates. Most have several names."""

    @classmethod
    def of(cls, measure: Measure) -> "Names":
        places = _names(measure.index)
        printed = _names(short_labels(measure.index))
        places |= {name: place for name, place in printed.items() if name not in places}
        # a:b and b:a are one interaction.
        for place, parts in enumerate(measure.parts):
            places |= {name: place for name in orders(parts) if name not in places}
        return cls(places, len(measure.index))

    def listed(self) -> str:
        """Return a sentence that names the estimates, for an error message."""
        return f"The estimates are named {listing(list(self.places)[: self.count])}."

    def parse(
        self, parser: Callable[[str], Parsed], text: str, others: Iterable[str] = ()
    ) -> Parsed:
        """Parse text in which the estimates' names, and `others`, each count as one word."""
        try:
            return parser(_quote_names(text, {*self.places, *others}))
        except FormulaError as error:
            raise FormulaError(f"{error}\n{self.listed()}") from None

    def value(self, node: Node, estimates: Mapping[int, Any]) -> Any:
        """Compute an expression. The estimates may be numbers or arrays, real or complex."""
        match node:
            case Number(value):
                return np.float64(value)
            case Name(name) if name in self.places:
                return estimates[self.places[name]]
            case Group(inner):
                return self.value(inner, estimates)
            case Unary("+" | "-" as sign, operand):
                return self.value(operand, estimates) * (-1 if sign == "-" else 1)
            case Call(function, (argument,)) if function in _FUNCTIONS:
                return _FUNCTIONS[function](self.value(argument, estimates))
            case Chain(first, rest) if all(symbol in _OPERATORS for symbol, _ in rest):
                result = self.value(first, estimates)
                for symbol, operand in rest:
                    result = _OPERATORS[symbol](result, self.value(operand, estimates))
                return result
        shown = plain_label(node)
        cure = suggestion(shown, self.places) or self.listed()
        if not isinstance(node, Name):
            cure += " They take + - * / ^, log(), exp() and sqrt()."
        raise node.span.error(f"no estimate named {shown!r}", cure)

    def used(self, node: Node) -> list[int]:
        """Return the places of the estimates that an expression names."""
        return sorted({self.places[name] for name in node.columns() if name in self.places})


def is_linear(node: Node) -> bool:
    """Say whether an expression is a constant plus multiples of the estimates."""
    if isinstance(node, Call):
        return not node.columns()
    if isinstance(node, Chain) and node.rest[0][0] not in ("+", "-"):
        # In a product, only one operand may hold estimates, and it must not be a divisor.
        is_power = node.rest[0][0] in ("^", "**")
        operands = (("*", node.first), *node.rest)
        varying = [symbol for symbol, operand in operands if operand.columns()]
        if varying and (is_power or varying != ["*"]):
            return False
    return all(map(is_linear, node.children()))


@dataclass(frozen=True)
class Expressions:
    """Several expressions, as a function from the estimates to their values."""

    nodes: tuple[Node, ...]
    names: Names

    def __call__(self, estimates: Floats) -> Floats:
        """Compute the expressions. The estimates run along the first axis, as the results do."""
        by_place = dict(enumerate(estimates))
        shape = estimates.shape[1:]
        with np.errstate(all="ignore"):
            values = np.array(
                [np.broadcast_to(self.names.value(node, by_place), shape) for node in self.nodes]
            )
        return np.where(np.isfinite(values), values, np.nan)

    def gradients(self, estimates: Floats) -> Floats:
        """Return the derivatives, with a row for each expression and a column for each estimate."""
        result = np.zeros((len(self.nodes), len(estimates)))
        for row, node in zip(result, self.nodes, strict=True):
            used = self.names.used(node)
            if used:
                with np.errstate(all="ignore"):
                    row[used] = jacobian(partial(self._at, node, used), estimates[used])
        return result

    def _at(self, node: Node, used: list[int], values: Any) -> Any:
        return self.names.value(node, dict(zip(used, values, strict=True)))


def orders(parts: tuple[str, ...]) -> list[str]:
    """Return the ways to write a product of these factors, such as a:b and b:a."""
    possible = permutations(parts) if len(parts) <= _MOST_REORDERED else [parts]
    return [":".join(order) for order in possible if order]


def _names(index: pd.Index) -> dict[str, int]:
    """Return the place of each name. Any label may stand in brackets; a number or tuple must."""
    bare = {
        key: place
        for place, key in enumerate(index)
        if isinstance(key, str) and not re.fullmatch(r"[\d\W]*", key)
    }
    return bare | {f"[{label_of(key)}]": place for place, key in enumerate(index)}


def _quote_names(text: str, names: set[str]) -> str:
    """Put backticks round the estimates' names, which may hold any character."""
    # The longest names are tried first, and spaces inside a name do not matter.
    ordered = sorted((name for name in names if name[0] in text), key=lambda n: (-len(n), n))
    patterns = [r"\s*".join(map(re.escape, "".join(name.split()))) for name in ordered]
    choices = "|".join(f"({pattern})" for pattern in patterns) or "(?!)"  # which never matches

    def quoted(match: re.Match[str]) -> str:
        if match.lastindex is None:  # the user has put it in backticks already
            return match[0]
        name = match[0] if match[0] in names else ordered[match.lastindex - 1]
        return str(Name(name))

    return re.sub(rf"`(?:[^`\\]|\\.)*`|(?<![\w.])(?:{choices})(?![\w.(\[:])", quoted, text)
