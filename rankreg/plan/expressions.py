"""Which expressions are valid, and which columns they read."""

import unicodedata
from collections.abc import Iterator, Sequence

from rankreg.errors import listing, suggestion
from rankreg.formula.tree import Call, Chain, Dot, Marker, Name, Node, Vector
from rankreg.plan.calls import bind, constant, refuse_marker

MEMBERSHIP = ("%in%", "in")


def names_in(node: Node, *, condition: bool = False) -> Iterator[Name]:
    """Yield the columns that an expression reads, and refuse what cannot be evaluated.

    Only a `condition` sees incomplete rows, so only there does is.na() have a use.
    """
    if isinstance(node, Name):
        yield node
    for operand in _operands(node, condition):
        yield from names_in(operand, condition=condition)


def _operands(node: Node, condition: bool) -> Sequence[Node]:
    match node:
        case Marker():
            raise refuse_marker(node)
        case Vector():
            raise node.span.error("a list can only follow %in%, or be a function's setting")
        case Call("offset"):
            raise node.span.error(
                "offset() must be a term of its own, among the regressors",
                "Write it as in y ~ r(x) + offset(w).",
            )
        case Call("is.na") if not condition:
            raise node.span.error(
                "is.na() would always be false here, because incomplete rows leave first",
                "Fill the column and add the indicator in the data.",
            )
        case Call():
            return bind(node).inputs
        case Chain(first, rest):
            for operator, operand in rest:
                if operator in MEMBERSHIP:
                    constant(operand)
            return [first, *(part for operator, part in rest if operator not in MEMBERSHIP)]
    return node.children()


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
    for column in columns:
        if unicodedata.normalize("NFC", column) == unicodedata.normalize("NFC", name):
            return f"The data encode its accents in another way: {column!a}. Rename the column."
    prefix, _, rest = name.partition(".")
    if prefix in ("i", "c") and rest in columns:
        return f"For Stata's {name}, write {f'C({rest})' if prefix == 'i' else rest}."
    return suggestion(name, columns) or f"The columns are {listing(map(repr, columns), 15)}."
