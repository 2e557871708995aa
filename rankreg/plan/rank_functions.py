"""Functions of ranks, such as I(r(x)^2) and cut(r(x), 10), and which of them have steps."""

from collections.abc import Callable, Iterator, Sequence

from rankreg.formula.tree import (
    Call,
    Chain,
    Derived,
    Marker,
    MidRank,
    Node,
    NormalQuantileOf,
    Number,
    RankOf,
    is_condition,
    rewritten,
    ungrouped,
)
from rankreg.plan.calls import SPELLINGS

_STEP_FUNCTIONS = (
    "C",
    "as.integer",
    "ceiling",
    "cut",
    "floor",
    "interaction",
    "relevel",
    "round",
    "sign",
)
_STEP_OPERATORS = ("%%", "%", "%/%", "//", "%in%", "in")


def with_rank_columns(factor: Node, scale: float) -> Node:
    """Turn the markers inside a factor into columns, which the fit fills with their ranks."""

    def as_column(node: Node) -> Node:
        match node:
            case Marker():
                return RankOf(str(node), node, scale, span=node.span)
            case Call("qnorm", (argument,)) if isinstance(marker := ungrouped(argument), Marker):
                if marker.kind != "me":  # that has mid-ranks anyway
                    marker = MidRank(
                        marker.kind, marker.value, marker.given, marker.options, span=marker.span
                    )
                return NormalQuantileOf(str(node), marker, scale, span=node.span)
        return node

    result: Node = factor if isinstance(factor, Marker) else rewritten(factor, as_column)
    return result


def has_steps(factor: Node, varies: Callable[[Derived], bool]) -> bool:
    """Say whether the factor can jump when a rank, or an imputed value, changes a little.

    Only the derived columns for which `varies` returns True are taken to change.
    """
    return any(
        isinstance(inner, Derived) and varies(inner)
        for node in factor.walk()
        if _is_step(node)
        for inner in node.walk()
    )


def _is_step(node: Node) -> bool:
    if isinstance(node, Call):
        return SPELLINGS.get(node.function, node.function) in _STEP_FUNCTIONS
    if isinstance(node, Chain) and any(symbol in _STEP_OPERATORS for symbol, _ in node.rest):
        return True
    return is_condition(node)


def scale_slips(factors: Sequence[Node]) -> Iterator[str]:
    """Warn where a rank meets a number that seems to be on the other scale.

    Ranks run to 1 and percentiles to 100, so r(x) > 80 is a likely mistake without
    percentiles=True.
    """
    for node in (inner for factor in factors for inner in factor.walk()):
        sides = [ungrouped(side) for side in node.children()]
        ranks = [side for side in sides if type(side) is RankOf]
        is_sum = isinstance(node, Chain) and node.rest[0][0] in ("+", "-")
        if not ranks or not (is_condition(node) or is_sum):
            continue
        for value in (side.value for side in sides if isinstance(side, Number)):
            if ranks[0].scale > 1 and 0 < value < 1:
                yield f"Percentiles run to 100. In {node}, did you mean {100 * value:g}?"
            elif ranks[0].scale == 1 and value > 1 and not is_sum:
                yield f"Ranks run to 1. For {node}, pass percentiles=True, or divide by 100."
