"""A new formula from an old one, as R's update() makes it."""

from dataclasses import replace

from rankreg.formula.parser import parse_formula
from rankreg.formula.tree import Chain, Dot, Formula, Group, Marker, Node, Unary


def updated(old: str, new: str) -> str:
    """Return `new` with each "." replaced by the matching part of `old`.

    The old trailing bar carries over, as long as the new formula has none and still needs one.

    >>> updated("r(y) ~ r(x) + a", ". ~ .:g")
    'r(y) ~ (r(x) + a):g'
    """
    before, change = parse_formula(old), parse_formula(new)
    response = before.response if change.response in (None, Dot()) else change.response
    after = Formula(response, _substitute(change.terms, before.terms))
    if change.given:
        return str(replace(after, given=_substitute(change.given, before.given or Dot())))
    needs_bar = any(
        isinstance(node, Marker) and node.kind != "r" and node.given is None
        for node in after.walk()
    )
    return str(replace(after, given=before.given if needs_bar else None))


def _substitute(node: Node, old: Node, leads_sum: bool = True) -> Node:
    match node:
        case Dot():
            return Group(old) if isinstance(old, Chain | Unary) and not leads_sum else old
        case Group(inner):
            return Group(_substitute(inner, old))
        case Unary(operator, operand):
            return Unary(operator, _substitute(operand, old, leads_sum=False))
        case Chain(first, rest):
            return Chain(
                _substitute(first, old, leads_sum=rest[0][0] in ("+", "-")),
                tuple((operator, _substitute(part, old, False)) for operator, part in rest),
            )
    return node
