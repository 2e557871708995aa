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
    before = parse_formula(old)
    change = parse_formula(new)
    response = before.response if change.response in (None, Dot()) else change.response
    old_terms, constants = _split_constants(before.terms)
    terms = _substitute(change.terms, old_terms)
    # The old "- 1" carries over with the old terms, unless the new formula sets the intercept.
    _, new_constants = _split_constants(change.terms)
    if constants and Dot() in change.terms.walk() and not new_constants:
        terms = Chain(terms, constants)
    after = Formula(response, terms)
    if change.given:
        return str(replace(after, given=_substitute(change.given, before.given or Dot())))
    needs_bar = any(
        isinstance(node, Marker) and node.kind != "r" and node.given is None
        for node in after.walk()
    )
    return str(replace(after, given=before.given if needs_bar else None))


def _split_constants(terms: Node) -> tuple[Node, tuple[tuple[str, Node], ...]]:
    """Return a sum without its 0 and 1, and those with their signs.

    They set the intercept, so they must not go into an interaction with the other terms.
    """
    if not isinstance(terms, Chain) or terms.rest[0][0] not in ("+", "-"):
        return terms, ()
    parts = [("+", terms.first), *terms.rest]
    constants = tuple((sign, node) for sign, node in parts if str(node) in ("0", "1", "-1"))
    others = [part for part in parts if part not in constants]
    if not others:
        return terms, ()
    (first_sign, first), *rest = others
    if first_sign == "-":
        return terms, ()
    if not rest:
        return first, constants
    return Chain(first, tuple(rest)), constants


def _substitute(node: Node, old: Node, leads_sum: bool = True) -> Node:
    """Put `old` in place of each "." in the node.

    It gets parentheses, unless it stands at the start of a sum (`leads_sum`), where it needs none.
    """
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
                tuple(
                    (operator, _substitute(part, old, leads_sum=False)) for operator, part in rest
                ),
            )
    return node
