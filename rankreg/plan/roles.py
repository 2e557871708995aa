"""Sort the right side's terms by role: regressors, instruments, fixed effects and offsets."""

from collections.abc import Sequence
from dataclasses import dataclass

from rankreg.formula.terms import Term, expand, term_set, term_text
from rankreg.formula.tree import (
    Call,
    Chain,
    Instrumented,
    Keyword,
    Node,
    markers_in,
    ungrouped,
)
from rankreg.plan.calls import bind, refuse_marker
from rankreg.plan.rank_functions import with_rank_columns


@dataclass(frozen=True, repr=False)
class Roles:
    terms: tuple[Term, ...]
    """The regressors, with the endogenous ones among them."""
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    """Those that are excluded from the regression. The other regressors instrument themselves."""
    bracketed: tuple[Term, ...]
    """The endogenous terms as they stand in the brackets, before any interaction outside."""
    absorbed: tuple[Term, ...]
    offsets: tuple[Node, ...]


def sort_terms(expanded: Sequence[Term], response: Node, scale: float) -> Roles:
    terms, endogenous, instruments, bracketed, absorbed = (list[Term]() for _ in range(5))
    offsets = []
    for term in expanded:
        if len(term) == 1 and isinstance(term[0], Call) and term[0].function == "offset":
            offsets.append(bind(term[0]).inputs[0])
            if markers := markers_in(term[0]):
                raise refuse_marker(markers[0])
        elif any(_is_fe(factor) for factor in term):
            absorbed.append(_absorbed_factors(term))
        elif brackets := [factor for factor in term if isinstance(factor, Instrumented)]:
            inside, excluded = _sides(brackets)
            bracketed += inside
            endogenous += (spliced := [_spliced(term, brackets[0], own) for own in inside])
            instruments += [_spliced(term, brackets[0], own) for own in excluded]
            terms += spliced
        else:
            terms.append(term)
    exogenous = [term for term in expanded if term in terms]
    _check_instruments(exogenous, bracketed, instruments, response)

    def settled(own: Sequence[Term]) -> tuple[Term, ...]:
        return _distinct(
            [tuple(with_rank_columns(factor, scale) for factor in term) for term in own]
        )

    return Roles(
        terms=settled(sorted(terms, key=len)),
        endogenous=settled(endogenous),
        instruments=settled(sorted(instruments, key=len)),
        bracketed=settled(bracketed),
        absorbed=_distinct(absorbed),
        offsets=tuple(offsets),
    )


def _distinct(terms: Sequence[Term]) -> tuple[Term, ...]:
    found: dict[frozenset[Node], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return tuple(found.values())


def _is_fe(factor: Node) -> bool:
    return isinstance(factor, Call) and factor.function == "fe"


def _absorbed_factors(term: Term) -> Term:
    """Return the variables whose combinations fe(a:b), or fe(a):fe(b), absorbs."""
    nodes: list[Node] = []
    for factor in term:
        if not _is_fe(factor):
            raise factor.span.error(
                "fe() absorbs intercepts, and cannot be interacted with another term",
                "For the combinations of two categories write fe(a:b). For a slope in each group "
                "write r(x):g + fe(g).",
            )
        inner = [ungrouped(argument) for argument in factor.children()]
        operator = inner[0].rest[0][0] if inner and isinstance(inner[0], Chain) else None
        if len(inner) != 1 or isinstance(inner[0], Keyword) or operator in ("+", "*", "^", "/"):
            raise factor.span.error(
                "fe() takes one category, or several joined by colons",
                "Write fe(a) + fe(b) for two sets of effects, and fe(a:b) for their combinations. "
                "Put a calculation inside I().",
            )
        nodes += inner[0].children() if operator == ":" else inner
    for node in nodes:
        if markers_in(node):
            raise node.span.error(
                "fe() takes categories, not ranks",
                "For bins of a rank, write the term cut(r(x), 10).",
            )
    return tuple(dict.fromkeys(nodes))


def _sides(brackets: Sequence[Instrumented]) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the endogenous terms and the instruments of a term's only pair of brackets."""
    if len(brackets) > 1:
        raise brackets[1].span.error(
            "two pairs of brackets cannot be interacted",
            "Write the product inside one pair: [a + b + a:b ~ y + z + y:z].",
        )
    left, right = (expand(side) for side in brackets[0].children())
    if not (left.terms and right.terms and left.intercept and right.intercept):
        raise brackets[0].span.error(
            "brackets need an endogenous term before the ~, and instruments after it",
            "Write [r(x) ~ r(z)], and put any 0 or - 1 outside them.",
        )
    return left.terms, right.terms


def _spliced(term: Term, bracket: Node, inner: Term) -> Term:
    place = term.index(bracket)
    return tuple(dict.fromkeys((*term[:place], *inner, *term[place + 1 :])))


def _variables(term: Term) -> set[Node]:
    """A variable is as endogenous as its rank, or any function of that."""
    ranked = {marker.value for marker in markers_in(*term)}
    return ranked | {factor for factor in term if not markers_in(factor)}


def _check_instruments(
    exogenous: Sequence[Term],
    endogenous: Sequence[Term],
    instruments: Sequence[Term],
    response: Node,
) -> None:
    for term in instruments:
        if any(_variables(own) <= _variables(term) for own in [*endogenous, (response,)]):
            raise term[0].span.error(
                f"{term_text(term)} is endogenous, so it cannot be among the instruments",
                "Remove it from them.",
            )
        if frozenset(term) in term_set(exogenous):
            raise term[0].span.error(
                f"{term_text(term)} is both a control and one of the instruments",
                "Controls instrument themselves, so list it only outside the brackets.",
            )
    for term in exogenous:
        if own := [own for own in endogenous if _variables(own) <= _variables(term)]:
            raise term[0].span.error(
                f"{term_text(term)} would count as exogenous, although {term_text(own[0])} is not",
                "Move it inside the brackets, with instruments of its own, or remove it.",
            )
