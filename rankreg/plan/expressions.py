"""Which expressions are valid, and which columns they read."""

import unicodedata
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rankreg.errors import listing, suggestion
from rankreg.formula.tree import (
    Call,
    Chain,
    Dot,
    Instrumented,
    Marker,
    Missing,
    Name,
    Node,
    Repeated,
    Vector,
    rewritten,
)
from rankreg.plan.calls import bind, check_constant, refuse_marker
from rankreg.plan.constants import SUMMARIES, summaries_in

MEMBERSHIP = ("%in%", "in")
Tree = TypeVar("Tree", bound=Node)


def names_in(node: Node, *, summarised: bool = True) -> Iterator[Name]:
    """Yield the columns that an expression reads, and refuse what cannot be evaluated.

    With `summarised` false, columns that occur only in a summary, as in mean(age), are left out.
    New rows do not need those, because the summary keeps the value that it had in the fit.
    """
    if isinstance(node, Name):
        yield node
    if summarised or not _is_summary(node):
        for operand in _operands(node):
            yield from names_in(operand, summarised=summarised)


def needed_names(node: Node) -> Iterator[Name]:
    """Yield the columns without which the expression surely has no value."""
    match node:
        case Name():
            yield node
        case Call() if bind(node).function == "ifelse":
            yield from needed_names(bind(node).inputs[0])
        case Repeated() | Call("is.na") | Chain(_, (("&" | "and" | "|" | "or", _), *_)):
            pass  # one false side settles an "and", and one true side an "or"
        case _ if not _is_summary(node):
            for operand in _operands(node):
                yield from needed_names(operand)


def _is_summary(node: Node) -> bool:
    return isinstance(node, Call) and node.function in SUMMARIES


def _operands(node: Node) -> Sequence[Node]:
    """Return the parts of an expression that read columns, and refuse an invalid expression."""
    match node:
        case Marker():
            raise refuse_marker(node)
        case Instrumented():
            raise node.span.error("instruments can only stand among the regressors of fit()")
        case Repeated(items):
            return items
        case Vector() | Chain(_, ((":", _), *_)):
            raise node.span.error("a list can only follow %in%, or be a function's setting")
        case Call("offset"):
            raise node.span.error(
                "offset() must be a term of its own, among the regressors",
                "Write it as in y ~ r(x) + offset(w).",
            )
        case Call():
            call = bind(node)
            operands = list(call.inputs)
            for setting in call.settings.values():
                operands += summaries_in(setting)
            return operands
        case Chain():
            return _chain_operands(node)
    return node.children()


def _chain_operands(chain: Chain) -> list[Node]:
    operands = [chain.first]
    for operator, operand in chain.rest:
        if operator in MEMBERSHIP:
            # The list after %in% is a constant, which reads columns only through its summaries.
            check_constant(operand)
            operands += summaries_in(operand)
        else:
            operands.append(operand)
    return operands


def with_missing(node: Tree, columns: Sequence[str] | None) -> Tree:
    """Read NA as a missing value, unless the data have a column of that name."""
    if columns is None or "NA" in columns:
        return node

    def as_missing(inner: Node) -> Node:
        return Missing(span=inner.span) if inner == Name("NA") else inner

    result: Tree = rewritten(node, as_missing)
    return result


def variable_names(node: Node) -> list[Name]:
    """Return the columns of an expression that must have a value for each row."""
    names = list(names_in(node))
    if not names and not isinstance(node, Dot):
        raise node.span.error("this is a constant, and names no column", "Write a column's name.")
    return names


def require_columns(names: Sequence[Name], columns: Sequence[str]) -> None:
    present = set(columns)
    for name in names:
        if name.name not in present:
            raise name.span.error(f"no column named {name.name!r}", column_cure(name.name, columns))


def column_cure(name: str, columns: Sequence[str]) -> str:
    """Return advice for a name that is not among the columns."""
    for column in columns:
        if unicodedata.normalize("NFC", column) == unicodedata.normalize("NFC", name):
            return f"The data encode its accents in another way: {column!a}. Rename the column."
    prefix, _, rest = name.partition(".")
    if prefix in ("i", "c") and rest in columns:
        return f"For Stata's {name}, write {f'C({rest})' if prefix == 'i' else rest}."
    return suggestion(name, columns) or f"The columns are {listing(map(repr, columns), 15)}."
