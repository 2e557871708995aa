"""Values that are the same for every row: the settings of functions, and the lists after %in%."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rankreg.errors import listing, suggestion
from rankreg.formula import tree
from rankreg.formula.tree import Call, Chain, Keyword, Name, Node

MAX_ITEMS = 100_000
"""The longest sequence that a formula may ask for, so that a slip cannot fill the memory."""
SUMMARIES = ("max", "mean", "median", "min", "quantile", "sd", "weighted.mean")
"""Functions that reduce a column to a constant."""
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    **dict.fromkeys(["^", "**"], np.power),
    **dict.fromkeys(["%%", "%"], np.mod),
    **dict.fromkeys(["%/%", "//"], np.floor_divide),
}
# Where only a constant can stand, R's short words cannot be mistaken for columns.
_WORDS = {"T": True, "F": False, "Inf": math.inf, "np.inf": math.inf}
_SEQ_ARGUMENTS = ("from", "to", "by", "length.out")

Summarise = Callable[[Call], Any]


def summaries_in(node: Node) -> list[Call]:
    """Return the outermost calls of mean(), quantile() and the like."""
    if isinstance(node, Call) and node.function in SUMMARIES:
        return [node]
    return [call for child in node.children() for call in summaries_in(child)]


def constant(node: Node, summarise: Summarise | None = None) -> Any:
    """Return a number, text or truth value, or a tuple of them.

    `summarise` computes calls such as mean(age), which need the data.
    """
    node = tree.ungrouped(node)
    match node:
        case tree.Number(value) | tree.Text(value) | tree.Boolean(value):
            return value
        case Name(word) if word in _WORDS:
            return _WORDS[word]
        case tree.Vector(items) | Call("c", items):
            return tuple(part for item in items for part in as_tuple(constant(item, summarise)))
        case Call("seq", arguments):
            given = _seq_arguments(arguments)
            return _sequence(node, {key: constant(part, summarise) for key, part in given.items()})
        case Call(function) if function in SUMMARIES and summarise:
            return summarise(node)
        case tree.Unary("-" | "+" as sign, operand):
            return _apply(node, sign, 0, constant(operand, summarise))
        case Chain(first, rest) if all(symbol in (*ARITHMETIC, ":") for symbol, _ in rest):
            result = constant(first, summarise)
            for symbol, operand in rest:
                result = _apply(node, symbol, result, constant(operand, summarise))
            return result
    raise node.span.error(
        "a constant is needed here",
        "Write a number, quoted text, TRUE or FALSE, or a list such as c(1, 2) or 1:5.",
    )


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Return a list of constants as it is, and a single constant as a list of one."""
    return value if isinstance(value, tuple) else (value,)


def named_arguments(
    function: str, keywords: list[Keyword], allowed: tuple[str, ...]
) -> dict[str, Node]:
    """Return each keyword's value by its name. Refuse unknown and repeated names."""
    found: dict[str, Node] = {}
    for keyword in keywords:
        if keyword.key not in allowed:
            cure = suggestion(keyword.key, allowed) or f"It takes {listing(allowed) or 'none'}."
            if keyword.key == "omega":
                cure = "Pass omega= to fit(), where it serves every rank."
            raise keyword.span.error(f"{function}() has no option {keyword.key!r}", cure)
        if keyword.key in found:
            raise keyword.span.error(f"{keyword.key}= is given twice", "Remove one.")
        found[keyword.key] = keyword.value
    return found


def _seq_arguments(arguments: tuple[Node, ...]) -> dict[str, Node]:
    """Name the arguments of seq()."""
    keywords = []
    for place, node in enumerate(arguments):
        if not isinstance(node, Keyword):
            keywords.append(Keyword(_SEQ_ARGUMENTS[min(place, 3)], node, span=node.span))
        elif node.key == "length":  # R completes the name
            keywords.append(Keyword("length.out", node.value, span=node.span))
        else:
            keywords.append(node)
    return named_arguments("seq", keywords, _SEQ_ARGUMENTS)


def _apply(node: Node, symbol: str, left: Any, right: Any) -> Any:
    """Apply an operator to two constants. Lists are combined element by element, as in R."""
    if symbol == ":":
        return _sequence(node, {"from": left, "to": right})
    sides = as_tuple(left), as_tuple(right)
    if any(type(value) not in (int, float) for side in sides for value in side):
        raise node.span.error("a constant is needed here, and arithmetic takes only numbers")
    if len(sides[0]) != len(sides[1]) and 1 not in map(len, sides):
        raise node.span.error("these two lists differ in length")
    # Python's own integers keep a long identifier exact.
    kind = object if symbol in ("+", "-") else float
    with np.errstate(all="ignore"):
        values = ARITHMETIC[symbol](*(np.array(side, dtype=kind) for side in sides)).tolist()
    if any(math.isnan(value) for value in values):
        raise node.span.error("this calculation has no value")
    return tuple(values) if isinstance(left, tuple) or isinstance(right, tuple) else values[0]


def _sequence(node: Node, given: dict[str, Any]) -> tuple[Any, ...]:
    """Return the numbers of R's seq(). `given` holds its arguments by name."""
    are_numbers = all(
        type(value) in (int, float) and math.isfinite(value) for value in given.values()
    )
    if not are_numbers or not {"from", "to"} <= given.keys() or len(given) > 3:
        raise node.span.error(
            "a sequence runs from one number to another",
            "Write 1:5, seq(0, 1, by=0.25) or seq(0, 1, length.out=5).",
        )
    start = given["from"]
    span = given["to"] - start
    if "length.out" in given:
        steps = given["length.out"] - 1
    else:
        step = given.get("by", 1 if span >= 0 else -1)
        # The small addition keeps rounding error from losing the last step. A step of zero never
        # arrives, and is refused below.
        steps = span / step + 1e-10 if step else -1
    if not 0 <= steps < MAX_ITEMS:
        raise node.span.error(f"a sequence must reach its end within {MAX_ITEMS:,} steps")
    if "length.out" in given:
        values = np.linspace(start, given["to"], math.ceil(steps) + 1).tolist()
    else:
        values = [start + number * step for number in range(int(steps) + 1)]
    # Three steps of 0.1 must give the 0.3 that the data hold, and not 0.30000000000000004.
    inner = [float(f"{value:.15g}") if isinstance(value, float) else value for value in values[1:]]
    reaches_end = len(values) > 1 and math.isclose(values[-1], given["to"], rel_tol=1e-14)
    return (start, *inner[:-1], given["to"]) if reaches_end else (start, *inner)
