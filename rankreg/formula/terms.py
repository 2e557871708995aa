"""Expands the operators + - * : / ^ and %in% into a list of terms, by the rules of R.

A term is a product of factors, such as a:b. A factor is anything that these operators do not split
further: a column, a call, a marker or a condition. The notation is Wilkinson and Rogers's.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from rankreg.formula.tree import (
    Call,
    Chain,
    Dot,
    Group,
    Node,
    Number,
    Unary,
    is_condition,
    ungrouped,
)

# A short formula, such as .^10, can stand for billions of terms. These limits stop it early.
MAX_TERMS = 2_000
"""The most terms in a formula."""
MAX_ORDER = 10
"""The most factors in one term."""
_MAX_PRODUCTS = 200_000
"""The most terms that may be formed along the way, including those that turn out to repeat."""

Term: TypeAlias = tuple[Node, ...]
"""The factors of one interaction, in the order written."""
# Keyed by the set of factors, because a:b and b:a are one term.
_Terms: TypeAlias = dict[frozenset[Node], Term]


@dataclass(frozen=True)
class Expansion:
    """The terms of a right side, whether it has an intercept, and any likely slips in it."""

    terms: tuple[Term, ...]
    intercept: bool
    warnings: tuple[str, ...]


def expand(node: Node, dot: Sequence[Node] | None = None) -> Expansion:
    """Expand the right side of a formula, with main effects first.

    `dot` holds the factors that "." stands for. Without it, "." stays as one factor.
    """
    algebra = _Algebra(dot)
    terms = algebra.terms(node, sign=1)
    return Expansion(
        tuple(sorted(terms.values(), key=len)), algebra.intercept, tuple(algebra.warnings)
    )


@dataclass
class _Algebra:
    """One expansion in progress. The `node` that its methods take is where errors point."""

    dot: Sequence[Node] | None
    intercept: bool = True
    warnings: list[str] = field(default_factory=list)
    products: int = 0

    def terms(self, node: Node, sign: int = 0) -> _Terms:
        """Expand a node that is added (sign 1), removed (-1) or inside a product (0)."""
        match node:
            case Group(inner) if not is_condition(inner):
                return self.terms(inner, sign)
            case Number():
                self._set_intercept(node, sign)
                return {}
            case Dot() if self.dot is not None:
                return self._collect(((factor,) for factor in self.dot), node)
            case Unary():
                return self._sum(node, [("+", node)], sign)
            case Chain(first, rest) if rest[0][0] in ("+", "-"):
                return self._sum(node, [("+", first), *rest], sign)
            case Chain(first, ((("^" | "**"), Number() as exponent),)):
                return self._power(node, self.terms(first), exponent)
            case Chain(first, rest):
                result = self.terms(first)
                for operator, operand in rest:
                    result = self._product(node, result, operator, self.terms(operand))
                return result
        factors = _factors(node)
        return {frozenset(factors): factors}

    def _set_intercept(self, node: Number, sign: int) -> None:
        if node.value not in (0, 1):
            raise node.span.error(
                "a number among the terms must be 0 or 1",
                "Put a calculation inside I(), as in I(2 * age).",
            )
        if sign == 0:
            raise node.span.error(
                "0 and 1 set the intercept, and cannot be part of an interaction",
                "Move it outside the parentheses, as in r(x):g - 1.",
            )
        # "+ 1" and "- 0" keep the intercept, while "- 1" and "+ 0" remove it.
        self.intercept = (node.value == 1) == (sign == 1)

    def _sum(self, node: Node, parts: list[tuple[str, Node]], sign: int) -> _Terms:
        result: _Terms = {}
        for operator, operand in parts:
            removing = operator == "-"
            while isinstance(operand, Unary):
                if operand.operator == "-":
                    removing = not removing
                operand = operand.operand
            terms = self.terms(operand, -sign if removing else sign)
            if removing:
                self._remove(result, terms, operand)
            else:
                result.update({key: term for key, term in terms.items() if key not in result})
                self._check_count(result, node)
        return result

    def _remove(self, result: _Terms, terms: _Terms, operand: Node) -> None:
        removed = [result.pop(key) for key in terms if key in result]
        # A "." that has not been expanded may yet turn out to hold the term.
        has_dot = any(Dot() in key for key in result)
        if terms and not removed and not has_dot:
            self.warnings.append(
                f"'- {operand}' removes nothing, because no such term comes before it. "
                "To subtract, write I(a - b)."
            )

    def _power(self, node: Node, base: _Terms, exponent: Number) -> _Terms:
        """Expand (a + b + c)^2 into every interaction of up to that many terms."""
        if exponent.value < 1 or exponent.value != int(exponent.value):
            raise exponent.span.error(
                "^ crosses terms, so it needs a whole number from 1",
                f"For a power, write I({node}).",
            )
        if len(base) == 1 and exponent.value > 1 and frozenset([Dot()]) not in base:
            self.warnings.append(
                f"{node} crosses a term with itself, which changes nothing. "
                f"For the power of a column, write I({node})."
            )
        result = base
        for _ in range(min(int(exponent.value), len(base)) - 1):
            result = self._interact(node, base.values(), list(result.values()))
        return result

    def _product(self, node: Node, left: _Terms, operator: str, right: _Terms) -> _Terms:
        """Expand left : right, left * right, left / right or left %in% right."""
        if operator == "%in%":
            return self._interact(node, left.values(), [_all_factors(right)])
        repeated = _repeated(left, right) if len(left) == len(right) == 1 else []
        if repeated:
            self.warnings.append(
                f"{node} multiplies {repeated[0]} by itself, which in a formula changes nothing. "
                "For the square of a column, write I(x^2)."
            )
        # (a + b) / c is a + b + a:b:c, while (a + b) * c is a + b + c + a:c + b:c.
        outer = [_all_factors(left)] if operator == "/" else list(left.values())
        products = self._interact(node, outer, list(right.values()))
        main_effects: list[Term] = []
        if operator in ("/", "*"):
            main_effects += left.values()
        if operator == "*":
            main_effects += right.values()
        return self._collect([*main_effects, *products.values()], node)

    def _interact(self, node: Node, left: Iterable[Term], right: list[Term]) -> _Terms:
        """Multiply each left term by each right term. A factor counts once in a product."""
        return self._collect((tuple(dict.fromkeys(a + b)) for a in left for b in right), node)

    def _collect(self, terms: Iterable[Term], node: Node) -> _Terms:
        """Gather terms one at a time, so that a runaway expansion stops at the limit."""
        result: _Terms = {}
        for term in terms:
            self.products += 1
            if self.products > _MAX_PRODUCTS:
                raise node.span.error(
                    f"expanding this takes more than the limit of {_MAX_PRODUCTS:,} products",
                    "Write fewer interactions.",
                )
            if len(term) > MAX_ORDER:
                raise node.span.error(
                    f"this makes an interaction of more than the limit of {MAX_ORDER} factors",
                    "Write fewer interactions, or a lower power.",
                )
            if term:
                result.setdefault(frozenset(term), term)
            self._check_count(result, node)
        return result

    @staticmethod
    def _check_count(terms: _Terms, node: Node) -> None:
        if len(terms) > MAX_TERMS:
            raise node.span.error(
                f"this expands to more than the limit of {MAX_TERMS:,} terms",
                "Write fewer interactions, or a lower power.",
            )


def _factors(node: Node) -> Term:
    """Return the factors that one written factor stands for.

    fe(a:b) is fe(a):fe(b). Written that way, it is the same term as fe(b:a).
    """
    if not (isinstance(node, Call) and node.function == "fe" and len(node.arguments) == 1):
        return (node,)
    argument = ungrouped(node.arguments[0])
    categories: tuple[Node, ...] = (argument,)
    if isinstance(argument, Chain) and argument.rest[0][0] == ":":
        categories = tuple(dict.fromkeys(map(ungrouped, argument.children())))
    return tuple(Call("fe", (category,), span=node.span) for category in categories)


def _repeated(left: _Terms, right: _Terms) -> list[Node]:
    """Return the factors of the right term, if the left one has them all already."""
    factors = [factor for factor in _all_factors(right) if factor != Dot()]
    return factors if set(_all_factors(right)) <= set(_all_factors(left)) else []


def _all_factors(terms: _Terms) -> Term:
    return tuple(factors_of(terms.values()))


def factors_of(terms: Iterable[Term]) -> list[Node]:
    """Return each factor once, in order of first use."""
    return list(dict.fromkeys(factor for term in terms for factor in term))


def term_text(term: Term) -> str:
    return ":".join(map(str, term))


def term_set(terms: Iterable[Term]) -> set[frozenset[Node]]:
    """Return the terms in a form that ignores their order, and that of their factors."""
    return set(map(frozenset, terms))
