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
    """The terms of a formula's right side, sorted by the part that each plays in the fit."""

    terms: tuple[Term, ...]
    """The regressors, with the endogenous ones among them."""
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    """The excluded instruments. The exogenous regressors serve as their own instruments."""
    bracketed: tuple[Term, ...]
    """The endogenous terms as they stand in the brackets, before any interaction outside."""
    absorbed: tuple[Term, ...]
    """For each fe() term, the variables whose combinations get a fixed effect."""
    offsets: tuple[Node, ...]


def sort_terms(expanded: Sequence[Term], response: Node, scale: float) -> Roles:
    """Give each expanded term its role. `scale` is the highest rank: 1, or 100 for percentiles."""
    terms: list[Term] = []
    endogenous: list[Term] = []
    instruments: list[Term] = []
    bracketed: list[Term] = []
    absorbed: list[Term] = []
    offsets: list[Node] = []
    for term in expanded:
        brackets = [factor for factor in term if isinstance(factor, Instrumented)]
        if len(term) == 1 and isinstance(term[0], Call) and term[0].function == "offset":
            offsets.append(_offset_value(term[0]))
        elif any(is_fixed_effect(factor) for factor in term):
            absorbed.append(_absorbed_factors(term))
        elif brackets:
            instrumented, excluded = _sides(brackets)
            regressors = [_spliced(term, brackets[0], inner) for inner in instrumented]
            bracketed += instrumented
            endogenous += regressors
            terms += regressors
            instruments += [_spliced(term, brackets[0], inner) for inner in excluded]
        else:
            terms.append(term)
    exogenous = [term for term in expanded if term in terms]
    _check_instruments(exogenous, bracketed, instruments, response)
    return Roles(
        terms=_distinct_with_ranks(sorted(terms, key=len), scale),
        endogenous=_distinct_with_ranks(endogenous, scale),
        instruments=_distinct_with_ranks(sorted(instruments, key=len), scale),
        bracketed=_distinct_with_ranks(bracketed, scale),
        absorbed=_distinct(absorbed),
        offsets=tuple(offsets),
    )


def _offset_value(call: Call) -> Node:
    """Return the expression inside offset(), which must not depend on a rank."""
    value = bind(call).inputs[0]
    if markers := markers_in(call):
        raise refuse_marker(markers[0])
    return value


def _distinct_with_ranks(terms: Sequence[Term], scale: float) -> tuple[Term, ...]:
    """Return each term once, with the markers inside its functions turned into rank columns."""
    return _distinct([tuple(with_rank_columns(factor, scale) for factor in term) for term in terms])


def _distinct(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Return each term once. Terms that differ only in the order of factors are the same."""
    found: dict[frozenset[Node], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return tuple(found.values())


def is_fixed_effect(factor: Node) -> bool:
    return isinstance(factor, Call) and factor.function == "fe"


def _absorbed_factors(term: Term) -> Term:
    """Return the variables whose combinations fe(a:b), or fe(a):fe(b), absorbs."""
    nodes: list[Node] = []
    for factor in term:
        if not is_fixed_effect(factor):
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
    """Put a term from inside the brackets in their place, so that [x ~ z]:g gives x:g."""
    place = term.index(bracket)
    return tuple(dict.fromkeys((*term[:place], *inner, *term[place + 1 :])))


def _variables(term: Term) -> set[Node]:
    """Return a term's variables. A rank, or a function of one, counts as what it ranks."""
    ranked = {marker.value for marker in markers_in(*term)}
    return ranked | {factor for factor in term if not markers_in(factor)}


def _check_instruments(
    exogenous: Sequence[Term],
    endogenous: Sequence[Term],
    instruments: Sequence[Term],
    response: Node,
) -> None:
    """Refuse a formula that treats one variable as both endogenous and exogenous."""
    for term in instruments:
        if any(_variables(other) <= _variables(term) for other in [*endogenous, (response,)]):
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
        contained = [other for other in endogenous if _variables(other) <= _variables(term)]
        if contained:
            raise term[0].span.error(
                f"{term_text(term)} would count as exogenous, although "
                f"{term_text(contained[0])} is not",
                "Move it inside the brackets, with instruments of its own, or remove it.",
            )
