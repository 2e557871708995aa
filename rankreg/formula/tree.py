"""The syntax tree. A node prints as source text that parses back to an equal node."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

from rankreg.formula.source import Span


@dataclass(frozen=True)
class Node:
    """A part of a formula. Equal nodes mean the same thing, wherever they were written."""

    span: Span = field(default=Span("", 0, 0), compare=False, repr=False, kw_only=True)

    def children(self) -> tuple[Node, ...]:
        return ()

    def walk(self) -> Iterator[Node]:
        """Yield this node and all below it, in source order."""
        yield self
        for child in self.children():
            yield from child.walk()

    def columns(self) -> list[str]:
        """Return the names of the columns that this node reads."""
        return list(dict.fromkeys(node.name for node in self.walk() if isinstance(node, Name)))


_PLAIN_NAME = re.compile(r"(?!(TRUE|FALSE|True|False)\Z)\.?[^\W\d][\w.]*\Z")
# Word characters that the grammar's LETTER and NAME leave out.
_NEEDS_QUOTES = re.compile("[\u02c6]")


def _quoted(text: str, quote: str) -> str:
    return quote + text.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote


@dataclass(frozen=True)
class Name(Node):
    """The name of a column."""

    name: str

    def __str__(self) -> str:
        plain = _PLAIN_NAME.match(self.name) and not _NEEDS_QUOTES.search(self.name)
        return self.name if plain else _quoted(self.name, "`")


@dataclass(frozen=True)
class Number(Node):
    value: float

    def __str__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class Text(Node):
    value: str

    def __str__(self) -> str:
        return _quoted(self.value, "'")


@dataclass(frozen=True)
class Boolean(Node):
    value: bool

    def __str__(self) -> str:
        return str(self.value)


@dataclass(frozen=True)
class Missing(Node):
    """R's NA."""

    def __str__(self) -> str:
        return "NA"


@dataclass(frozen=True)
class Dot(Node):
    """The "." that stands for all other columns, or in update() for the old formula's part."""

    def __str__(self) -> str:
        return "."


@dataclass(frozen=True)
class Group(Node):
    """Parentheses, kept so that a formula prints as it was written."""

    inner: Node

    def children(self) -> tuple[Node, ...]:
        return (self.inner,)

    def __str__(self) -> str:
        return f"({self.inner})"


@dataclass(frozen=True)
class Unary(Node):
    """A sign or a negation: -x, +x or !x."""

    operator: str
    operand: Node

    def children(self) -> tuple[Node, ...]:
        return (self.operand,)

    def __str__(self) -> str:
        return f"{self.operator}{self.operand}"


@dataclass(frozen=True)
class Chain(Node):
    """Operators of one precedence, applied from the left.

    a + b - c has `first` a, and `rest` (("+", b), ("-", c)). A flat list keeps long sums from
    nesting.
    """

    first: Node
    rest: tuple[tuple[str, Node], ...]

    def children(self) -> tuple[Node, ...]:
        return (self.first, *(operand for _, operand in self.rest))

    def __str__(self) -> str:
        return str(self.first) + "".join(
            f"{operator}{operand}" if operator in (":", "^") else f" {operator} {operand}"
            for operator, operand in self.rest
        )


@dataclass(frozen=True)
class Vector(Node):
    """A list in square brackets."""

    items: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        return self.items

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self.items))}]"


@dataclass(frozen=True)
class Repeated(Vector):
    """The list in me([x1, x2]) or r([x1, x2]). Its value is the mean of those that a row has."""


@dataclass(frozen=True)
class NormalScore(Node):
    """A variable's mid-rank on the scale of a standard normal. No formula can spell this.

    It is the form in which an exact, ranked variable enters the model of the true values of me().
    """

    value: Node

    def children(self) -> tuple[Node, ...]:
        return (self.value,)

    def __str__(self) -> str:
        return f"normal score of {self.value}"


@dataclass(frozen=True)
class Keyword(Node):
    """A named argument, such as degree=2."""

    key: str
    value: Node

    def children(self) -> tuple[Node, ...]:
        return (self.value,)

    def __str__(self) -> str:
        return f"{self.key}={self.value}"


@dataclass(frozen=True)
class Call(Node):
    function: str
    arguments: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        return self.arguments

    def __str__(self) -> str:
        return f"{self.function}({', '.join(map(str, self.arguments))})"


@dataclass(frozen=True)
class Marker(Node):
    """r(), cr() or me(): a variable that enters through its rank.

    In r(x | g, increasing=False), `kind` is "r", `value` is x, and `given` is g.
    """

    kind: str
    value: Node
    given: Node | None = None
    options: tuple[Keyword, ...] = ()

    def children(self) -> tuple[Node, ...]:
        if self.given:
            return (self.value, self.given, *self.options)
        return (self.value, *self.options)

    def __str__(self) -> str:
        bar = f" | {self.given}" if self.given else ""
        options = "".join(f", {option}" for option in self.options)
        return f"{self.kind}({self.value}{bar}{options})"


@dataclass(frozen=True)
class MidRank(Marker):
    """The marker inside qnorm(). Its ranks are mid-ranks, which are never 0 or 1."""


@dataclass(frozen=True)
class Derived(Name):
    """A column that the fit itself computes. It is named after the text that it stands for."""

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class RankOf(Derived):
    """A marker inside a function or a calculation, such as the r(x) of I(r(x)^2)."""

    marker: Marker
    scale: float
    """The highest rank: 1, or 100 for percentiles."""


@dataclass(frozen=True)
class NormalQuantileOf(RankOf):
    """The whole of qnorm(r(x)). Its column holds the normal quantiles of the marker's ranks."""


@dataclass(frozen=True)
class Imputed(Derived):
    """The expression that impute= predicts."""


@dataclass(frozen=True)
class Instrumented(Node):
    """[x ~ z]: endogenous terms, and their instruments."""

    endogenous: Node
    instruments: Node

    def children(self) -> tuple[Node, ...]:
        return (self.endogenous, self.instruments)

    def __str__(self) -> str:
        return f"[{self.endogenous} ~ {self.instruments}]"


@dataclass(frozen=True)
class Formula(Node):
    """response ~ terms | given, in which the response and the trailing bar may be absent."""

    response: Node | None
    terms: Node
    given: Node | None = None

    def children(self) -> tuple[Node, ...]:
        return tuple(part for part in (self.response, self.terms, self.given) if part)

    def __str__(self) -> str:
        left = f"{self.response} " if self.response else ""
        return f"{left}~ {self.terms}" + (f" | {self.given}" if self.given else "")


def ungrouped(node: Node) -> Node:
    """Return the node without its outer parentheses."""
    return ungrouped(node.inner) if isinstance(node, Group) else node


def is_condition(node: Node) -> bool:
    """Say whether the node compares, or joins comparisons."""
    if isinstance(node, Chain) and node.rest[0][0] == "%in%":
        # Before a list of constants it asks for membership. Between terms it nests them.
        _, operand = node.rest[0]
        first = next(inner for inner in operand.walk() if not isinstance(inner, Chain | Unary))
        if isinstance(first, Call):
            return first.function in ("c", "seq")
        return isinstance(first, Number | Vector)
    if isinstance(node, Chain):
        return node.rest[0][0] in ("==", "!=", "<", "<=", ">", ">=", "&", "and", "|", "or")
    return isinstance(node, Unary) and node.operator == "!"


def rewritten(node: Any, change: Callable[[Node], Node]) -> Any:
    """Return a tree in which `change` has replaced each node, from the root down.

    What `change` puts in place of a node is left as it is.
    """
    if isinstance(node, tuple):
        return tuple(rewritten(part, change) for part in node)
    if not isinstance(node, Node):
        return node
    changed = change(node)
    if changed is not node:
        return changed
    parts = {part.name: rewritten(getattr(node, part.name), change) for part in fields(node)}
    return replace(node, **parts)


def markers_in(*nodes: Node) -> list[Marker]:
    """Return the markers that these factors are, or are functions of."""
    markers = []
    for node in nodes:
        for inner in node.walk():
            if isinstance(inner, Marker):
                markers.append(inner)
            elif isinstance(inner, RankOf):
                markers.append(inner.marker)
    return list(dict.fromkeys(markers))


def is_derived(node: Node) -> bool:
    """Say whether a factor is a function of ranks, or of an imputed value."""
    return not isinstance(node, Marker) and any(isinstance(inner, Derived) for inner in node.walk())


def plain_label(node: Node) -> str:
    """Return a node's text, less the backticks of a column that stands alone."""
    return node.name if isinstance(node, Name) else str(node)
